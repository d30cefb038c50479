"""Our model of real people: they follow routes, avoid each other, queue, wait and change plans.

Each decision is a method with one site, so that a variant overrides only what it changes.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from inference import Chance, Choice, Cloud, Gaussian, Known, ModelError, State, Sticky, real
from ppl_abm.errors import InputError
from ppl_abm.files.users_code import fill_in
from ppl_abm.models.concourse import queues
from ppl_abm.models.concourse.behaviours import (
    Switch,
    SwitchRates,
    of_each,
    relaxation,
    with_learned,
)
from ppl_abm.models.concourse.defaults import (
    ConcourseParameters,
    example_hall,
    first_day,
    for_detections,
)
from ppl_abm.models.concourse.exit_choice import (
    Rethink,
    exits_ahead,
    fitted_network,
)
from ppl_abm.models.concourse.final_exits import (
    LATER_BIAS,
    final_exits,
    keeping_table,
    later_choice,
    point_in_likeliest,
    walk_rows,
)
from ppl_abm.models.crowd import CrowdModel, Departure, LingeringLaw
from ppl_abm.models.distributions import Anywhere, FirstSight
from ppl_abm.models.learned_routes import LearnedRoutes
from ppl_abm.models.parameters import read_parameters
from ppl_abm.scene.schema import Scene
from ppl_abm.space import crowding, streams
from ppl_abm.space.avoidance import avoidance, avoidance_twin
from ppl_abm.space.gates import exit_table
from ppl_abm.space.routes import Routes

ANY_EXIT = 1e-3  # the share who ignore the entry-to-exit table, so that no pair is impossible
OPEN_FLOOR = (0.0, 0.0, 50.0, 50.0)  # assumed only to give first sightings a density
LINGERING_PULL = 0.5  # a behaviour with less is lingering
IN_A_PASSAGE = 0.1  # of the lingering in a room
SHOVE = 1.0  # metres a second: the fastest that bodies push each other apart
VIDEO_STEP = 0.3  # seconds, up to which `agility` counts in full; at twice this, not at all
DOORWAY_ROOM = 0.45  # metres from everyone else that a newcomer needs


class Concourse(CrowdModel):
    """People who follow routes, avoid each other, queue, wait and change their plans.

    A state has `position` in metres and `velocity` in metres a second, `[particles, agents, 2]`,
    and `speed`, `exit` and `behaviour`, `[particles, agents]`. Every `dt` is in seconds.
    """

    name = "concourse"
    attributes: tuple[str, ...] = ("entry", "exit", "speed")
    reading_interval = 1
    parameters: ConcourseParameters

    def __init__(self, scene: Scene | None = None, *, compiled: bool = True) -> None:
        super().__init__(scene, compiled=compiled)
        self.parameters = given = read_parameters(ConcourseParameters, self)
        fill_in(self, forecast_stride=1 if self.scene.floor else 2)  # long steps would cut corners
        self.routes = Routes(self.scene, compiled)
        if given.learn_routes and not self.scene.gates:
            self.learned_routes = LearnedRoutes(self.scene.routes)

        if self.behaviours and list(self.behaviours) != list(given.behaviours):
            listed = f"the scene's [parameters.behaviours], which are {', '.join(given.behaviours)}"
            raise ModelError(f"{type(self).__name__}.behaviours must be {listed}")
        self.behaviours, kinds = list(given.behaviours), given.behaviours.values()
        self.pull = real([kind.pull for kind in kinds])
        self.memory = real([kind.memory for kind in kinds])
        self.rethinking = real([kind.rethinking for kind in kinds])
        self.spread = real([kind.spread for kind in kinds])
        self.share = real([kind.share for kind in kinds])
        self.lingers = (self.pull < LINGERING_PULL).double()
        self.rates_into = real([[k.rates.get(to, 0.0) for k in kinds] for to in self.behaviours])

        self.anywhere = Anywhere(self._extent())
        self.first_sight = FirstSight(self.entrances, self.anywhere, given.found_inside)
        self.exit_table = self.exit_shares = real([1.0])
        if self.scene.gates:
            elsewhere = [[out != into for out in self.exits.names] for into in self.entrances.names]
            table = exit_table(self.scene.entrances, self.scene.exits, real(elsewhere))
            self.exit_table = (1 - ANY_EXIT) * table + ANY_EXIT / len(self.exits)
            self.exit_shares = self.entrances.share @ self.exit_table
            self.alternatives = queues.alternatives(self.entrances, self.exits, self.exit_table)
        self.exit_widths = queues.widths(self.exits)
        self.exit_network = fitted_network(self.scene)

    @classmethod
    def default_scene(cls) -> Scene:
        return first_day()

    @classmethod
    def completed(cls, scene: Scene | None) -> Scene:
        """Fill in defaults. A scene with its own behaviours learns no routes unless it says so."""
        if scene and not scene.gates and "behaviours" in scene.parameters:
            parameters = {"learn_routes": False} | scene.parameters
            scene = scene.model_copy(update={"parameters": parameters})
        return super().completed(scene)

    @classmethod
    def example_scene(cls) -> Scene:
        return example_hall()

    @classmethod
    def scene_for_detections(cls, scene: Scene) -> Scene:
        return for_detections(scene)

    def usual_settings(self) -> dict[str, Any]:
        """Its filters are large, so few `values` run at once."""
        return super().usual_settings() | {"values": 64}

    def require_arrivals(self) -> None:
        if not self.scene.gates:
            raise InputError("counts on a floor need a scene with gates, where people come and go")

    def entry_steps(self, agents: int) -> Tensor:
        with pyro.plate("agents", agents):
            rate = real(self.parameters.arrival_rate)
            gaps: Tensor = pyro.sample("arrival_gap", dist.Exponential(rate))
        return (gaps.cumsum(0) / self.time_step).long()

    def admits(self, inside: State, due: State) -> Tensor:
        if not self.parameters.body_width:
            return super().admits(inside, due)
        admitted = crowding.admitted if self.compiled else crowding.admitted_twin
        return admitted(inside.position[0, inside.present[0]], due.position[0], DOORWAY_ROOM)

    def start(self, midway: bool) -> State:
        given = self.parameters
        entry, position = self.place(midway)
        exit = pyro.sample(
            "exit", Choice(self.exit_table.reshape(-1, len(self.exit_shares))[entry])
        )
        routes, median = self.learned_routes, real(given.speed_median)
        earlier = routes.newcomers if routes and given.learn_arrivals else None
        pace = earlier.log_pace(median) if earlier else median.log()
        speed = pyro.sample("speed", dist.LogNormal(pace, real(given.speed_spread)))
        behaviour = pyro.sample("behaviour", Choice(self._first_behaviour(position)))
        flow, _ = self.routes.toward(exit, position)
        pull = of_each(self.by_behaviour("pull"), behaviour)
        wish = flow * (pull * speed).unsqueeze(-1)
        spread = of_each(self.by_behaviour("spread"), behaviour)
        if earlier:
            mean, deviation = earlier.velocity(position, median)
            wish, spread = pull.unsqueeze(-1) * mean, spread.maximum(pull * deviation)
        elif routes:  # they are under way, in any direction
            spread = spread.maximum(pull * given.speed_median / 2**0.5)
        velocity = pyro.sample("velocity", Gaussian(wish, spread))
        return State(
            position=position, velocity=velocity, exit=exit, speed=speed, behaviour=behaviour
        )

    def step(self, state: State, dt: float) -> State:
        state = state.replace(exit=self.exit(state, dt), behaviour=self.behaviour(state, dt))
        flow, to_gate = self.routes.toward(state.exit, state.position)
        flow = self.learned_routes.flow(state) if self.learned_routes else flow
        stays = self.leaves(state, to_gate, dt) == 0
        position = self.position(state, self.desired_velocity(state, flow), dt)
        velocity = (position - state.position) / dt
        state = state.replace(position=position, velocity=velocity, present=stays & state.present)
        return state.replace(position=self.make_room(state, dt))

    def place(self, midway: bool) -> tuple[Tensor, Tensor]:
        """Draw a new person's entrance and position."""
        if not self.scene.gates:
            return pyro.sample("entry", Chance(0.0)), pyro.sample("position", self.anywhere)
        if midway:
            position = pyro.sample("position", self.first_sight)
            likely = self.first_sight.entry_probabilities(position)
            return pyro.sample("entry", Choice(likely)), position
        entry = pyro.sample("entry", Choice(self.entrances.share))
        along = pyro.sample("entry_offset", dist.Uniform(real(-1), real(1)))
        across = pyro.sample("entry_depth", dist.Normal(real(0), real(1)))
        inward = self.entrances.across[entry] * (self.entrances.depth[entry] * across).unsqueeze(-1)
        return entry, self.floor.bring_inside(self.entrances.point(entry, along) + inward)

    def exit(self, state: State, dt: float) -> Tensor:
        """Draw each person's exit after `dt`. Those off route or queueing may choose again."""
        if not self.scene.gates:
            return state.exit
        chance = of_each(-torch.expm1(-self.by_behaviour("rethinking") * dt), state.behaviour)
        law = Rethink(state, chance, len(self.exits), self.choice, partial(self.turns, state, dt))
        exit: Tensor = pyro.sample("exit", law)
        return exit

    def turns(self, state: State, dt: float) -> Tensor | None:
        """The chance of leaving a queue for each exit, `[particles, agents, exits]`, or None."""
        capacity = self.parameters.gate_capacity * self.exit_widths
        if len(self.exits) == 1 or not queues.anyone_queues(state, capacity):
            return None
        turning = queues.turning if self.compiled else queues.turning_twin
        distances, rate = self.routes.distances(state.position), self.parameters.diverting * dt
        return turning(state, distances, capacity, rate, self.alternatives)

    def choice(self, position: Tensor, velocity: Tensor) -> Tensor:
        """The chance of each exit in a new choice: from the fitted network, or else by heading."""
        if self.exit_network is not None:
            return self.exit_network.forward(position, velocity)
        heading = velocity * real(self.parameters.heading_bias).unsqueeze(-1)
        return exits_ahead(position, heading, self.exit_shares, self.exits.centre)

    def behaviour(self, state: State, dt: float) -> Tensor:
        """Draw each person's behaviour after `dt` seconds, `[particles, agents]`."""
        behaviour: Tensor = pyro.sample("behaviour", Switch(self.switch_rates(state), dt))
        return behaviour

    def switch_rates(self, state: State) -> SwitchRates:
        """Each person's rates a second of switching to the other behaviours."""
        kinds, lingering = self.parameters.behaviours.values(), self.lingering(state.position)
        usual = []
        for to, into, lingers in zip(self.behaviours, self.rates_into, self.lingers, strict=True):
            into = with_learned(into, [kind.rates.get(to) for kind in kinds])
            rate = of_each(into, state.behaviour)
            usual.append(rate * lingering if lingers else rate)
        rates = SwitchRates(self.behaviours, state.behaviour, usual)
        if self.scene.fields is None or "waiting" not in self.behaviours:
            return rates
        return rates.boost("waiting", by=self.routes.waiting(state.position))

    def lingering(self, position: Tensor) -> Tensor:
        """How many times as readily as its behaviours say someone starts to linger at each place.
        They seldom do in a passage, unless a fitted scene has its own map of that."""
        usual = real(self.parameters.lingering)
        if self.scene.fields or not self.scene.floor:
            return usual
        return usual * IN_A_PASSAGE ** (1 - self.floor.in_a_room(position))

    def lingering_law(self, cloud: Cloud) -> LingeringLaw | None:
        """None for a variant with its own way of switching, which may override this too."""
        kind, count, lingers = type(self), len(self.behaviours), self.lingers
        if (kind.behaviour, kind.switch_rates) != (Concourse.behaviour, Concourse.switch_rates):
            return None
        chances, position = cloud.probabilities("behaviour", count), cloud.mean("position")
        each = torch.arange(count).unsqueeze(1).expand(-1, len(chances))
        state = State(position=position.expand(count, -1, -1), behaviour=each, present=each >= 0)
        rates = torch.stack(list(self.switch_rates(state).rates), -1)
        weights, sides = chances.T + 1e-9, torch.stack([1 - lingers, lingers])
        crossing = (rates * (lingers.unsqueeze(1) != lingers).unsqueeze(1)).sum(-1)
        starts, stops = (sides @ (weights * crossing) / (sides @ weights)).nan_to_num()
        first = (self._first_behaviour(state.position[:1]) @ lingers).expand(1, len(chances))[0]
        return LingeringLaw(lingers, first, starts, stops)

    def doubts(self) -> dict[str, float]:
        return dict.fromkeys(("time_gap", "gate_capacity"), self.parameters.capacity_doubt)

    def _first_behaviour(self, position: Tensor) -> Tensor:
        share = self.by_behaviour("share")
        share = share[:, None] if share.dim() > 1 else share
        share = share * self.lingering(position).unsqueeze(-1) ** self.lingers
        return share / share.sum(-1, True)

    def leaves(self, state: State, to_gate: Tensor, dt: float) -> Tensor:
        """Draw who leaves: near their gate as fast as its width allows, and seldom elsewhere."""
        given = self.parameters
        vanishing = real(given.vanishing_rate)
        if self.learned_routes:
            vanishing = self.learned_routes.leaving_rate(state, vanishing)
        chance = -torch.expm1(vanishing * -dt)
        if self.scene.gates:
            leaving = queues.leaving if self.compiled else queues.leaving_twin
            rate, places = given.leaving_rate * dt, given.gate_capacity * dt * self.exit_widths
            chance = leaving(state, to_gate, rate, given.leaving_reach, places).lerp(
                real(1), chance
            )
        leaves: Tensor = pyro.sample("leaves", Chance(chance))
        return leaves

    def desired_velocity(self, state: State, flow: Tensor) -> Tensor:
        """The velocity that each person wants, `[particles, agents, 2]`, in metres a second.

        It follows the route's `flow`, of the same shape, and steers clear of neighbours.
        """
        pull = of_each(self.by_behaviour("pull"), state.behaviour)
        wish, strength = flow * (pull * state.speed).unsqueeze(-1), real(self.parameters.avoidance)
        if not strength.any():
            return wish
        avoid = avoidance if self.compiled else avoidance_twin
        push = avoid(state.position, state.velocity, state.present)
        return torch.addcmul(wish, push, strength.unsqueeze(-1))

    def position(self, state: State, desired_velocity: Tensor, dt: float) -> Tensor:
        """Draw each position after `dt`. Velocity relaxes towards the desired one, with noise.

        In a dense crowd the stream sets more of that velocity, and people keep to it more closely.
        """
        given, (target, crowded) = self.parameters, self.within_crowd(state, desired_velocity)
        memory, spread = (
            of_each(self.by_behaviour(n), state.behaviour) for n in ("memory", "spread")
        )
        if dt < 2 * VIDEO_STEP:
            freer = given.agility ** min(2 - dt / VIDEO_STEP, 1)
            memory, spread = memory * freer, spread * freer
        fading = memory.reciprocal().lerp(real(1 / given.crowd_memory), crowded)
        kept, noise = relaxation(
            fading.reciprocal(), spread.lerp(real(given.crowd_spread), crowded), dt
        )
        velocity = torch.lerp(target, state.velocity, kept.unsqueeze(-1))
        expected = torch.add(state.position, velocity, alpha=dt)
        aimed_at = pyro.sample("position", Gaussian(expected, noise * dt))
        return self.floor.stop_at_walls(state.position, aimed_at)

    def crowd_ahead(self, state: State, desired_velocity: Tensor) -> crowding.CrowdAhead:
        """The crowd that each person sees ahead. Its density allows for walls."""
        heading = streams.heading_of(desired_velocity)
        look = crowding.crowd_ahead if self.compiled else crowding.crowd_ahead_twin
        ahead = look(state.position, state.velocity, heading, state.present)
        if self.scene.floor is None:
            return ahead
        openness = self.floor.openness(torch.add(state.position, heading, alpha=crowding.AHEAD))
        return ahead._replace(density=ahead.density / openness, company=ahead.company / openness)

    def within_crowd(self, state: State, wish: Tensor) -> tuple[Tensor, Tensor]:
        """The wished velocity, changed to follow the stream, keep a time gap and edge towards room.
        Also how far each person moves as part of a crowd, from 0 to 1."""
        given, in_a_room = self.parameters, wish.new_zeros(state.shape)
        manners = streams.Manners(*(getattr(given, name) for name in streams.Manners._fields))
        if self.scene.floor:
            in_a_room = self.floor.in_a_room(state.position)
        else:  # what looks like room may be a wall
            manners = manners._replace(following=given.following_with_no_plan, sidestepping=0.0)
        follow = streams.follow_stream if self.compiled else streams.follow_stream_twin
        return follow(wish, self.crowd_ahead(state, wish), in_a_room, manners)

    def make_room(self, state: State, dt: float) -> Tensor:
        """Positions after those who overlap have pushed each other apart."""
        part = crowding.make_room if self.compiled else crowding.make_room_twin
        shift = part(state.position, state.present, self.parameters.body_width)
        shoved = state.position + shift.clamp(-SHOVE * dt, SHOVE * dt)
        return self.floor.stop_at_walls(state.position, shoved)

    def by_behaviour(self, name: str) -> Tensor:
        """A parameter of each behaviour: `[behaviours]`; if learned, `[particles, behaviours]`."""
        kinds = self.parameters.behaviours.values()
        return with_learned(getattr(self, name), [getattr(kind, name) for kind in kinds])

    def departure(self, cloud: Cloud, settled: Tensor) -> Departure:
        """As for `CrowdModel`, but it allows for people choosing again before they reach a gate."""
        state, weights = cloud.centres.state, cloud.centres.weights_if_present
        keeping = weights * self.keeps_exit(state).masked_fill(settled, 1)
        kept = keeping.new_zeros(len(self.exits), state.shape[1])
        chances = final_exits(kept.scatter_add_(0, state.exit, keeping).T, self._later(cloud))
        if self.exit_network is not None:
            return Departure(chances, point_in_likeliest(chances, self.exits))
        points = self.exit_point(state.replace(exit=chances.argmax(-1).expand(state.shape)))
        return Departure(chances, (weights.unsqueeze(-1) * points).sum(0))

    def reported(self, cloud: Cloud, draws: State, known: Known) -> State:
        """The draws, in which `exit` is the final exit and `heading_for` is the present one."""
        if not self.scene.gates:
            return draws
        settled = ~known["exit"].isnan() if "exit" in known else torch.tensor(False)
        changes = (1 - self.keeps_exit(draws)) * ~settled
        taken = Sticky(draws.exit, changes, self._later(cloud)).sample()
        return draws.replace(exit=taken, heading_for=draws.exit)

    def labels(self) -> dict[str, Sequence[str]]:
        named = super().labels()
        return named | ({"heading_for": named["exit"]} if self.scene.gates else {})

    def keeps_exit(self, state: State) -> Tensor:
        """The chance of reaching one's gate without choosing again, `[particles, agents]`."""
        seconds = self.routes.toward(state.exit, state.position)[1] / state.speed
        return self._keeping.take(walk_rows(seconds) * len(self.behaviours) + state.behaviour)

    @cached_property
    def _keeping(self) -> Tensor:
        return keeping_table(self.rates_into.T, self.rethinking, self.pull)

    def _later(self, cloud: Cloud) -> Tensor:
        """The chances `[agents, exits]` for those who will choose again."""
        position, velocity, given = cloud.mean("position"), cloud.mean("velocity"), self.parameters
        if self.exit_network is not None:
            return later_choice(self.choice(position, velocity), given.foresight)
        faded = LATER_BIAS / real(given.heading_bias).mean().clamp(min=LATER_BIAS)
        return self.choice(position, faded * velocity).reshape(len(position), len(self.exits))

    def _extent(self) -> tuple[float, ...]:
        corners = [end for gate in self.scene.gates for end in gate.ends]
        points = np.array(corners + (self.scene.floor.outline if self.scene.floor else []))
        return (*(points.min(0) - 1), *(points.max(0) + 1)) if len(points) else OPEN_FLOOR
