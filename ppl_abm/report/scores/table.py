"""Scores as a table in the terminal."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.table import Table

ROW_TITLES = {
    "sensor": "raw sensor",
    "smoothed": "smoothed",
    "now": "filter, now",
    "floor": "whole floor",
    "zones": "zones",
    "counted": "places with a count",
    "uncounted": "other places",
    "unobserved": "filter, unobserved",
}
COLUMNS = {
    "rows": ("rows", "{:,}"),
    "error": ("mean error", "{:.3f}"),
    "median_error": ("median", "{:.3f}"),
    "crps": ("CRPS", "{:.3f}"),
    "summed_error": ("summed error", "{:.1f}"),
    "gospa": ("GOSPA", "{:.2f}"),
    "missed": ("missed", "{:.2f}"),
    "false": ("false", "{:.2f}"),
    "idf1": ("IDF1", "{:.3f}"),
    "coverage_90": ("90% coverage", "{:.1%}"),
}


def print_scores(scores: Mapping[str, Any]) -> None:
    """Print the scores, with only the rows and columns that this kind of run has."""
    rows = {
        name: row
        for name, row in scores.items()
        if isinstance(row, Mapping) and row.keys() & COLUMNS.keys()
    }
    shown = {key: how for key, how in COLUMNS.items() if any(key in row for row in rows.values())}
    table = Table("", box=None)
    for title, _ in shown.values():
        table.add_column(title, justify="right")
    for name, row in rows.items():
        cells = [form.format(row[key]) if key in row else "" for key, (_, form) in shown.items()]
        table.add_row(ROW_TITLES.get(name, "forecast " + name.replace("_", " ")), *cells)
    Console().print(table)
    if "exits_right_at_halfway" in scores:
        print(f"Exits right at halfway: {scores['exits_right_at_halfway']:.1%}")
