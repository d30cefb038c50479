"""Online inference for agent-based crowd models.

Names load on first use, so that `ppl-abm --help` does not wait for torch.
"""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppl_abm.comparison import compare
    from ppl_abm.demonstration import demo
    from ppl_abm.errors import InputError, InputWarning
    from ppl_abm.files.runs import Run
    from ppl_abm.files.scenes import read_scene, write_scene
    from ppl_abm.files.tracks import read_tracks
    from ppl_abm.fitting import fit
    from ppl_abm.scene import Scene
    from ppl_abm.scoring import score
    from ppl_abm.simulation import Simulation, simulate
    from ppl_abm.tracking import track

__all__ = [
    "InputError",
    "InputWarning",
    "Run",
    "Scene",
    "Simulation",
    "compare",
    "demo",
    "fit",
    "read_scene",
    "read_tracks",
    "score",
    "simulate",
    "track",
    "write_scene",
]

_HOMES = {
    "InputError": "errors",
    "InputWarning": "errors",
    "Run": "files.runs",
    "Scene": "scene",
    "Simulation": "simulation",
    "compare": "comparison",
    "demo": "demonstration",
    "fit": "fitting",
    "read_scene": "files.scenes",
    "read_tracks": "files.tracks",
    "score": "scoring",
    "simulate": "simulation",
    "track": "tracking",
    "write_scene": "files.scenes",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ppl_abm' has no attribute '{name}'")
    return getattr(import_module(f"ppl_abm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)


def _refuse_shadowed_inference() -> None:
    found = find_spec("inference")
    if found and found.origin and not Path(found.origin).with_name("contract.py").exists():
        raise ImportError(
            f"{found.origin} hides the package `inference`, which ppl_abm needs; rename it"
        )


_refuse_shadowed_inference()
