"""Online inference for any Pyro program with an `agents` plate."""

import lazy_loader

from inference import _importing  # noqa: F401

# The public names are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
