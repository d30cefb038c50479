"""What a model and a sensor must provide. Every method works from this alone."""

from __future__ import annotations

from abc import ABC, ABCMeta, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pyro
import torch
from pyro.nn import PyroModule
from torch import Tensor

from inference.distributions import marginal
from inference.errors import ModelError, blaming
from inference.shared import declare, declared
from inference.state import State

if TYPE_CHECKING:
    from pyro.distributions.torch_distribution import TorchDistribution

    from inference.cloud import Cloud

LEAVES = "leaves"
READING = "reading"


class _ModelKind(ABCMeta, type(PyroModule)):  # type: ignore[misc]
    """Lets a model also be a `PyroModule`."""


class Model(ABC, metaclass=_ModelKind):
    """A population as two Pyro programs, both run inside `particles` and `agents` plates.

    Every random choice is a `pyro.sample` site, and all that must be remembered is returned in
    the state. A field that has a site's name holds that site's value. The boolean field `present`
    starts true; once a step makes it false, the agent's state is frozen. A model that leaves
    by chance names that site `leaves`, so that a filter can condition on staying.

    `name = pyro.nn.PyroSample(prior)`, in the class or in `__init__`, declares a parameter that
    all agents share. `self.name` is then `[particles, 1, ...]`, or `[1, 1, ...]` if it is fixed.

    A program may use a table with a row for each agent, such as a contact matrix. It is then always
    given its whole crowd, in the order of the ids. The time is `state.time` or, in `start`,
    `clock()`.
    """

    time_step: float = 1.0
    """The length of step that the model was made for. `step` must also accept nearby lengths."""

    forecast_stride: int = 1
    """How many of those steps a forecast may take as one, to save time."""

    attributes: tuple[str, ...] = ()
    """The scalar sites of `start` that describe an agent for its whole stay, and may be known."""

    approximated: tuple[str, ...] = ()
    """Discrete fields that a Kalman filter may approximate, where it would otherwise refuse."""

    together: str | None = None
    """The name of a known attribute, such as a household. Local SMC filters the agents who share
    its value as one block, and so keeps their dependence on each other. It need not be a site."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declare(cls)

    @abstractmethod
    def start(self, midway: bool) -> State:
        """Draw new agents: as they enter, or, if `midway`, as found at some point of their stay."""

    @abstractmethod
    def step(self, state: State, dt: float) -> State:
        """Move the population on from `state.time` by `dt`, in the unit of the readings' times.

        The fields of `state`, and of the result, are `[particles, agents, ...]`.
        """

    def is_over(self, state: State) -> bool:
        """Whether no further step would change anything."""
        return not state.present.any()

    def labels(self) -> dict[str, Sequence[str]]:
        """Names for the values of discrete sites and fields."""
        return {}

    def reported(self, cloud: Cloud, draws: State, known: Mapping[str, Tensor]) -> State:
        """The draws from a belief that ArviZ is to show. A model may add derived fields to them."""
        return draws


@dataclass(frozen=True)
class Reading:
    """What a sensor reported at one time: a row of `values` for each of `ids`."""

    time: float
    ids: Sequence[str]
    values: Tensor
    beside: Reading | None = None
    """What another source read at the same time, such as phones beside counts."""
    scores: Tensor | None = None
    """For detections, how sure the detector was of each row, on any scale, or NaN."""
    source: str | None = None
    """The name of its sensor, for a `Tracker` that has several."""

    @staticmethod
    def together(readings: Sequence[Reading]) -> Reading:
        """Several sources' readings of one time as one, each `beside` the one before."""
        first, *others = readings
        return replace(first, beside=Reading.together(others) if others else None)

    def parts(self) -> list[Reading]:
        """This reading and those beside it, each on its own."""
        return [replace(self, beside=None), *(self.beside.parts() if self.beside else ())]


@dataclass(frozen=True)
class Observation:
    """A reading laid out by slot: one for each agent, or for each of the sensor's channels."""

    values: Tensor
    """What was read, `[slots, ...]`, and zero where nothing was."""
    seen: Tensor
    """Whether each slot was read, `[slots]`."""
    overdue: Tensor
    """How late each agent's next reading is, `[slots]`; zero if none is expected yet."""
    overdue_before: Tensor
    """How late it was at the previous reading, `[slots]`."""
    beside: Observation | None = None
    """What a second sensor read of named agents at the same time, with a slot for each agent."""
    scores: Tensor | None = None
    """The detector's score for each slot, as in a `Reading`."""
    missing: Tensor | None = None
    """`[slots, ...]`: the values that are lacking in rows which were read. None if none is."""

    @property
    def complete(self) -> Tensor:
        """Whether each slot was read with no value missing, `[slots]`."""
        return self.seen if self.missing is None else self.seen & ~self.missing.flatten(1).any(1)

    @property
    def with_gaps(self) -> Tensor:
        """`values`, with NaN for the missing ones."""
        gaps = self.missing
        return self.values if gaps is None else self.values.masked_fill(gaps, torch.nan)

    @staticmethod
    def on_time(values: Tensor, seen: Tensor | bool) -> Observation:
        """An observation of `values`, `[slots, ...]`, in which nobody is overdue.

        `seen` says which slots were read: `[slots]`, or one truth value for all.
        """
        never = values.new_zeros(len(values))
        return Observation(values, torch.as_tensor(seen).expand(len(values)), never, never)

    def select(self, slots: Tensor) -> Observation:
        """The observation of these `slots` alone, in this order."""
        parts = self.values, self.seen, self.overdue, self.overdue_before
        values, seen, overdue, before = (part[slots] for part in parts)
        missing = None if self.missing is None else self.missing[slots]
        return Observation(values, seen, overdue, before, missing=missing)


class Sensor(ABC):
    """How readings arise from the state: a third Pyro program."""

    channels: Sequence[str] | None = None
    """The names of what is read, such as counters, or None if readings name agents. A sensor with
    channels runs in a `channels` plate, and its evidence belongs to no single agent."""

    measures: str | None = None
    """The vector field that is read directly, if there is one. Guides steer it to the reading."""

    noise: float = 0.0
    """The usual standard deviation of a reading about that field, per axis."""

    patience: int = 1
    """How many readings in a row must contradict an estimate before its agent counts as lost."""

    field_of_view: Callable[[Tensor], Tensor] | None = None
    """Whether it can see an agent at each value of that field, `[...]` for `[..., axes]`. None
    sees everywhere. Not being read is evidence only within the view."""

    offset_spread: float = 0.0
    """If above zero, all its readings are off by one unknown vector with this prior standard
    deviation per axis. That is learned from agents whom other sources read too, and so is the
    shape of a round normal error."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declare(cls)
        cls._take_priors()

    @classmethod
    def _take_priors(cls) -> None:
        """A filter learns the model's numbers, and not the sensor's."""
        for name in declared(cls):
            raise ModelError(
                f"declare '{name}' in the model's class, and give {cls.__name__} the model"
            )

    @abstractmethod
    def distribution(self, state: State) -> TorchDistribution:
        """The law of a reading, with batch shape `[particles, slots]`."""

    def observe(self, state: State, observation: Observation) -> None:
        """Condition the `state` on an `observation`: the site `reading`, for the slots seen."""
        with pyro.poutine.mask(mask=observation.seen):
            law = self.distribution(state)
            if observation.missing is not None:
                law = marginal(law, observation.missing)
            pyro.sample(READING, law, obs=observation.values)


def law_given(sensor: Sensor, totals: Tensor, time: float) -> TorchDistribution:
    """The law of the counts, where the true numbers are `totals`, `[rows, channels]`."""
    told = copy(sensor)
    vars(told)["census"] = lambda _: totals
    try:
        with blaming(sensor, "distribution"):
            return told.distribution(State(time=time)).expand(totals.shape)
    except ModelError as error:
        raise ModelError(
            f"the site '{READING}' must depend on the state through `census` alone, or else needs "
            f"JointSMC. Given only the numbers, {error}"
        ) from None
