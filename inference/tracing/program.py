"""Run a model and a sensor inside their plates. Each function here is a Pyro program."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.poutine.runtime import get_plates
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor

from inference.contract import READING, Model, Observation, Sensor
from inference.errors import ModelError, NoClockError, blaming
from inference.runtime import Precision, for_pyro
from inference.shared import (
    ancestral,
    bare,
    carried,
    carry,
    holding,
    switched,
    switching,
)
from inference.state import State

_CLOCK: ContextVar[float | None] = ContextVar("clock", default=None)


def clock() -> float:
    """In `start`: the time at which the agents enter, or are first seen."""
    if (time := _CLOCK.get()) is None:
        raise NoClockError("`start` reads the clock, but its agents are drawn here for no one time")
    return time


@contextmanager
def starting_at(time: float | None) -> Iterator[None]:
    """Set the `clock` for any `start` that runs in the block."""
    token = _CLOCK.set(time)
    try:
        yield
    finally:
        _CLOCK.reset(token)


@contextmanager
def plates(particles: int, slots: int, name: str = "agents") -> Iterator[None]:
    with _plate("particles", particles, -2), _plate(name, slots, -1):
        yield


class _Plate(pyro.plate):
    """It also lets a site draw from one of torch's own distributions."""

    def _process_message(self, msg: Any) -> None:
        msg["fn"] = for_pyro(msg["fn"])
        if self.dim == -2:
            super()._process_message(msg)
        else:  # the plate of particles comes next, and expands the law along both
            SubsampleMessenger._process_message(self, msg)


@lru_cache(maxsize=256)
def _plate(name: str, size: int, dim: int) -> pyro.plate:
    """Making a plate costs as much as a site does, and one can be entered again and again."""
    with poutine.block():
        return _Plate(name, size, dim=dim)


def run_start(model: Model, shape: tuple[int, int], midway: bool = False) -> State:
    """Draw `shape = (particles, agents)` new agents."""
    with plates(*shape):
        return start(model, shape, midway)


def run_step(model: Model, state: State, dt: float) -> State:
    """Step a `state`, `[particles, agents, ...]`, by `dt` inside the plates. The step uses any
    shared values that the state carries."""
    if values := carried(state):
        with holding(values := switched(model, values, dt)):
            return carry(run_step(model, bare(state), dt), values)
    with plates(*state.shape):
        return step(model, state, dt)


def run_sensor(sensor: Sensor, state: State, observation: Observation) -> None:
    name = "agents" if sensor.channels is None else "channels"
    with plates(state.shape[0], len(observation.seen), name), blaming(sensor, "observe"):
        sensor.observe(state, observation)


def unroll(
    model: Model, agents: int, steps: int, particles: int = 1, sensor: Sensor | None = None
) -> list[State]:
    """A whole walk as one program, for Pyro's handlers. Step 3's site `x` is named `3/x`.

    All agents enter together. A sensor adds a `reading` site to each step, with a value for each
    agent, or for each of its channels. A shared parameter is a site of its own name.
    """
    if outer := get_plates():
        raise ModelError(
            f"`unroll` cannot run inside the plate '{outer[0].name}', since a model has one axis "
            "of particles; give it `particles`, or give `Predictive` parallel=False"
        )
    crowd = slots = _Plate("agents", agents, dim=-1)
    if sensor is not None and sensor.channels is not None:
        slots = _Plate("channels", len(sensor.channels), dim=-1)
    for name in switching(model):
        raise ModelError(f"`unroll` cannot write out '{name}', which switches; fix it")
    with pyro.plate("particles", particles, dim=-2), Precision(), ExitStack() as stack:
        stack.enter_context(holding(ancestral(model, pyro.sample)))
        with crowd, starting_at(0.0):
            states = [start(model, (particles, agents), midway=False)]
        for number in range(1, steps + 1):
            with scope(prefix=str(number)):
                with crowd:
                    states.append(step(model, states[-1], model.time_step))
                if sensor is not None:
                    with slots:
                        pyro.sample(READING, sensor.distribution(states[-1]))
    return states


def split_time(span: float, time_step: float) -> tuple[int, float]:
    """The number and length of the equal steps, nearest to `time_step`, that cover `span`."""
    if span <= 0:
        return 0, time_step
    steps = max(1, round(span / time_step))
    dt = span / steps
    # Rounding in the times must not make a filter's steps differ from a simulation's.
    return steps, time_step if abs(dt / time_step - 1) < 1e-9 else dt


def start(model: Model, shape: tuple[int, int], midway: bool) -> State:
    """`model.start`, checked; the caller provides the plates."""
    with blaming(model, "start"):
        state = model.start(midway)
    state = conform(state, shape, model, "start")
    if "present" not in state:
        state = state.replace(present=torch.ones(shape, dtype=torch.bool))
    return state.at(_CLOCK.get() or state.time)


def step(model: Model, state: State, dt: float) -> State:
    """`model.step`, checked, with those who had left kept as they were."""
    with blaming(model, "step", state.time):
        moved = model.step(state, dt)
    moved = conform(moved, state.shape, model, "step")
    if different := set(moved) ^ set(state):
        raise ModelError(
            f"{type(model).__name__}.step must return the fields that it was given, "
            f"but adds or drops: {', '.join(sorted(different))}"
        )
    return state.replace_where_present(**moved).at(state.time + dt)


def conform(state: object, shape: tuple[int, int], model: Model, method: str) -> State:
    """Spread constants over the population, and hold real fields in double precision."""
    where = f"{type(model).__name__}.{method}"
    if not isinstance(state, State):
        raise ModelError(f"{where} must return a State, not {type(state).__name__}")
    fields = {}
    for name, value in state.items():
        if not isinstance(value, Tensor):
            raise ModelError(f"{where}: field '{name}' is a {type(value).__name__}, not a tensor")
        if value.dim() == 0:
            value = value.expand(shape).clone()
        if value.shape[:2] != shape:
            raise ModelError(
                f"{where}: field '{name}' has shape {list(value.shape)}, "
                f"which must start with [particles, agents] = {list(shape)}"
            ) from RuntimeError()  # as when a table does not fit the crowd
        fields[name] = value.double() if value.is_floating_point() else value
    return State(time=state.time, **fields)
