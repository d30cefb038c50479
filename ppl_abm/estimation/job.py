"""What the user asked `track` or `calibrate` to do. Nothing here needs torch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from inference import Method, Model
    from ppl_abm.models.base import SceneModel
    from ppl_abm.readings.site_clock import Clock
    from ppl_abm.readings.tables import Table
    from ppl_abm.readings.timetables import Timetable
    from ppl_abm.scene.schema import Scene

PATH_SECONDS = 60.0


@dataclass(frozen=True)
class Job:
    kind: str
    """The kind of readings: `tracks`, `detections`, `counts`, or several `sources`."""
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
    """Whether there are tracks of phones beside the counts."""
    doors: Sequence[str] | None = None
    """For door counts, the doors that the readings name. None for any other readings."""
    first_chain: int = 0
    """The number of its first chain, when chains run on separate workers."""
    recorded: Mapping[str, Any] = field(default_factory=dict)
    """The settings of the run that is being resumed, which stand in for today's defaults."""
    source: str = "the readings"
    """The name of the readings, for messages."""
    preview: pd.DataFrame | None = None
    """A file's whole table, used only for early refusals and warnings. None for a live feed."""
    learn: Sequence[str] = ()
    """Parameters to learn, in addition to each `PyroSample` that has no value."""
    refusal: str = ""
    """What the UKF refused midway, when it was the default for this job."""
    sources: Mapping[str, str] = field(default_factory=dict)
    """For several, the kind of each: `tracks`, `detections`, `counts` or `doors`."""
    timetable: Timetable | None = None
    clock: Clock | None = None
    """The site's, if times are dates or clock times, and it is known yet."""
    paths: float = PATH_SECONDS
    """The longest horizon to which each person is stepped forward."""

    @property
    def anonymous(self) -> bool:
        """Whether it has positions, and none of them has an id."""
        return {self.kind, *self.sources.values()} & {"tracks", "detections"} == {"detections"}

    def near(self, model: SceneModel) -> list[float]:
        """The horizons to which each person is stepped."""
        return [each for each in self.horizons if each <= self.paths or model.counts_steps]
