"""What an experiment's `run(study)` is given: its sweeps, figures and tables go through it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from experiments.tables import markdown
from ppl_abm.commands.sweep import RESULTS, Grid, Repeats, sweep, write_whole
from ppl_abm.files.outputs import staged
from ppl_abm.parallel.workers import Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 100

Value = TypeVar("Value")


@dataclass
class Study:
    folder: Path
    workers: Workers
    quick: bool = False
    repeats: int | None = None
    """Replaces every sweep's own number."""
    failures: int = 0
    _parts: dict[str, pd.DataFrame] = field(default_factory=dict)
    _summary: list[str] = field(default_factory=list)

    def choose(self, full: Value, quick: Value) -> Value:
        return quick if self.quick else full

    def sweep(
        self,
        part: str,
        trial: Callable[..., Any],
        grid: Grid,
        repeats: Repeats = 1,
        paired: Collection[str] = (),
    ) -> pd.DataFrame:
        """The rows of the trials that succeeded. `results.csv` gets the failed ones too."""
        results = sweep(
            trial,
            grid,
            self.folder / part,
            repeats=self.repeats or repeats,
            paired=paired,
            workers=self.workers,
            progress=True,
        )
        self._parts[part] = results
        everything = pd.concat(self._parts, names=["part"]).reset_index("part")
        everything["failure"] = everything.pop("failure")
        write_whole(self.folder / RESULTS, everything.to_csv(index=False))
        if len(failed := results[results["failure"] != ""]):
            self.failures += len(failed)
            self.note(f"{len(failed)} trial(s) of {part} failed: {failed['failure'].iloc[0]}")
        return results.drop(failed.index).drop(columns="failure")

    def save(self, figure: Figure, name: str) -> None:
        with staged(self.folder, [f"{name}.png"], "experiments") as scratch:
            figure.savefig(scratch / f"{name}.png", dpi=DOTS_PER_INCH)

    def table(self, title: str, table: pd.DataFrame) -> None:
        """Show a table of figures for the manual. A named index becomes its first columns."""
        flat = table.reset_index() if any(table.index.names) else table
        lines = markdown([str(name) for name in flat], flat.fillna("").itertuples(index=False))
        self.note("\n".join([f"## {title}", "", *lines]))

    def note(self, text: str) -> None:
        """Print a paragraph, and add it to `summary.md`."""
        print(text, end="\n\n", flush=True)
        self._summary.append(text)
        write_whole(self.folder / "summary.md", "\n\n".join(self._summary) + "\n")
