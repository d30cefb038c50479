"""What the user asked of `track`. Nothing here needs torch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from inference import Method, Model
    from ppl_abm.readings.tables import Table
    from ppl_abm.scene.schema import Scene


@dataclass(frozen=True)
class Job:
    kind: str
    """Of the readings: `tracks`, `detections` or `counts`."""
    scene: Scene | None = None
    model: str | type[Model] | None = None
    method: str | Method[Any] | None = None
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
    """Whether readings may have them beside the counts."""
    doors: Sequence[str] | None = None
    """If the counts are of those who come in and go out, the doors that the readings name."""
    first_chain: int = 0
    """Above zero for chains that run apart from the others."""
    recorded: Mapping[str, Any] = field(default_factory=dict)
    """The settings of the run that is being resumed, which stand in for today's defaults."""
    source: str = "the readings"
    """Their name, for messages."""
    preview: pd.DataFrame | None = None
    """A file's whole table, only to refuse it or warn of it early. A live feed has none."""
    learn: Sequence[str] = ()
    """Parameters to learn, beside each `PyroSample` that has no value."""
