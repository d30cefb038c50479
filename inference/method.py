"""What a filtering method provides. It is a set of steps over a belief of its own type."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Model, Observation, Sensor
from inference.inspection import Structure

Belief = TypeVar("Belief")

Known = Mapping[str, Tensor]
"""Attribute values `[agents]` by site name, NaN where they are to be inferred."""


@dataclass(frozen=True)
class Problem:
    model: Model
    sensor: Sensor
    structure: Structure


@dataclass(frozen=True)
class Leg:
    """A stretch of time to predict across."""

    start: float
    end: float
    known: Known
    observation: Observation
    """The next reading, which a guide may look at."""
    reaches_reading: bool


@dataclass(frozen=True)
class Update(Generic[Belief]):
    belief: Belief
    cloud: Cloud
    statistics: Mapping[str, float]
    """Diagnostics by name. `log_evidence` is this reading's predictive log density."""
    log_densities: Tensor | None = None
    """`[slots]`: the one-step-ahead predictive log density of each slot's own reading."""


class Method(Protocol[Belief]):
    @property
    def local(self) -> bool:
        """Whether agents are updated one by one, so that a lost one can be started afresh."""

    def init(self, problem: Problem) -> Belief:
        """A belief with no agents. Raises `ModelError` if the method cannot run the problem."""

    def admit(
        self, problem: Problem, belief: Belief, count: int, known: Known, sight: Observation | None
    ) -> Belief:
        """Append agents: as they enter, or midway if `sight` holds their first readings."""

    def select(self, belief: Belief, slots: Tensor) -> Belief:
        """Keep the agents in these slots, in this order."""

    def predict(self, problem: Problem, belief: Belief, leg: Leg) -> Belief: ...

    def update(
        self, problem: Problem, belief: Belief, observation: Observation
    ) -> Update[Belief]: ...
