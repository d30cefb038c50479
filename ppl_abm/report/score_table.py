"""Scores as a table in the terminal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.table import Table

ROW_TITLES = {
    "sensor": "raw sensor",
    "smoothed": "smoothed",
    "now": "filter, now",
    "unobserved": "filter, unobserved",
}
COLUMNS = {
    "rows": ("rows", "{:,}"),
    "error": ("mean error", "{:.3f}"),
    "median_error": ("median", "{:.3f}"),
    "crps": ("CRPS", "{:.3f}"),
    "coverage_90": ("in 90% ellipse", "{:.1%}"),
}


def print_scores(scores: Mapping[str, Any]) -> None:
    table = Table("", box=None)
    for title, _ in COLUMNS.values():
        table.add_column(title, justify="right")
    for name, row in scores.items():
        if isinstance(row, Mapping):
            cells = [
                form.format(row[key]) if key in row else "" for key, (_, form) in COLUMNS.items()
            ]
            table.add_row(ROW_TITLES.get(name, "forecast " + name.replace("_", " ")), *cells)
    Console().print(table)
    if "exits_right_at_halfway" in scores:
        print(f"Exits right at halfway: {scores['exits_right_at_halfway']:.1%}")
