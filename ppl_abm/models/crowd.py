"""The base class of models whose people walk on a floor."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from inference import Cloud, Model, Sensor, State
from ppl_abm.errors import InputError
from ppl_abm.models.base import SceneModel
from ppl_abm.models.learned_routes import LearnedRoutes
from ppl_abm.models.parameters import fix_from_scene
from ppl_abm.scene.schema import CounterSettings, Scene
from ppl_abm.sensors.camera import CameraSensor
from ppl_abm.sensors.counts import CountSensor
from ppl_abm.sensors.positions import PositionSensor
from ppl_abm.space.floor import Floor
from ppl_abm.space.gates import Gates

# How people arrive, and for how long a count tells of them, in the terms of `inference.Arrivals`
# and `inference.Kriging`. Times are in seconds. These were tuned on a railway concourse.
ARRIVALS = {"level": 0.5, "surges": 0.4, "bursts": 1.2, "party": 1.2, "misfit": 0.15}
TIME_SCALES = {"burst_time": 40.0, "slow_time": 1800.0, "memory": 600.0}
# How far true stays may be from a scene's, as the standard deviation of the log of their ratio.
MEASURED_STAYS, MODELLED_STAYS, UNKNOWN_STAYS = 0.1, 0.4, 4.0


class Departure(NamedTuple):
    chances: Tensor
    """The chance of leaving by each exit, `[agents, exits]`."""
    point: Tensor
    """The expected point in the likeliest exit, `[agents, 2]`."""


class LingeringLaw(NamedTuple):
    """What a run needs in order to learn how much its crowd lingers. Most are `[agents]`."""

    lingers: Tensor
    """`[behaviours]`: 1 for each that is lingering, and otherwise 0."""
    first: Tensor
    """The chance that a newcomer in each one's place would linger."""
    starts: Tensor
    stops: Tensor
    """The rates a second of starting and of stopping."""


class _Approximated:
    """A default that follows `attributes`, and that a subclass can read, extend or replace."""

    def __get__(self, model: Any, kind: Any) -> tuple[str, ...]:
        return *(model or kind).attributes, "exit", "behaviour", "collisions"


class CrowdModel(SceneModel):
    """People on a floor. The state has a `position`, and usually an `exit` and a `behaviour`.

    `compiled=False` runs the kernels' torch twins instead.
    """

    approximated = cast(tuple[str, ...], _Approximated())
    reading_interval: ClassVar[int] = 5
    """Steps between readings in a simulation, unless the user says otherwise."""
    learned_routes: LearnedRoutes | None = None
    """Routes that `track` learns from its own estimates, if the model uses them."""

    def __init__(self, scene: Scene | None = None, *, compiled: bool = True) -> None:
        super().__init__(scene)
        self.compiled = compiled
        self.floor = Floor(self.scene, compiled)
        self.entrances = Gates(self.scene.entrances, compiled)
        self.exits = Gates(self.scene.exits, compiled)
        fix_from_scene(self)  # last, since a prior may depend on the floor or the gates

    @classmethod
    def default_scene(cls) -> Scene:
        """The scene to assume if none is given."""
        return Scene(model=cls.name)

    @classmethod
    def example_scene(cls) -> Scene:
        """The scene to simulate if none is given."""
        return cls.default_scene()

    @classmethod
    def completed(cls, scene: Scene | None) -> Scene:
        """The `scene`, with whatever it leaves out taken from `default_scene`."""
        default = cls.default_scene()
        if scene is None:
            return default
        left_out = {"model", "floor", "gates", "sensor"} - scene.model_fields_set
        filled = {key: getattr(default, key) for key in left_out}
        if not scene.gates:
            filled["parameters"] = default.parameters | scene.parameters
        return scene.model_copy(update=filled)

    @classmethod
    def scene_for_detections(cls, scene: Scene) -> Scene:
        """The scene to build the model from when readings have no ids, and tracks may be false."""
        return scene

    def usual_settings(self) -> dict[str, Any]:
        scene, rate = self.scene, getattr(self.parameters, "arrival_rate", None)
        stays = MEASURED_STAYS if scene.stays else MODELLED_STAYS if scene.gates else UNKNOWN_STAYS
        detector = scene.sensor.model_dump(include={"detection", "clutter"})
        return {**ARRIVALS, **TIME_SCALES, **detector, "arrival_rate": rate, "stay_spread": stays}

    def require_arrivals(self) -> None:
        """Raise `InputError` if the scene does not say enough about where people come and go to
        follow them from counts alone."""

    def entry_steps(self, agents: int) -> Tensor:
        """A Pyro program for the step at which each agent of a simulation enters, `[agents]`."""
        return torch.zeros(agents, dtype=torch.long)

    def arrival_model(self) -> Model | None:
        """A program that replaces the built-in model of arrivals. Its agents are the entrances, in
        order, and its state has a field `rate`, in people a second."""
        return None

    def admits(self, inside: State, due: State) -> Tensor:
        """Which of those due to enter a simulation find room, `[due]`. The rest wait outside."""
        return torch.ones(due.shape[1], dtype=torch.bool)

    def sensor(self) -> Sensor:
        """The sensor that `simulate` and `track` use. By default it reads noisy positions."""
        return PositionSensor(self.scene.sensor)

    def detection_sensor(self) -> Sensor:
        """The sensor for anonymous detections: a camera, unless a variant changes `sensor()`."""
        own = self.sensor()
        return CameraSensor(own.settings) if type(own) is PositionSensor else own

    def count_sensor(self) -> Sensor:
        """The sensor for counts in zones: `sensor()` if that has channels, or else the scene's."""
        own = self.sensor()
        return CountSensor.on_floor(self.scene) if own.channels is None else own

    def door_sensor(self, channels: Sequence[str]) -> Sensor:
        """The sensor for door counts. A door has two `channels`, as `east in` and `east out`."""
        return CountSensor.on_doors(self.scene.counters or CounterSettings(), channels)

    def phone_sensor(self) -> Sensor:
        """The sensor for the few people who are read by name beside counts."""
        own = self.sensor()
        return own if own.channels is None else PositionSensor(self.scene.sensor)

    def exit_point(self, state: State) -> Tensor:
        """Where in its gate each agent will leave, `[particles, agents, 2]`."""
        return self.exits.point(state.exit)

    def departure(self, cloud: Cloud, settled: Tensor) -> Departure:
        """Each agent's chances of exits in a belief. `settled` marks those whose exit is known."""
        chances = cloud.probabilities("exit", len(self.exits))
        chance, likeliest = chances.max(-1)
        state, weights = cloud.centres.state, cloud.centres.weights_if_present
        weights = weights * (state.exit == likeliest) / chance
        return Departure(chances, (weights.unsqueeze(-1) * self.exit_point(state)).sum(0))

    def lingering_law(self, cloud: Cloud) -> LingeringLaw | None:
        """If a model gives this, a run learns its parameter `lingering`, which must multiply the
        odds of `first` and the rate `starts`."""
        return None

    def doubts(self) -> dict[str, float]:
        """Parameters that what-if draws about their values, and the deviation of each one's log."""
        return {}

    def walled_bounds(self) -> tuple[float, float, float, float]:
        """The floor's left, bottom, right and top. It must be a bare rectangle with gates."""
        plan = self.scene.floor
        walkable = plan.walkable() if plan else None
        if walkable is None or not self.scene.gates or not walkable.equals(walkable.envelope):
            raise InputError(f"{self.name} needs gates, and a rectangular floor with no obstacles")
        left, bottom, right, top = map(float, walkable.bounds)
        return left, bottom, right, top

    def labels(self) -> dict[str, Sequence[str]]:
        named = {"entry": self.entrances.names, "exit": self.exits.names}
        return {
            key: names for key, names in {**named, "behaviour": self.behaviours}.items() if names
        }
