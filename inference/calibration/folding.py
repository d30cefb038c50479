"""A problem in which each agent has a copy for each of a bank of values.

To a local filter the copies are just more agents. Only around each run of a program are they
folded into the particle axis, so Pyro's fixed cost is paid once for the whole bank.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import torch
from pyro import poutine
from pyro.distributions.torch_distribution import TorchDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import get_plates
from torch import Tensor

from inference.contract import Model, Observation, Sensor
from inference.errors import blaming
from inference.method import Problem
from inference.shared import Values, holding
from inference.state import State
from inference.tracing import program
from inference.tracing.handlers import Site, is_random
from inference.tracing.regrouped import Grouping, regroup
from inference.wrapping import Wrapper, rename


def folded(problem: Problem, values: Values, agents: int) -> Problem:
    """Slot `copy * agents + agent` follows that agent under `values[name][copy]`."""
    copies = len(next(iter(values.values())))
    model, sensor = _Model(problem.model, values, copies), _Sensor(problem, values, copies, agents)
    return replace(problem, model=model, sensor=sensor, copies=copies)


def sensor_noise(problem: Problem, values: Values) -> Tensor | float:
    """`[copies]` if the values decide it, and otherwise the sensor's own figure."""
    copies, sensor = len(next(iter(values.values()))), problem.sensor
    one = problem.structure.trial.map(lambda v: v[:1].expand(copies, *v.shape[1:]))
    with holding(values) as read, poutine.block():
        law = sensor.distribution(one)
    with suppress(NotImplementedError):
        if read & values.keys():
            noise: Tensor = law.variance.reshape(copies, -1).mean(1).sqrt()
            return torch.where(noise.isfinite(), noise, sensor.noise)
    return sensor.noise


def repeated(observation: Observation, copies: int) -> Observation:
    """The same reading of every copy."""
    return observation.select(torch.arange(len(observation.seen)).repeat(copies))


class _Fold(Messenger):
    """Handlers further out see each site in the filter's layout, and the program in its own."""

    def __init__(self, grouping: Grouping) -> None:
        super().__init__()
        self.grouping = grouping

    def _pyro_sample(self, site: Site) -> None:
        if not is_random(site):
            site["stop"] = True
            return
        site["fn"] = regroup(site["fn"], self.grouping)
        for part, axes in (("value", site["fn"].event_dim), ("mask", 0), ("scale", 0)):
            if isinstance(site[part], Tensor):
                site[part] = self.grouping.for_filter(site[part], axes)

    def _pyro_post_sample(self, site: Site) -> None:
        if is_random(site):
            site["value"] = self.grouping.for_program(site["value"], site["fn"].event_dim)


@contextmanager
def _running(values: Values, grouping: Grouping) -> Iterator[set[str]]:
    rows = {name: v.repeat(grouping.rows, *[1] * (v.dim() - 1)) for name, v in values.items()}
    with holding(rows) as read, _Fold(grouping):
        yield read


def _for_program(state: State, copies: int) -> tuple[State, Grouping]:
    grouping = Grouping(state.shape[0], copies, state.shape[1] // copies)
    return state.map(lambda v: v.reshape(*grouping.program_shape, *v.shape[2:])), grouping


def _for_filter(state: State, grouping: Grouping) -> State:
    return state.map(lambda v: v.reshape(*grouping.filter_shape, *v.shape[2:]))


class _Model(Wrapper):
    def __init__(self, model: Model, values: Values, copies: int) -> None:
        super().__init__(model)
        self.values, self.copies = values, copies

    def start(self, midway: bool) -> State:
        sizes = {plate.name: plate.size for plate in get_plates()}
        grouping = Grouping(sizes["particles"], self.copies, sizes["agents"] // self.copies)
        with _running(self.values, grouping):
            return _for_filter(program.start(self.model, grouping.program_shape, midway), grouping)

    def step(self, state: State, dt: float) -> State:
        state, grouping = _for_program(state, self.copies)
        with _running(self.values, grouping), blaming(self.model, "step", state.time):
            moved = self.model.step(state, dt)
        return _for_filter(program.conform(moved, state.shape, self.model, "step"), grouping)

    def is_over(self, state: State) -> bool:
        state, grouping = _for_program(state, self.copies)
        with _running(self.values, grouping):
            return self.model.is_over(state)


class _Sensor(Sensor):
    def __init__(self, problem: Problem, values: Values, copies: int, agents: int) -> None:
        self.problem, self.sensor = problem, (sensor := problem.sensor)
        self.values, self.copies, self.agents = values, copies, agents
        self.measures, self.noise, self.patience = sensor.measures, sensor.noise, sensor.patience
        self.channels = None if sensor.channels is None else [*sensor.channels] * copies
        rename(self, sensor)

    def _grouped(self, state: State) -> tuple[State, Grouping]:
        """The program's state, and how the slots of its reading are grouped."""
        state, grouping = _for_program(state, self.copies)
        channels = self.sensor.channels
        return state, grouping if channels is None else grouping._replace(agents=len(channels))

    @cached_property
    def slot_noise(self) -> Tensor | float:
        """For guides: `[slots]`, if the noise is among the values."""
        noise = sensor_noise(self.problem, self.values)
        return noise.repeat_interleave(self.agents) if isinstance(noise, Tensor) else noise

    def distribution(self, state: State) -> TorchDistribution:
        state, grouping = self._grouped(state)
        with _running(self.values, grouping), blaming(self.sensor, "distribution"):
            law: TorchDistribution = regroup(self.sensor.distribution(state), grouping)
        return law

    def observe(self, state: State, observation: Observation) -> None:
        state, grouping = self._grouped(state)
        with _running(self.values, grouping), blaming(self.sensor, "observe"):
            self.sensor.observe(state, observation.select(torch.arange(grouping.agents)))
