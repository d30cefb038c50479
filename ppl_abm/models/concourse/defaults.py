"""The parameters of `concourse` with their defaults, and its scenes that need no fitting."""

from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from pyro.nn import PyroSample

from ppl_abm.models.concourse.behaviours import Behaviour
from ppl_abm.models.parameters import Around
from ppl_abm.scene.schema import FloorPlan, Gate, Point, Scene, SensorSettings, Settings, rectangle

# People in a street or a station are slower than the young adults of the experiments.
EVERYDAY: dict[str, Any] = {"speed_median": 1.25}
USUAL_BEHAVIOURS = {
    "walking": Behaviour(
        pull=1.0,
        memory=3.0,
        spread=0.15,
        share=0.7,
        rethinking=0.002,
        rates={"swerving": 0.04, "wandering": 0.004, "waiting": 0.002},
    ),
    "swerving": Behaviour(
        pull=1.0,
        memory=1.2,
        spread=0.5,
        share=0.2,
        rethinking=0.002,
        rates={"walking": 0.3, "wandering": 0.02, "waiting": 0.01},
    ),
    "wandering": Behaviour(
        pull=0.1,
        memory=5.0,
        spread=0.5,
        share=0.07,
        rethinking=0.2,
        rates={"walking": 0.04, "swerving": 0.04, "waiting": 0.04},
    ),
    "waiting": Behaviour(
        pull=0.0,
        memory=1.0,
        spread=0.08,
        share=0.03,
        rethinking=0.02,
        rates={"walking": 0.01, "swerving": 0.03, "wandering": 0.06},
    ),
}


class ConcourseParameters(Settings):
    """Rates are per second. `python -m experiments.jam_defaults` learns the defaults that it
    prints, and the rest are round figures for adults. `fit` learns a site's."""

    time_step: PositiveFloat = 0.8
    arrival_rate: PositiveFloat = 1.0
    found_inside: float = Field(default=0.1, gt=0, le=1)
    """The share of people who are first seen away from any entrance."""
    speed_median: Annotated[PositiveFloat, PyroSample(Around(0.2))] = 1.39
    speed_spread: PositiveFloat = 0.18
    """The standard deviation of the logarithm of personal speed."""
    heading_bias: NonNegativeFloat = 12.0
    """In a new choice, the log odds that an exit gains for each metre a second towards it."""
    foresight: float = Field(default=0.5, ge=0, le=1)
    """How far the network for exits also foretells a later choice. It changes only the reports."""
    avoidance: Annotated[NonNegativeFloat, PyroSample(Around(1.0))] = 1.0
    time_gap: Annotated[NonNegativeFloat, PyroSample(Around(0.3))] = 0.669
    """The seconds that people keep between themselves and the crowd ahead. Zero is no limit."""
    gap_in_rooms: NonNegativeFloat = 0.191
    """Multiplies that gap where the floor plan shows a room, in which people need not keep file."""
    counterflow: NonNegativeFloat = 0.695
    """The share by which that gap grows where some of the crowd ahead comes the other way."""
    jam_density: Annotated[PositiveFloat, PyroSample(Around(0.3))] = 4.37
    """People a square metre ahead, at which someone stands still."""
    crowd_density: PositiveFloat = 0.8
    """People a square metre ahead, at which someone moves mostly as one of a crowd."""
    following: Annotated[float, PyroSample(Around(0.3))] = Field(default=0.75, ge=0, le=1)
    """In a crowd, the weight of the stream's velocity against the one that a person wants."""
    following_with_no_plan: Annotated[float, PyroSample(Around(0.3))] = Field(
        default=0.98, ge=0, le=1
    )
    """The same with no floor plan, where the stream is the only sign of walls and doors ahead."""
    crowd_memory: Annotated[PositiveFloat, PyroSample(Around(0.3))] = 0.7
    crowd_spread: Annotated[PositiveFloat, PyroSample(Around(0.3))] = 0.08
    """In a crowd, these two replace a behaviour's `memory` and `spread`."""
    agility: PositiveFloat = 1.0
    """Multiplies each behaviour's `memory` and `spread` in steps as short as a video's frames."""
    spreading: NonNegativeFloat = 0.101
    """In a jam, the metres a second towards more room, for each unit of the density's slope."""
    sidestepping: NonNegativeFloat = 0.104
    """How keenly people in a crowd steer to the side that has more room. It needs a floor plan."""
    body_width: NonNegativeFloat = 0.37
    """People whose centres come closer than this push each other apart."""
    gate_capacity: PositiveFloat = 2.25
    """The most people who leave in a second, for each metre of a gate's width."""
    capacity_doubt: NonNegativeFloat = 0.191
    """How far real crowds differ in that and in `time_gap`, as the deviation of the logarithm."""
    diverting: NonNegativeFloat = 0.1
    """The rate of turning from a queue to an exit that would be far quicker."""
    leaving_rate: Annotated[NonNegativeFloat, PyroSample(Around(1.0))] = 4.0
    """At one's own gate. It falls by a factor of e for each `leaving_reach` metres from it."""
    leaving_reach: Annotated[PositiveFloat, PyroSample(Around(1.0))] = 0.4
    vanishing_rate: Annotated[NonNegativeFloat, PyroSample(Around(1.0))] = 0.0005
    """Of leaving anywhere else, as when a track is lost for good."""
    lingering: NonNegativeFloat = 1.0
    """Multiplies the `share` of behaviours with a `pull` under 0.5, and the rates into them."""
    learn_routes: bool = False
    """With no gates: whether people turn and leave as those before them in the run did."""
    learn_arrivals: bool = False
    """With `learn_routes`: whether newcomers also take their pace and heading from earlier ones."""
    behaviours: dict[str, Behaviour] = USUAL_BEHAVIOURS

    @model_validator(mode="after")
    def _behaviours_fit_together(self) -> Self:
        if not any(behaviour.share for behaviour in self.behaviours.values()):
            raise ValueError("at least one behaviour needs a share above zero")
        for name, behaviour in self.behaviours.items():
            if strange := set(behaviour.rates) - (set(self.behaviours) - {name}):
                raise ValueError(f"'{name}' switches to '{min(strange)}', not another behaviour")
        return self


def open_floor() -> Scene:
    """No gates or routes: walkers hold their course, and may leave anywhere."""
    steady = {
        "walking": {"memory": 50.0, "spread": 0.9},
        "swerving": {"memory": 6.0, "spread": 0.9},
    }
    behaviours = {
        name: behaviour.model_dump() | steady.get(name, {})
        for name, behaviour in USUAL_BEHAVIOURS.items()
    }
    return Scene(
        model="concourse",
        sensor=SensorSettings(glitch_share=0.002),
        parameters=EVERYDAY | {"vanishing_rate": 0.03, "avoidance": 0.0, "behaviours": behaviours},
    )


def first_day() -> Scene:
    """As `open_floor`, but walkers keep their pace, and follow the routes that the run learns."""
    own = {
        "walking": {"memory": 2.0, "spread": 0.12},
        "swerving": {"memory": 2.0, "spread": 0.3},
    }
    behaviours = {
        name: behaviour.model_dump() | own.get(name, {})
        for name, behaviour in USUAL_BEHAVIOURS.items()
    }
    scene = open_floor()
    learning = {"learn_routes": True, "behaviours": behaviours}
    return scene.model_copy(update={"parameters": scene.parameters | learning})


def for_detections(scene: Scene) -> Scene:
    """Adapt a scene with no gates to anonymous detections. Values that a user set are kept."""
    if scene.gates:
        return scene
    # A track may be false or a double, so it gets in nobody's way.
    own: dict[str, Any] = {
        "body_width": 0.0,
        "time_gap": 0.0,
        "crowd_density": 1e3,
    } | scene.parameters
    if all(own.get(name) == value for name, value in first_day().parameters.items()):
        # A filter that is late to a turn loses the id, and whoever is unseen is mostly hidden.
        own = {"agility": 6.0, "learn_arrivals": True} | own | {"vanishing_rate": 0.01}
        # Some come in at any pace, and keep it. Without them the sensor would learn
        # to take fast walkers' strides for an error that lasts.
        hurrying = own["behaviours"]["swerving"] | {"memory": 90.0, "spread": 2.0}
        own["behaviours"] = own["behaviours"] | {"swerving": hurrying}
    return scene.model_copy(update={"parameters": own})


def example_hall() -> Scene:
    """A made-up ticket hall, 40 m by 24 m, with a kiosk in the way."""
    doors: dict[str, tuple[tuple[Point, Point], float, dict[str, float]]] = {
        "street": (((0, 9), (0, 15)), 3, {"platform-1": 5, "platform-2": 3, "metro": 2}),
        "platform-1": (((40, 16), (40, 21)), 2, {"street": 6, "metro": 3, "shops": 1}),
        "platform-2": (((40, 3), (40, 8)), 2, {"street": 4, "metro": 2, "shops": 3}),
        "metro": (((8, 0), (13, 0)), 2, {"platform-1": 5, "platform-2": 1, "shops": 2}),
        "shops": (((14, 24), (19, 24)), 1, {"platform-2": 3, "metro": 2, "street": 1}),
    }
    return Scene(
        model="concourse",
        floor=FloorPlan(outline=rectangle(0, 0, 40, 24), obstacles=[rectangle(18, 10, 23, 14)]),
        zones={"kiosk": rectangle(15, 7, 26, 17), "platforms": rectangle(32, 0, 40, 24)},
        gates=[
            Gate(name=name, ends=ends, share=share, exits=exits)
            for name, (ends, share, exits) in doors.items()
        ],
        sensor=SensorSettings(),
        parameters=EVERYDAY | {"vanishing_rate": 0.0},
    )
