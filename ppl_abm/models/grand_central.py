"""StationSim for Grand Central Terminal (Clay 2021), in metres and seconds."""

import pyro
import pyro.distributions as dist
import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from inference import Chance, Choice, Gaussian, State, TruncatedNormal, real
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.distributions import Anywhere, FirstSight
from ppl_abm.models.parameters import read_parameters
from ppl_abm.scene.schema import FloorPlan, Gate, Point, Scene, Settings, rectangle
from ppl_abm.space.gates import exit_table, short_of, short_of_twin
from ppl_abm.space.hard_discs import Arena, move_discs, move_discs_twin

# The authors' plan is in pixels.
PIXEL = 1 / 14
WIDTH, HEIGHT = 740, 700
GATE_CENTRES_AND_WIDTHS = (
    (0, 275, 250),
    (125, 700, 250),
    (577.5, 700, 245),
    (740, 655, 90),
    (740, 475, 150),
    (740, 265, 150),
    (740, 65, 120),
    (647.5, 0, 185),
    (462.5, 0, 185),
    (277.5, 0, 185),
    (92.5, 0, 185),
)
FOUND_INSIDE = 0.1  # the share of first sightings that are not at a gate


class GrandCentralParameters(Settings):
    time_step: PositiveFloat = 0.04
    steps_between_entries: NonNegativeFloat = 15.6
    speed_mean: PositiveFloat = 1.6
    speed_sd: PositiveFloat = 0.6
    speed_min: PositiveFloat = 0.05
    radius: PositiveFloat = 0.5
    exit_radius: PositiveFloat = 2.0
    obstacle_centre: Point = (370 * PIXEL, 275 * PIXEL)
    obstacle_radius: NonNegativeFloat = 4.0


class GrandCentral(CrowdModel):
    """Hard discs walk straight to a point in a gate on another wall, and sidestep when blocked."""

    name = "grand-central"
    attributes: tuple[str, ...] = ("entry", "exit", "speed", "entry_offset", "exit_offset")
    behaviours = ("walking", "sidestepping", "standing")
    parameters: GrandCentralParameters

    def __init__(self, scene: Scene | None = None, *, compiled: bool = True) -> None:
        super().__init__(scene, compiled=compiled)
        self.parameters = given = read_parameters(GrandCentralParameters, self)
        bounds, radius = self.walled_bounds(), given.radius
        self.low, self.high = real(bounds[:2]) + radius, real(bounds[2:]) - radius
        (left, bottom), (right, top) = self.low.tolist(), self.high.tolist()
        clearance = given.obstacle_radius + radius
        self.arena = Arena(left, bottom, right, top, *given.obstacle_centre, clearance, 2 * radius)
        self.first_sight = FirstSight(self.entrances, Anywhere(bounds), FOUND_INSIDE)
        entry_wall, exit_wall = (
            (gates.centre.repeat(1, 2) - real(bounds)).abs().argmin(-1)
            for gates in (self.entrances, self.exits)
        )
        other_wall = entry_wall.unsqueeze(-1) != exit_wall
        self.exit_table = exit_table(self.scene.entrances, self.scene.exits, other_wall)

    @classmethod
    def default_scene(cls) -> Scene:
        gates = []
        for number, (x, y, width) in enumerate(GATE_CENTRES_AND_WIDTHS):
            dx, dy = (0, width / 2) if x in (0, WIDTH) else (width / 2, 0)
            ends = ((x - dx) * PIXEL, (y - dy) * PIXEL), ((x + dx) * PIXEL, (y + dy) * PIXEL)
            gates.append(Gate(name=str(number), ends=ends, depth=1.0))
        floor = FloorPlan(outline=rectangle(0, 0, WIDTH * PIXEL, HEIGHT * PIXEL))
        return Scene(model=cls.name, floor=floor, gates=gates)

    def entry_steps(self, agents: int) -> Tensor:
        turns = torch.arange(agents, dtype=torch.float64)
        return (turns * self.parameters.steps_between_entries).round().long()

    def start(self, midway: bool) -> State:
        given, along_gate = self.parameters, dist.Uniform(real(-1), real(1))
        if midway:
            position = pyro.sample("position", self.first_sight)
            entry = pyro.sample("entry", Choice(self.first_sight.entry_probabilities(position)))
        else:
            entry = pyro.sample("entry", Choice(self.entrances.share))
            offset = pyro.sample("entry_offset", along_gate)
            position = self._within_walls(self.entrances.point(entry, offset))
        return State(
            position=position,
            exit=pyro.sample("exit", Choice(self.exit_table[entry])),
            exit_offset=pyro.sample("exit_offset", along_gate),
            speed=pyro.sample(
                "speed", TruncatedNormal(given.speed_mean, given.speed_sd, given.speed_min)
            ),
            behaviour=torch.tensor(0),
        )

    def step(self, state: State, dt: float) -> State:
        radius = self.parameters.radius
        to_the_left = pyro.sample("sidestep", Chance(0.5))
        length = pyro.sample("sidestep_length", Gaussian(real([radius]), radius))  # equation 16
        sidestep = length.squeeze(-1) * (2 * to_the_left - 1)
        target = self.exit_point(state)
        move, short = (move_discs, short_of) if self.compiled else (move_discs_twin, short_of_twin)
        position, behaviour = move(
            state.position, target, state.speed * dt, sidestep, state.present, self.arena
        )
        present = short(position, target, self.parameters.exit_radius)
        return state.replace(position=position, behaviour=behaviour, present=present)

    def exit_point(self, state: State) -> Tensor:
        return self.exits.point(state.exit, state.exit_offset)

    def _within_walls(self, position: Tensor) -> Tensor:
        return position.clamp(self.low, self.high)
