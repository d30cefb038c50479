"""What a filtering method provides. It is a set of steps over a belief of its own type."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, runtime_checkable

from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Model, Observation, Sensor
from inference.errors import Approximation
from inference.occupancy import Numbers
from inference.tracing.inspection import Structure

Belief = TypeVar("Belief")

Known = Mapping[str, Tensor]
"""Attribute values `[agents]` by site name, NaN where they are to be inferred."""


@dataclass(frozen=True)
class Problem:
    """What a method is asked to filter, and what a trial run showed of the model."""

    model: Model
    sensor: Sensor
    structure: Structure
    beside: Sensor | None = None
    """A second sensor that reads named agents, where the first reads channels."""
    copies: int = 1
    """How many copies of the crowd fill the slots: one for each value that is being learned."""
    scale: float = 1.0
    """How many times larger the run is that these slots stand for. A method takes the shortcuts
    that it would take there, so that an audit of a few agents judges them."""


@dataclass(frozen=True)
class Leg:
    """A stretch of time to predict across, from `start` to `end` in the model's unit."""

    start: float
    end: float
    known: Known
    observation: Observation
    """The next reading, which a guide may use."""
    reaches_reading: bool


@dataclass(frozen=True)
class Update(Generic[Belief]):
    """The result of taking in a reading. Only the first three fields are required."""

    belief: Belief
    cloud: Cloud
    statistics: Mapping[str, float]
    """Diagnostics by name. `log_evidence` is this reading's predictive log density."""
    log_densities: Tensor | None = None
    """`[slots]`: the one-step-ahead predictive log density of each slot's own reading."""
    chains: Sequence[Mapping[str, float]] = ({},)
    """Further diagnostics of each Markov chain, if the method runs its own."""
    tracks: tuple[Sequence[str], Observation] | None = None
    """For a method that opens tracks: each agent's id, and the detection that each one took."""
    numbers: Numbers | None = None
    """For a method that counts: how many agents are at each of its places."""
    expected: Numbers | None = None
    """For a method that counts: the number that it predicted at each channel that was read."""
    set_aside: Sequence[str] = ()
    """The channels whose readings it could not explain, and did not use."""
    shared: tuple[Mapping[str, Tensor], Tensor] | None = None
    """For a method that learns: shared latents `[count, ...]` by name, and weights `[count]`."""
    held: Mapping[str, Tensor] | None = None
    """The values of the sensor's learned numbers that were in use for this reading."""
    predicted: Cloud | None = None
    """The belief just before the reading, if the method has it. With `log_densities`, it saves the
    predictive checks from running the model again."""
    sizes: Tensor | None = None
    """For a particle filter: the effective sample size of each column of its weights."""
    approximations: Sequence[Approximation] = ()
    """Why the result may be off by more than its stated error. The tracker warns of each once."""


class Method(Protocol[Belief]):
    """The five steps that a `Tracker` drives. None of them may change a belief in place.

    A belief made of tensors, arrays, `State`s, tuples, dicts and dataclasses can be checkpointed.
    A method with a true attribute `finds_agents` needs no list of the agents. If its sensor has
    no channels it opens tracks: `update` gets every row of a reading, and nobody is admitted.
    One that `assumes_normal` has its beliefs audited against a particle filter's.
    One that `reads_parts` honours an observation's `missing`; any other gets only whole rows.
    One with `shared(belief, draws)` adds quantities that belong to no agent to the posterior: for
    each name, an axis, its labels, and draws `[draws, labels]`; or no axis, and `[draws]`.
    """

    @property
    def local(self) -> bool:
        """Whether agents are updated one by one, so that a lost one can be started afresh."""

    def init(self, problem: Problem) -> Belief:
        """A belief with no agents. Raises `ModelError` if the method cannot run the problem."""

    def admit(
        self, problem: Problem, belief: Belief, count: int, known: Known, sight: Observation | None
    ) -> Belief:
        """Append `count` new agents. `sight` has their first readings, or is None if they are
        entering.

        `known` gives values `[count]` of sites by name, with NaN where one is not known.
        """

    def select(self, belief: Belief, slots: Tensor) -> Belief:
        """Keep the agents in `slots`, a vector of whole numbers, in that order."""

    def predict(self, problem: Problem, belief: Belief, leg: Leg) -> Belief:
        """Move the belief from `leg.start` to `leg.end`."""

    def update(self, problem: Problem, belief: Belief, observation: Observation) -> Update[Belief]:
        """Take in the reading at the end of the last leg."""


@runtime_checkable
class Counting(Protocol[Belief]):
    """A method that reports numbers at places also forecasts them."""

    def numbers_ahead(
        self, problem: Problem, update: Update[Belief], horizons: Sequence[float]
    ) -> list[Numbers]:
        """The numbers at places, at each of some increasing horizons after the update."""
