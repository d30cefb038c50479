"""Online inference for agent-based crowd models.

Names load on first use, so that `ppl-abm --help` does not wait for torch.
"""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

import lazy_loader

# The public names are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _refuse_shadowed_inference() -> None:
    found = find_spec("inference")
    if found and found.origin and not Path(found.origin).with_name("contract.py").exists():
        raise ImportError(
            f"{found.origin} hides the package `inference`, which ppl_abm needs; rename it"
        )


_refuse_shadowed_inference()
