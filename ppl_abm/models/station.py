"""Classic StationSim (Malleson 2020, Clay 2020, Suchak 2019). Time is in steps."""

from typing import Self

import pyro
import pyro.distributions as dist
import torch
from pydantic import NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor

from inference import Choice, State, TruncatedNormal, real
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.distributions import Anywhere
from ppl_abm.models.parameters import read_parameters
from ppl_abm.scene.schema import FloorPlan, Gate, Scene, SensorSettings, Settings, rectangle
from ppl_abm.space.gates import exit_table, short_of, short_of_twin
from ppl_abm.space.overtaking import Rules, overtake, overtake_twin


class StationParameters(Settings):
    """Malleson 2020, table 1."""

    mean_entry_time: PositiveFloat = 1.0
    speed_mean: PositiveFloat = 1.0
    speed_sd: PositiveFloat = 1.0
    speed_min: PositiveFloat = 0.2
    speed_steps: int = 3
    separation: PositiveFloat = 5.0
    max_sidestep: NonNegativeFloat = 1.0
    exit_radius: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _can_slow_down(self) -> Self:
        if self.speed_mean <= self.speed_min or self.speed_steps < 1:
            raise ValueError("speed_mean must exceed speed_min, and speed_steps be at least 1")
        return self


class Station(CrowdModel):
    """Agents cross from left to right. A fast one behind a slow one slows down or sidesteps."""

    name = "station"
    length_unit, counts_steps = "units", True
    attributes: tuple[str, ...] = ("entry", "exit", "speed", "entry_offset")
    behaviours = ("walking", "slowed", "sidestepping")
    parameters: StationParameters

    def __init__(self, scene: Scene | None = None, *, compiled: bool = True) -> None:
        super().__init__(scene, compiled=compiled)
        self.parameters = read_parameters(StationParameters, self)
        self.bounds = self.walled_bounds()
        any_exit = torch.ones(len(self.entrances), len(self.exits))
        self.exit_table = exit_table(self.scene.entrances, self.scene.exits, any_exit)

    @classmethod
    def default_scene(cls) -> Scene:
        entrances = [
            Gate(name=str(number), ends=((0, y - 1), (0, y + 1)), depth=0, role="entrance")
            for number, y in enumerate((50, 100, 150))
        ]
        exits = [
            Gate(name=str(number), ends=((400, y), (400, y)), depth=0, role="exit")
            for number, y in enumerate((200 / 3, 400 / 3), start=len(entrances))
        ]
        return Scene(
            model=cls.name,
            floor=FloorPlan(outline=rectangle(0, 0, 400, 200)),
            gates=entrances + exits,
            sensor=SensorSettings(noise=1.0),
        )

    def entry_steps(self, agents: int) -> Tensor:
        with pyro.plate("agents", agents):
            wait: Tensor = pyro.sample(
                "entry_time", dist.Exponential(real(1 / self.parameters.mean_entry_time))
            )
        return wait.floor().long() + 1

    def start(self, midway: bool) -> State:
        given = self.parameters
        entry = pyro.sample("entry", Choice(self.entrances.share))
        exit = pyro.sample("exit", Choice(self.exit_table[entry]))
        speed = pyro.sample(
            "speed", TruncatedNormal(given.speed_mean, given.speed_sd, given.speed_min)
        )
        if midway:
            position = pyro.sample("position", Anywhere(self.bounds))
        else:
            offset = pyro.sample("entry_offset", dist.Uniform(real(-1), real(1)))
            position = self.entrances.point(entry, offset)
        zero = torch.tensor(0)
        return State(position=position, exit=exit, speed=speed, behaviour=zero, collisions=zero)

    def step(self, state: State, dt: float) -> State:
        given = self.parameters
        sidestep = pyro.sample("sidestep", Choice(real([1, 1, 1]) / 3))  # down, level or up
        shift = (sidestep - 1) * state.speed.clamp(max=given.max_sidestep) * dt
        slowdown = (given.speed_mean - given.speed_min) / given.speed_steps
        rules = Rules(*self.bounds, given.separation, given.speed_min * dt, slowdown * dt)
        target = self.exit_point(state)
        move, short = (overtake, short_of) if self.compiled else (overtake_twin, short_of_twin)
        position, blocked, stuck = move(
            state.position, target, state.speed * dt, shift, state.present, rules
        )
        return state.replace(
            position=position,
            behaviour=blocked.clamp(max=1) + stuck,
            collisions=state.collisions + blocked,
            present=short(position, target, given.exit_radius),
        )
