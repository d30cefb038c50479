"""Online inference for agent-based crowd models.

Names load on first use, so that `ppl-abm --help` does not wait for torch.
"""

import lazy_loader

from ppl_abm import _importing as _importing

# The public names are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
