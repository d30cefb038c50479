"""Online inference for agent-based crowd models.

Names load on first use, so that `ppl-abm --help` does not wait for torch.
"""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppl_abm.comparison import compare as compare
    from ppl_abm.conversion import convert as convert
    from ppl_abm.conversion import to_pedpy as to_pedpy
    from ppl_abm.demonstration import demo as demo
    from ppl_abm.errors import InputError as InputError
    from ppl_abm.errors import InputWarning as InputWarning
    from ppl_abm.files.options import ReadOptions as ReadOptions
    from ppl_abm.files.readings import read_readings as read_readings
    from ppl_abm.files.runs import Run as Run
    from ppl_abm.files.scenes import read_scene as read_scene
    from ppl_abm.files.scenes import write_scene as write_scene
    from ppl_abm.files.tracks import read_tracks as read_tracks
    from ppl_abm.fitting import fit as fit
    from ppl_abm.placement import place_counters as place_counters
    from ppl_abm.report import write_report as write_report
    from ppl_abm.scene import Scene as Scene
    from ppl_abm.scoring import score as score
    from ppl_abm.simulation import Simulation as Simulation
    from ppl_abm.simulation import simulate as simulate
    from ppl_abm.sweeping import sweep as sweep
    from ppl_abm.tracking import track as track
    from ppl_abm.workers import Workers as Workers
    from ppl_abm.zoning import count_tracks as count_tracks
    from ppl_abm.zoning import grid_zones as grid_zones

_HOMES = {
    "InputError": "errors",
    "InputWarning": "errors",
    "ReadOptions": "files.options",
    "Run": "files.runs",
    "Scene": "scene",
    "Simulation": "simulation",
    "Workers": "workers",
    "compare": "comparison",
    "convert": "conversion",
    "count_tracks": "zoning",
    "demo": "demonstration",
    "fit": "fitting",
    "grid_zones": "zoning",
    "place_counters": "placement",
    "read_readings": "files.readings",
    "read_scene": "files.scenes",
    "read_tracks": "files.tracks",
    "score": "scoring",
    "simulate": "simulation",
    "sweep": "sweeping",
    "to_pedpy": "conversion",
    "track": "tracking",
    "write_report": "report",
    "write_scene": "files.scenes",
}
__all__ = list(_HOMES)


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
