"""The agents whom no source sees, as particles that the model moves.

Someone who has gone out of view, or whom a door has counted in, is a column of particles with a
chance of being present. All the rest are the remainder: a Poisson crowd, whose particles are fed by
arrivals. Together they are the undetected part of a Poisson multi-Bernoulli filter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.counts.census import Places
from inference.distributions import unit_uniform
from inference.filtering.forecast import step_staying
from inference.method import Problem
from inference.numerics.resampling import effective_size, systematic
from inference.settings import Configurable, setting
from inference.state import State
from inference.tracing.program import run_start, split_time

# The fields that a particle has beside the model's.
PACE, ENTRANCE, UNCOUNTED, PAUSED = "rate of change", "came in by", "not yet counted", "lingers"
TRACKED = "has been seen"
UNFORESEEN_END = 1e-3  # in a step, so that someone who fails to reappear can be doubted
FORGOTTEN = 0.03  # below this chance, an agent becomes a part of the remainder
LONGEST_STEPS, SETTLED = 400, 0.003  # of a gap, and the growth at which a remainder is steady
SPARE_COLUMNS, MOST_COLUMNS = 4, 2000
RATE_MEMORY, OWN_ARRIVALS = 150, 3.0  # in steps; the arrivals that an entrance's share is worth
SLIGHT = 0.02  # a lower chance of leaving is not traced to an exit
PAUSE, LEAST_PAUSING = 2.0, 0.01  # the first is its mean length, in mean stays
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Unseen(Configurable):
    """How a `Tracker` with several sources follows the agents whom none of them sees."""

    particles: int = setting(128, ge=8, offered={"le": 100_000}, option="unseen_particles")
    """For each such agent."""
    arrival_rate: float | None = None
    """A rough number of arrivals per unit of time, from which the true rates are learned. At zero,
    only agents who have been seen are counted. By default one in ten steps."""
    places: Places | None = None
    """Where to report numbers. By default only the total, as `all`."""
    entrances: Places | None = None
    """Which one an entering agent is at. Each has an arrival rate of its own."""
    exits: Places | None = None
    """Which one a leaving agent is at."""
    doors: Mapping[str, tuple[str | None, bool]] = field(default_factory=dict)
    """The channels that count crossings since their last report: each one's entrance or exit, and
    whether it counts inward. None stands for all that have no channel. Any other channel of a
    `CountingSensor` counts those who are present."""
    within: Callable[[Tensor], Tensor] | None = None
    """Whether each value of the measured field is on the site. Whoever moves off it has left."""
    stay: float | None = None
    """How long agents are known to stay, on average. If the model's leave sooner, some of the
    unseen pause to make up for it."""


@dataclass
class Hidden:
    """Fields are `[particles, columns]`. Every particle is present."""

    keys: list[str]
    agents: State
    weights: Tensor
    """Each column's sum is its chance of being present."""
    left: Tensor
    """`[exits, columns]`: the chance of having left there since that door's last count."""
    log_scale: Tensor
    """`[columns]`: the log chance of all the evidence on each so far."""
    remainder: State
    units: Tensor
    """The remainder's weights, if every entrance had a rate of one."""
    remainder_left: Tensor
    shares: Tensor
    arrived: Tensor
    exposure: Tensor
    """`[entrances]`: the model's shares; the arrivals noticed; and those at a rate of one."""
    uncounted_for: Tensor
    """`[entrances]`: the time since each one's last count."""
    time: float = math.nan
    pausing: tuple[float, float] = (0.0, 0.0)
    """The time that agents spend in pauses, over the time that the model moves them: for those who
    have never been seen, and for those who have."""


class UnseenCrowd:
    """The steps that change a `Hidden`. Each of the `views` gives the chance of being in it."""

    def __init__(
        self, problem: Problem, settings: Unseen, views: Sequence[Callable[[Tensor], Tensor]]
    ) -> None:
        self._views = views
        self.problem, self.settings, self.field = problem, settings, problem.sensor.measures or ""
        self.step, empty = problem.model.time_step, problem.structure.empty
        self.usual_rate = (
            0.1 / self.step if settings.arrival_rate is None else settings.arrival_rate
        )
        nobody = self._tagged(empty.map(lambda v: v.expand(settings.particles, *v.shape[1:])))
        none, exits = torch.zeros(nobody.shape), len(settings.exits.names) if settings.exits else 1
        shares = torch.ones(len(settings.entrances.names) if settings.entrances else 1)
        self.belief = Hidden(
            *([], nobody, none, torch.zeros(exits, 0), none[0], nobody, none, torch.zeros(exits)),
            *(shares / len(shares), 0 * shares, 0 * shares, math.nan * shares),
        )

    @property
    def rates(self) -> Tensor:
        """Each entrance's, drawn towards its share of a level that all of them have."""
        belief = self.belief
        exposure = belief.shares @ belief.exposure + 1 / max(self.usual_rate, 1e-12)
        usual = belief.shares * (belief.arrived.sum() + 1) / exposure
        return (belief.arrived + OWN_ARRIVALS) / (belief.exposure + OWN_ARRIVALS / usual)

    @property
    def masses(self) -> Tensor:
        """The remainder's weights, whose sum is its expected number."""
        return self.belief.units * self.rates[self.belief.remainder[ENTRANCE]]

    @property
    def log_scales(self) -> dict[str, float]:
        return dict(zip(self.belief.keys, self.belief.log_scale.tolist(), strict=True))

    def remove(self, keys: Collection[str]) -> None:
        if len(kept := [n for n, key in enumerate(self.belief.keys) if key not in keys]) < len(
            self.belief.keys
        ):
            self.keep(kept)

    def advance(self, time: float, doubles: Collection[str]) -> None:
        """Move on to a time. At first, and after a very long gap, the remainder is made steady.
        The `doubles` are columns whose agents have probably been found."""
        belief = self.belief
        if time - belief.time <= LONGEST_STEPS * self.step:
            steps, dt = split_time(time - belief.time, self.step)
            for _ in range(steps):
                self._move(dt, doubles)
        else:
            self.keep([])
            belief.units, belief.time = 0 * belief.units, time
            if self.usual_rate:
                self._fill()
            belief.uncounted_for = math.nan * belief.uncounted_for
        belief.time = time
        belief.agents, belief.remainder = belief.agents.at(time), belief.remainder.at(time)

    def add(self, keys: Sequence[str], draws: State, stayed: Tensor, real: Tensor) -> None:
        """Append columns, each `real` with some chance. One that has not `stayed` left where it is
        drawn."""
        belief, presence = self.belief, stayed * real
        weights, gone = (
            (each / draws.shape[0]).expand(draws.shape) for each in (presence, real - presence)
        )
        belief.keys = [*belief.keys, *keys]
        tracked = {} if TRACKED in draws else {TRACKED: torch.ones(draws.shape, dtype=torch.bool)}
        belief.agents = State.concatenate(
            [belief.agents, self._tagged(draws).replace(**tracked)], 1
        )
        belief.weights = torch.cat([belief.weights, weights], 1)
        belief.left = torch.cat([belief.left, self._by_exit(draws, gone)], 1)
        belief.log_scale = torch.cat([belief.log_scale, 0 * presence])

    def keep(self, columns: Sequence[int]) -> None:
        belief, kept = self.belief, torch.tensor(columns, dtype=torch.long)
        belief.keys = [belief.keys[column] for column in columns]
        belief.agents, belief.weights = belief.agents.select(kept), belief.weights[:, kept]
        belief.left, belief.log_scale = belief.left[:, kept], belief.log_scale[kept]

    def weigh(
        self, present: Tensor | float, left: Tensor | float = 1.0, absent: Tensor | float = 0.0
    ) -> None:
        """Bayes's rule for each column, from the likelihood of each particle and of having left by
        each exit, over that of being absent. `absent` is the odds of some other fate."""
        belief = self.belief
        gone = (1 - belief.weights.sum(0) - belief.left.sum(0)).clamp(min=1e-9) + absent
        weights, lefts = belief.weights * present, belief.left * left
        total = gone + weights.sum(0) + lefts.sum(0)
        belief.weights, belief.left = weights / total, lefts / total
        belief.log_scale = belief.log_scale + total.log()

    def notice(self, expected: Tensor | float, found: Tensor | float = 0.0) -> None:
        """Learn the rates from arrivals: those `expected` at a rate of one, and those `found`."""
        belief = self.belief
        belief.exposure, belief.arrived = belief.exposure + expected, belief.arrived + found

    def by_entrance(self, weights: Tensor) -> Tensor:
        """Sums of the remainder's particles' `weights`."""
        entrances = self.belief.remainder[ENTRANCE].flatten()
        return torch.zeros_like(self.belief.shares).index_add_(0, entrances, weights.flatten())

    def missed(self, chance: float, covers: Callable[[Tensor], Tensor]) -> None:
        """Take in that a source read nobody here, as it would with this `chance` in its view."""
        belief, read = self.belief, chance * covers(self.belief.remainder[self.field])
        self.weigh(1 - chance * covers(belief.agents[self.field]))
        self.notice(self.by_entrance(belief.units * read))
        belief.units = belief.units * (1 - read)

    def forget(self, spared: Collection[str]) -> None:
        """Give the unlikely columns back to the remainder."""
        belief = self.belief
        slight = belief.weights.sum(0) < FORGOTTEN
        slight &= ~torch.tensor([key in spared for key in belief.keys], dtype=torch.bool)
        if len(going := slight.nonzero().flatten()):
            agents = belief.agents.select(going)
            busiest = self.rates.argmax().expand(agents.shape)
            agents = agents.replace(**{ENTRANCE: busiest, UNCOUNTED: ~agents.present})
            self._feed(agents, belief.weights[:, going] / self.rates.max())
            belief.remainder_left = belief.remainder_left + belief.left[:, going].sum(1)
            self.keep((~slight).nonzero().flatten().tolist())

    def everyone(self, free: Tensor | float = 1.0) -> Cloud:
        """The columns, each with its chance times `free`, and then the remainder's."""
        belief = self.belief
        agents = self._plain(State.concatenate([belief.agents, belief.remainder], 1))
        weights = torch.cat([belief.weights * free, self.masses], 1)
        gone = agents.map(lambda v: v[:1]).replace(present=~agents.present[:1])
        weights = (weights + TINY) / weights.sum(0).clamp(min=1)
        absent = (1 - weights.sum(0, keepdim=True)).clamp(min=0)
        return Cloud(State.concatenate([agents, gone], 0), torch.cat([weights, absent]))

    def _fill(self) -> None:
        belief, entrances = self.belief, self.settings.entrances
        if entrances:
            found = entrances(run_start(self.problem.model, (4096, 1))).sum(0) + 0.1
            belief.shares = found / found.sum()
        held, time, belief.pausing = 0.0, belief.time, (0.0, 0.0)
        for _ in range(LONGEST_STEPS):
            belief.time, (before, held) = time, (held, float(self._move(self.step)))
            if held < (1 + SETTLED) * before:
                break
        # Those who linger in view are tracks. On a real concourse the rest fell with this power.
        unseen = math.prod(
            (1 - view(belief.remainder[self.field]) for view in self._views), start=self.masses
        )
        lacking = (self.settings.stay or 0) * float(self.rates.sum()) / (held + TINY) - 1
        blind = float(unseen.sum() / (held + TINY))
        if (pausing := lacking * blind**3) > LEAST_PAUSING:
            # Where half of a site is in view, whoever stays long has been seen.
            belief.pausing = pausing * max(2 * blind - 1, 0), pausing
            paused = belief.remainder.replace(**{PAUSED: belief.remainder.present})
            self._feed(paused, belief.pausing[0] * belief.units)
            self._renew_remainder()
        belief.remainder_left = 0 * belief.remainder_left
        belief.remainder = belief.remainder.replace(**{UNCOUNTED: ~belief.remainder.present})

    def _move(self, dt: float, doubles: Collection[str] = ()) -> Tensor:
        """Take one step, and give the remainder's expected number."""
        belief, columns, masses = self.belief, len(self.belief.keys), self.masses
        crowd = State.concatenate([belief.agents, belief.remainder], 1).at(belief.time)
        belief.time += dt
        if crowd.shape[1]:
            named = torch.tensor([key not in doubles for key in belief.keys], dtype=torch.bool)
            likely = (
                named & (belief.weights.sum(0) > 0.5),
                torch.arange(masses.shape[1]) + 0.5 < masses.sum(),
            )
            moved, stays, factors = self._stepped(self._plain(crowd), torch.cat(likely), dt)
            if any(belief.pausing):
                paused, before = crowd[PAUSED], self._plain(crowd).items()
                moved = moved.replace(**{n: _where(paused, v, moved[n]) for n, v in before})
                stays, factors = (each.masked_fill(paused, 1) for each in (stays, factors))
                ending = dt / PAUSE / (self.settings.stay or 1)
                starting = torch.tensor(belief.pausing)[crowd[TRACKED].long()]
                switches = unit_uniform(crowd.shape) < ending * starting.masked_fill(paused, 1)
                crowd = crowd.replace(**{PAUSED: paused ^ switches})
            if self.settings.within:
                stays = stays * self.settings.within(moved[self.field])
            pace = (moved[self.field] - crowd[self.field]) / dt
            crowd = crowd.replace(**{**moved, "present": crowd.present, PACE: pace})
            weights = torch.cat([belief.weights, masses], 1)
            factors = factors * weights.sum(0) / (weights * factors).sum(0).clamp(min=TINY)
            gone = self._by_exit(crowd, weights * factors * (1 - stays))
            kept = factors * stays * (1 - ~crowd[PAUSED] * UNFORESEEN_END * dt / self.step)
            belief.agents, belief.remainder = (
                crowd.map(lambda value, part=part: value[:, part])  # type: ignore[misc]
                for part in (slice(columns), slice(columns, None))
            )
            belief.weights = belief.weights * kept[:, :columns]
            belief.units = belief.units * kept[:, columns:]
            belief.left = belief.left + gone[:, :columns]
            belief.remainder_left = belief.remainder_left + gone[:, columns:].sum(1)
            self._renew_columns()
        fading = math.exp(-dt / self.step / RATE_MEMORY)
        belief.arrived, belief.exposure = fading * belief.arrived, fading * belief.exposure
        belief.uncounted_for = belief.uncounted_for + dt
        if self.usual_rate:
            new = self._tagged(run_start(self.problem.model, (self.settings.particles, 1)))
            if entrances := self.settings.entrances:
                new = new.replace(**{ENTRANCE: entrances.locate(new).long().argmax(-1)})
            units = dt / self.settings.particles / belief.shares[new[ENTRANCE]]
            self._feed(new.replace(**{UNCOUNTED: new.present}), units)
        return self._renew_remainder()

    def _stepped(self, crowd: State, likely: Tensor, dt: float) -> tuple[State, Tensor, Tensor]:
        """The `likely` columns move as one crowd. The rest move alone, and are in nobody's way."""
        order, count, rows = (~likely).argsort(stable=True), int(likely.sum()), crowd.shape[0]
        parts = []
        for columns, width in ((order[:count], count), (order[count:], 1)):
            if len(columns):
                some = crowd.select(columns).map(partial(_regrouped, -1, width))
                moved, stays, factors = step_staying(self.problem.model, some, dt)
                moved = moved.replace(_stays=stays, _factors=factors)
                parts.append(moved.map(partial(_regrouped, rows, len(columns))))
        fields = dict(State.concatenate(parts, 1).select(order.argsort()))
        stays, factors = fields.pop("_stays"), fields.pop("_factors")
        return State(time=crowd.time, **fields), stays, factors

    def _feed(self, agents: State, units: Tensor) -> None:
        self.belief.remainder = State.concatenate([self.belief.remainder, agents], 1)
        self.belief.units = torch.cat([self.belief.units, units], 1)

    def _renew_columns(self) -> None:
        belief, count = self.belief, self.settings.particles
        presence = belief.weights.sum(0)
        shares = (belief.weights + TINY) / (presence + count * TINY)
        if (due := effective_size(shares) < count / 2).any():
            drawn = systematic(shares, unit_uniform(due.shape), count)
            belief.agents = belief.agents.gather(
                torch.where(due, drawn, torch.arange(count)[:, None])
            )
            belief.weights = torch.where(due, presence / count, belief.weights)

    def _renew_remainder(self) -> Tensor:
        """About one column for each agent, so that each meets as many others as it should."""
        belief, masses, rows = self.belief, self.masses, self.settings.particles
        total = masses.sum()
        columns = min(math.ceil(total) + SPARE_COLUMNS, MOST_COLUMNS) if total > 1e-9 else 0
        belief.remainder = self.drawn(masses, columns)
        belief.units = total / max(rows * columns, 1) / self.rates[belief.remainder[ENTRANCE]]
        return total

    def drawn(self, weights: Tensor, columns: int) -> State:
        """So many columns of the remainder's particles, drawn by these `weights`."""
        rows, chosen = self.settings.particles, torch.zeros(0, dtype=torch.long)
        if columns:
            chosen = systematic(weights.reshape(-1, 1), unit_uniform((1,)), rows * columns)[:, 0]
        chosen = chosen[torch.randperm(len(chosen))].view(rows, columns)
        return self.belief.remainder.map(lambda value: value.flatten(0, 1)[chosen])

    def _by_exit(self, agents: State, gone: Tensor) -> Tensor:
        """`[exits, columns]`, from each particle's weight of having left."""
        totals = torch.zeros(len(self.belief.left), gone.shape[1])
        rows, columns = (gone > SLIGHT / len(gone)).nonzero().T
        if (exits := self.settings.exits) and self.settings.doors and len(rows):
            at = exits.locate(self._plain(agents).gather(rows.unsqueeze(0), columns))[0]
            totals.index_add_(1, columns, (at * gone[rows, columns].unsqueeze(-1)).T)
        return totals

    def _tagged(self, agents: State) -> State:
        no = torch.zeros(agents.shape, dtype=torch.bool)
        tags = {PACE: math.nan * agents[self.field], ENTRANCE: no.long()}
        tags |= dict.fromkeys((UNCOUNTED, PAUSED, TRACKED), no)
        return State(time=agents.time, **(tags | dict(agents) | {"present": ~no}))

    def _plain(self, agents: State) -> State:
        return State(time=agents.time, **{n: agents[n] for n in self.problem.structure.empty})


def _where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return chosen.where(mask.view(*mask.shape, *[1] * (chosen.dim() - mask.dim())), other)


def _regrouped(rows: int, columns: int, field: Tensor) -> Tensor:
    return field.reshape(rows, columns, *field.shape[2:])


def flat(values: Tensor) -> Array:
    """A field's values with the particles and the columns as one axis."""
    return np.asarray(values.flatten(0, 1))
