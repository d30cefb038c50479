"""What a run folder needs from a follower, whether for a file, a feed or a resumed run."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from ppl_abm.runs.blocks import Block, Row

if TYPE_CHECKING:
    import xarray

    from inference import Reading
    from ppl_abm.scene.schema import Scene

Rows = dict[str, list[Row] | Block]
"""Rows by the name of their file, as in `runs.TABLES`, with text already escaped."""


@dataclass(frozen=True)
class Outcome:
    tree: xarray.DataTree
    """The content of `run.nc`."""
    totals: dict[str, Any]
    """Plain values for `run.json`."""
    rows: Rows = field(default_factory=dict)
    """Rows that could be written only at the end, such as the last smoothed ones."""
    learned: Scene | None = None
    """The scene with what the run has learned of its routes."""


class RowSource(Protocol):
    scene: Scene
    """The scene in use, with its defaults filled in."""
    settings: dict[str, Any]
    """Plain values for `run.json`: `model`, `method`, `joint`, `chains` and the method's own."""
    units: dict[str, Any]
    """The model's `length_unit`, and whether it `counts_steps`."""
    tables: tuple[str, ...]
    """The names of the tables that it gives rows for."""

    @property
    def approximations(self) -> list[dict[str, Any]]:
        """Each `inference.Approximation` that it has warned of, as plain values."""

    def update(self, reading: Reading) -> Rows:
        """The rows for the next reading. They depend only on the job and the readings so far."""

    def finish(self) -> Outcome:
        """Summarise the run so far, and warn of whatever went badly in it."""

    def snapshot(self) -> Any:
        """All that `update` has changed, in a size that does not grow with the run.

        It may hold None, numbers, text, tensors, arrays, `State`s, lists, tuples, dicts, and
        dataclasses that hold only these.
        """

    def restore(self, snapshot: Any) -> None:
        """Make a new follower of the same job go on exactly as the one that gave `snapshot`."""
