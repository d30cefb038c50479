"""A run as a page, as Matplotlib figures, and as the tables behind both.

Names load on first use, since the command line imports this package whatever it is asked.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppl_abm.report.against_truth import plot_against_truth
    from ppl_abm.report.animation import animate
    from ppl_abm.report.charts import plot_diagnostics, plot_gate_flows, plot_occupancy, plot_person
    from ppl_abm.report.checks import diagnose
    from ppl_abm.report.crowding import chance_of_passing, parse_limits
    from ppl_abm.report.flows import gate_flows
    from ppl_abm.report.maps import plot_moment
    from ppl_abm.report.page import write_report

__all__ = [
    "animate",
    "chance_of_passing",
    "diagnose",
    "gate_flows",
    "parse_limits",
    "plot_against_truth",
    "plot_diagnostics",
    "plot_gate_flows",
    "plot_moment",
    "plot_occupancy",
    "plot_person",
    "write_report",
]

_HOMES = {
    "animate": "animation",
    "chance_of_passing": "crowding",
    "diagnose": "checks",
    "gate_flows": "flows",
    "parse_limits": "crowding",
    "plot_against_truth": "against_truth",
    "plot_diagnostics": "charts",
    "plot_gate_flows": "charts",
    "plot_moment": "maps",
    "plot_occupancy": "charts",
    "plot_person": "charts",
    "write_report": "page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
