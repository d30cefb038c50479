"""Run a model under Pyro's own `SMCFilter`, for a population that enters together and stays."""

from collections.abc import MutableMapping

import pyro
from pyro.infer import SMCFilter
from torch import Tensor

from inference.contract import Model, Observation, Sensor
from inference.state import State
from inference.tracing import program


def pyro_smc_filter(model: Model, sensor: Sensor, agents: int, particles: int) -> SMCFilter:
    """A bootstrap filter. Call `.init()`, then `.step(time, observation)` for each model step,
    where `time` is the step's start and `observation` is None if nothing was read at its end."""
    shape = (particles, agents)
    return SMCFilter(
        _Program(model, shape, sensor), _Program(model, shape, None), particles, max_plate_nesting=1
    )


class _Program:
    """The model as `SMCFilter` wants it. Without a sensor it is the guide, which only reads."""

    def __init__(self, model: Model, shape: tuple[int, int], sensor: Sensor | None) -> None:
        self.model, self.shape, self.sensor = model, shape, sensor

    def init(self, fields: MutableMapping[str, Tensor]) -> None:
        with pyro.plate("agents", self.shape[1], dim=-1):
            state = program.start(self.model, self.shape, midway=False)
        if self.sensor is not None:
            fields.update(state)

    def step(
        self, fields: MutableMapping[str, Tensor], time: float, observation: Observation | None
    ) -> None:
        with pyro.plate("agents", self.shape[1], dim=-1):
            state = program.step(self.model, State(time=time, **fields), self.model.time_step)
        if self.sensor is not None:
            fields.update(state)
            if observation is not None:
                with pyro.plate("slots", len(observation.seen), dim=-1):
                    self.sensor.observe(state, observation)
