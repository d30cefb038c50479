"""A run as a page, as Matplotlib figures, and as the tables behind both.

Each function takes as `run` a `Run` or its folder.
Names load on first use, since the command line imports this package whatever it is asked.
"""

import lazy_loader

# The public names are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
