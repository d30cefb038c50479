"""What `track` asks of a follower. The same steps serve a file, a live feed and a resumed run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pandas as pd
    import xarray

    from inference import Model, Reading
    from ppl_abm.files.tables import Table
    from ppl_abm.scene import Scene

Row = tuple[Any, ...]
Rows = dict[str, list[Row]]
"""Rows by the name of their file, as in `runs.TABLES`, with text already escaped."""


@dataclass(frozen=True)
class Job:
    """What the user asked for."""

    scene: Scene | None = None
    model: str | type[Model] | None = None
    method: str | None = None
    joint: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The method's settings that were given, not yet checked."""
    known: Table | None = None
    chains: int | None = None
    noise: float | None = None
    horizons: Sequence[float] = ()
    lag: int = 0
    seed: int = 0
    phones: bool = False
    """Whether moments may have them."""
    first_chain: int = 0
    """Above zero for chains that run apart from the others."""
    source: str = "the readings"
    """Their name, for messages."""
    preview: pd.DataFrame | None = None
    """A file's whole table, only to refuse it or warn of it early. A live feed has none."""


@dataclass(frozen=True)
class Moment:
    """All that was read at one time. Where nothing was, `reading` is empty."""

    reading: Reading
    phones: Reading | None = None
    """Positions of a few named people, beside counts."""


@dataclass(frozen=True)
class Outcome:
    tree: xarray.DataTree
    """The content of `run.nc`."""
    totals: dict[str, Any]
    """Plain values for `run.json`."""
    rows: Rows = field(default_factory=dict)
    """Rows that had to wait for the end."""


class Follower(Protocol):
    scene: Scene
    """The scene in use, with its defaults filled in."""
    settings: dict[str, Any]
    """Plain values for `run.json`: `model`, `method`, `joint`, `chains` and the method's own."""
    tables: Sequence[str]
    """The files that it gives rows for."""

    def update(self, moment: Moment) -> Rows:
        """Times increase. The rows depend only on the job and on the moments so far."""

    def finish(self) -> Outcome:
        """Sum up the run so far, and warn of whatever went badly in it."""

    def snapshot(self) -> Any:
        """All that `update` has changed, in a size that does not grow with the run.

        It may hold None, numbers, text, tensors, arrays, `State`s, lists, tuples, dicts, and
        dataclasses of `inference` or `ppl_abm` that hold only these.
        """

    def restore(self, snapshot: Any) -> None:
        """Make a new follower of the same job go on exactly as the one that gave `snapshot`."""
