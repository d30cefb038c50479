"""A scene: the place, the sensor and the model's parameters. Lengths are in metres."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
import shapely
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    ValidationError,
    model_serializer,
    model_validator,
)

from ppl_abm.errors import InputError
from ppl_abm.files.labels import label
from ppl_abm.files.options import parse_unit, zone_named
from ppl_abm.files.scales import is_singular
from ppl_abm.limits import check_floor_size
from ppl_abm.scene.roads import RoadGraph

WHOLE_FLOOR = "floor"
ONLY_SOURCE = "sensor"  # the name of a source that `[sensor]` describes
MOST_SOURCES = 64
BEYOND_GATES = 20.0  # metres that a floor without a plan may reach past its gates
Point = tuple[float, float]
Triple = tuple[float, float, float]
Value = TypeVar("Value")


def _distinct_names(table: Any) -> Any:
    first: dict[str, Any] = {}
    for key in table if isinstance(table, dict) else ():
        if (other := first.setdefault(label(str(key)), key)) != key:
            raise ValueError(f"'{other}' and '{key}' are one name")
    return table


# Spelt as the readers spell it, or a zone "1.0" could never be counted.
Name = Annotated[str, AfterValidator(label)]
ByName = Annotated[dict[Name, Value], BeforeValidator(_distinct_names)]

PLAINER = {
    "Value error, ": "",
    "Input should be": "must be",
    "Field required": "is missing",
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
}


class Settings(BaseModel):
    """A table of a scene file. A key that it does not know is an error, never ignored."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _name_misspelt_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                close = difflib.get_close_matches(str(key), cls.model_fields, n=1)
                hint = (
                    f"did you mean '{close[0]}'?" if close else f"use {', '.join(cls.model_fields)}"
                )
                raise ValueError(f"unknown key '{key}'; {hint}")
        return values


SomeSettings = TypeVar("SomeSettings", bound=Settings)


def validated(kind: type[SomeSettings], values: dict[str, Any], where: str) -> SomeSettings:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(str(part) for part in fault["loc"])
        cause = fault["msg"]
        for theirs, ours in PLAINER.items():
            cause = cause.replace(theirs, ours)
        if isinstance(fault["input"], str | int | float):
            cause += f", not {fault['input']!r}"
        if key:
            cause = f"{key} {cause}" if cause.startswith(("must ", "is ")) else f"{key}: {cause}"
        raise InputError(f"{where}: {cause}" if where else cause) from None


class Gate(Settings):
    name: Name = Field(min_length=1)
    ends: tuple[Point, Point]
    depth: NonNegativeFloat = 0.3
    """The standard deviation, across the gate, of where newcomers appear."""
    role: Literal["entrance", "exit", "both"] = "both"
    share: NonNegativeFloat = 1.0
    """The weight of this gate's arrivals, relative to the other entrances."""
    exits: ByName[NonNegativeFloat] = {}
    """The weight of each exit for people who come in here. If empty, the model decides."""


class FloorPlan(Settings):
    outline: list[Point] = Field(min_length=3)
    obstacles: list[list[Point]] = []

    @model_validator(mode="after")
    def _encloses_an_area(self) -> Self:
        for ring in (self.outline, *self.obstacles):
            require_polygon(ring)
        check_floor_size(shapely.Polygon(self.outline).bounds)
        if self.walkable().is_empty:
            raise ValueError("the obstacles cover the whole floor")
        return self

    def walkable(self) -> shapely.Geometry:
        # A difference, not a polygon with holes, so that an obstacle may touch the wall.
        obstacles = shapely.union_all([shapely.Polygon(ring) for ring in self.obstacles])
        return shapely.Polygon(self.outline).difference(obstacles)


class SensorSettings(Settings):
    noise: NonNegativeFloat = 0.5
    glitch_share: float = Field(default=0.0, ge=0, lt=1)
    """The share of readings that are far off."""
    glitch_scale: PositiveFloat = 2.0
    dropout: float = Field(default=0.02, gt=0, le=1)
    """The chance that someone present is not read when expected."""
    gap: PositiveFloat = 20.0
    """The mean length of such a silence, in seconds."""
    detection: float | None = Field(default=None, gt=0, le=1)
    """For anonymous detections, the chance that someone is seen in a frame. None learns it."""
    clutter: NonNegativeFloat | None = None
    """For anonymous detections, the mean number of false ones in a frame. None learns it."""
    view: list[Point] | None = None
    """The polygon in which it sees people. None is the whole floor."""
    resend: PositiveFloat | None = None
    """If it sends only those who move: the seconds after which it sends someone who stands."""

    @model_validator(mode="after")
    def _view_is_a_polygon(self) -> Self:
        if self.view is not None:
            require_polygon(self.view)
        return self


class SourceSettings(SensorSettings):
    """One of several sensors. What it leaves out is as under `[sensor]`, but for the `view`."""

    homography: tuple[Triple, Triple, Triple] | None = None
    """Takes its pixels `(x, y, 1)` to metres."""
    unit: str | None = None
    """Of its positions, as for `--unit`."""
    time_zone: str | None = None
    """Of its clock times, as for `--time-zone`."""
    offset_spread: NonNegativeFloat = 0.3
    """How far all its positions may be off together, as a standard deviation per axis."""

    @model_validator(mode="after")
    def _gives_metres(self) -> Self:
        if self.homography and self.unit:
            raise ValueError("give unit or homography, not both: a homography gives metres")
        if self.homography and is_singular(np.array(self.homography)):
            raise ValueError("the homography has no inverse, so it is singular")
        if self.unit:
            parse_unit(self.unit)
        if self.time_zone:
            zone_named(self.time_zone)
        return self

    @model_serializer(mode="wrap")
    def _as_given(self, dump: Any) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}


class CounterSettings(Settings):
    """Sensors that say how many people are at a place, and not who."""

    detection: float = Field(default=0.9, gt=0, le=1)
    """The chance that someone there is counted."""
    false_alarms: NonNegativeFloat = 0.0
    """The mean number of false counts in a reading."""
    places: ByName[Name] = {}
    """Each counter's zone or road node. One that is not listed has the name of its place."""


class Roads(Settings):
    """The exits and rendezvous of an evacuation, as nodes. A simulation draws any left out."""

    exits: list[Name] = []
    rendezvous: list[Name] = []


@dataclass(frozen=True, eq=False)
class FittedFields:
    """What `fit` learns about places, on a grid whose node `[i, j]` is `origin + cell * (i, j)`."""

    origin: Point
    cell: float
    flows: dict[str, NDArray[np.float32]]
    """For each exit, `[i, j, 2]`: the velocity of those heading there, over their own speed."""
    waiting: NDArray[np.float32]
    """`[i, j]`: the factor on the rate of stopping to wait."""
    exit_network: dict[str, NDArray[Any]] = field(default_factory=dict)
    """The arrays of an `ExitNetwork` over the exits of `flows`; empty if none was worth keeping."""


@dataclass(frozen=True, eq=False)
class RouteTallies:
    """What `track` learns of a floor with no gates: sums by place and heading."""

    SHAPE: ClassVar = (128, 128, 24)
    cells: NDArray[np.intp]
    """Flat indices into `SHAPE`."""
    sums: NDArray[np.float32]
    """`[cells, 5]`, as `LearnedRoutes` keeps them."""


@dataclass(frozen=True, eq=False)
class PosteriorDraws:
    """What `calibrate` learns: joint draws of the posterior, `[draws, ...]` by parameter."""

    values: dict[str, NDArray[Any]]


class Scene(Settings):
    """A site: its floor or roads, gates, zones and sensors, and the `parameters` of its `model`.

    The fields are the keys of a scene file. Times are in seconds, and lengths usually in metres.
    """

    model: str = "concourse"
    variant: str | None = None
    """The name of the user's class that made the scene. It is a reminder, and is never loaded."""
    floor: FloorPlan | None = None
    roads: Roads | None = None
    zones: ByName[list[Point]] = {}
    capacities: ByName[NonNegativeInt] = {}
    """The most people that a zone, a road node or the whole `floor` should hold."""
    alert_chance: float | None = Field(default=None, gt=0, lt=1)
    """The chance of passing a capacity at which an alert is raised. None is one half."""
    gates: list[Gate] = []
    sensor: SensorSettings = SensorSettings()
    sources: ByName[SourceSettings] = Field(default={}, max_length=MOST_SOURCES)
    counters: CounterSettings | None = None
    stays: list[Annotated[float, Field(gt=0, le=1e7)]] | None = None
    """A sample of how long people stay, in seconds. Door counts use it in place of the model's."""
    parameters: dict[str, Any] = {}
    fields: InstanceOf[FittedFields] | None = Field(default=None, exclude=True, repr=False)
    routes: InstanceOf[RouteTallies] | None = Field(default=None, exclude=True, repr=False)
    draws: InstanceOf[PosteriorDraws] | None = Field(default=None, exclude=True, repr=False)
    graph: InstanceOf[RoadGraph] | None = Field(default=None, exclude=True, repr=False)
    """The road graph. In a scene file, `roads.file` names it."""

    @model_validator(mode="after")
    def _nodes_are_on_the_graph(self) -> Self:
        if self.graph is None:
            if self.roads and (self.roads.exits or self.roads.rendezvous):
                raise ValueError("roads: nodes are named, but no graph; give file = 'NAME.graphml'")
            return self
        roads = self.roads or Roads()
        named = {"roads.exits": roads.exits, "roads.rendezvous": roads.rendezvous}
        counted = {"counters.places": list(self.counters.places.values())} if self.counters else {}
        for key, nodes in (named | counted).items():
            if strange := [node for node in nodes if node not in self.graph.index]:
                raise ValueError(f"{key}: '{strange[0]}' is no node of the road graph")
            if key in named and len(set(nodes)) < len(nodes):
                raise ValueError(f"{key}: '{max(nodes, key=nodes.count)}' is listed twice")
        return self

    @model_validator(mode="after")
    def _gates_and_zones_fit_together(self) -> Self:
        for ring in self.zones.values():
            require_polygon(ring)
        corners = [corner for ring in self.zones.values() for corner in ring]
        if points := corners + [end for gate in self.gates for end in gate.ends]:
            check_floor_size(shapely.MultiPoint(points).bounds, "the gates and zones")
        names = [gate.name for gate in self.gates]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two gates are named '{min(repeated)}'")
        exits = {gate.name for gate in self.exits}
        if self.gates and not (exits and any(gate.share for gate in self.entrances)):
            raise ValueError("the gates must include an exit, and an entrance with a share")
        for gate in self.gates:
            if strange := set(gate.exits) - exits:
                raise ValueError(f"gate '{gate.name}' leads to '{min(strange)}', which is no exit")
            if gate.exits and not any(gate.exits.values()):
                raise ValueError(f"the exits of gate '{gate.name}' all have a share of zero")
        return self

    @model_validator(mode="after")
    def _capacities_are_of_places(self) -> Self:
        places = self.places
        for name in (name for name in self.capacities if name not in places):
            close = difflib.get_close_matches(name, places, n=1)
            hint = f"; did you mean '{close[0]}'?" if close else ""
            kind = "node of the road graph" if self.graph else "zone"
            raise ValueError(f"capacities: '{name}' is no {kind}{hint}")
        return self

    @model_validator(mode="after")
    def _views_are_on_the_floor(self) -> Self:
        views = {f"sources.{name}": each.view for name, each in self.sources.items()}
        for key, view in (views | {"sensor": self.sensor.view}).items():
            if (
                view
                and (floor := self.rough_floor)
                and not floor.intersection(shapely.Polygon(view)).area
            ):
                raise ValueError(f"{key}.view is off the floor; give its corners in metres")
        return self

    @property
    def rough_floor(self) -> shapely.Geometry | None:
        """The floor or, with no plan, a wide margin about the gates."""
        if self.floor:
            return self.floor.walkable()
        ends = [end for gate in self.gates for end in gate.ends]
        return shapely.MultiPoint(ends).envelope.buffer(BEYOND_GATES) if ends else None

    def source(self, name: str) -> SourceSettings:
        """The settings of a source of positions, with what it leaves out taken from `sensor`."""
        common = self.sensor.model_dump(exclude={"view"} if name in self.sources else None)
        return SourceSettings(
            **common | (self.sources[name].model_dump() if name in self.sources else {})
        )

    @property
    def places(self) -> list[str]:
        """Where a run counts people: at each node, or on the whole floor and in each zone."""
        return list(self.graph.names if self.graph else dict.fromkeys([WHOLE_FLOOR, *self.zones]))

    @property
    def entrances(self) -> list[Gate]:
        """The gates by which people may come in."""
        return [gate for gate in self.gates if gate.role != "exit"]

    @property
    def exits(self) -> list[Gate]:
        """The gates by which people may leave."""
        return [gate for gate in self.gates if gate.role != "entrance"]

    def with_noise(self, noise: float | None) -> Scene:
        """The scene with this sensor `noise`, a standard deviation per axis. None keeps its own."""
        if noise is None:
            return self
        return self.model_copy(update={"sensor": self.sensor.model_copy(update={"noise": noise})})


def require_polygon(ring: list[Point]) -> None:
    if len(set(ring)) < 3:
        raise ValueError(f"a polygon needs three different corners, not {ring}")
    if not (polygon := shapely.Polygon(ring)).is_valid:
        raise ValueError(f"not a valid polygon: {shapely.is_valid_reason(polygon)}")


def rectangle(left: float, bottom: float, right: float, top: float) -> list[Point]:
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def watched_at(scene: Scene, places: Iterable[str]) -> Scene:
    """The scene with a counter at each of `places` and nowhere else, named after its place."""
    named = {"places": {place: place for place in places}}
    counters = (scene.counters or CounterSettings()).model_copy(update=named)
    return scene.model_copy(update={"counters": counters})
