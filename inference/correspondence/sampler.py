"""The correspondence sampler of Lueck 2019: who is at which counter, given the counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch

from inference.compiled import Array
from inference.correspondence.mixing import has_mixed, mixing
from inference.correspondence.moves import Moves, Target, walk
from inference.correspondence.sightings import Sightings
from inference.settings import setting

# A count with less predictive chance than the first is reported; than the second, set aside.
SURPRISING, UNEXPLAINED = 1e-6, 1e-30
# The cost in log density of each agent too few or too many for a count to be possible. Unlike a
# zero likelihood it has a slope, which takes a chain to a feasible start.
INFEASIBLE = 200.0
BURN_IN = 20
# The thinning from which a chain that is still infeasible is given up, and from which the paper's
# flips give way to informed ones: they cannot take a unit straight from one counter to another.
PATIENCE = 2


Likelihood = Callable[[Array], Array]
"""From true totals `[rows, counters]` to the log chance of each counter's count under them."""


@dataclass(frozen=True)
class Sampled:
    vectors: Array
    """`[chains, draws, units]`: each unit's option."""
    totals: Array
    """`[chains, draws, counters]`: how many are truly at each."""
    chances: Array
    """`[options]`, given the counts."""
    statistics: dict[str, float]
    acceptance: list[float]
    """For each chain."""
    set_aside: Array
    """`[counters]`: whether no correspondence explains the count, so that it was not used."""
    starts: Array | None = None
    """As `vectors`, before any flip, if each had a start of its own."""


@dataclass(frozen=True)
class ChainDraws:
    """What the chains found, `[chains, draws, ...]`."""

    vectors: Array
    totals: Array
    chances: Array
    acceptance: list[float]
    sweeps: float
    r_hat: float = math.nan
    ess: float = math.nan
    starts: Array | None = None

    def statistics(self) -> dict[str, float]:
        unmixed = float(not has_mixed(self.r_hat, self.ess))
        return {
            "r_hat": self.r_hat,
            "ess_bulk": self.ess,
            "sweeps": self.sweeps,
            "unmixed": unmixed,
        }

    def infeasible(self, table: Array) -> Array:
        """`[counters]`: the share of draws under which the count is impossible."""
        shares: Array = np.isinf(table[np.arange(len(table)), self.totals]).mean((0, 1))
        return shares


@dataclass(frozen=True)
class Sampler:
    """The settings of the correspondence sampler's Markov chains. Thinning is raised until the
    chains have mixed, or until there are `most_thinning` sweeps between draws."""

    chains: int = 4
    draws: int = 128
    """The number of draws in each chain."""
    informed: bool = True
    """Whether a flip is a Gibbs draw from the unit's conditional. If not, it is the paper's."""
    swaps: bool = True
    hastings: bool = True
    """False leaves out the Hastings factor, as the paper does, and samples the wrong law."""
    most_thinning: int = setting(32, offered={"ge": 1, "le": 4096})

    starts_feasible: ClassVar[bool] = True

    def sample(
        self, sightings: Sightings, likelihood: Likelihood, random: np.random.Generator
    ) -> Sampled:
        """Draw correspondences, setting aside any count that none explains.

        Args:
            sightings: Each unit's options, and their prior chances.
            likelihood: From true totals `[rows, counters]` to the log chance of each count.
            random: The source of all draws.
        """
        table, evidence = _likelihoods(sightings, likelihood)
        set_aside = evidence < math.log(UNEXPLAINED)
        while True:
            used = np.where(set_aside[:, None], 0.0, table)
            run = self.run(sightings, used, random)
            broken = run.infeasible(used)  # counts that are possible one by one may not be together
            if not self.starts_feasible or not broken.any():
                break
            set_aside[broken.argmax()] = True
        statistics = run.statistics() | {
            "surprising": float((evidence[~set_aside] < math.log(SURPRISING)).sum()),
            "unexplained": float(set_aside.sum()),
            # A count that is set aside must cost more than any that is used.
            "log_evidence": float(np.where(set_aside, math.log(UNEXPLAINED), evidence).sum()),
        }
        if not len(used):
            statistics |= {"r_hat": math.nan, "ess_bulk": math.nan}
        return Sampled(
            run.vectors, run.totals, run.chances, statistics, run.acceptance, set_aside, run.starts
        )

    def run(self, sightings: Sightings, table: Array, random: np.random.Generator) -> ChainDraws:
        """Run the chains over the options in `sightings`, with draws from `random`.

        `table` is the log likelihood, `[counters, true totals]`.
        """
        target = Target.of(sightings, _sloped(table))
        warm_up = self._moves(target, 1, informed=True)
        starts = sightings.draw(self.chains, random)
        ends = [walk(target, warm_up, start, BURN_IN, random).vectors[-1] for start in starts]
        thinning = 1
        while True:
            run = self._round(sightings, target, ends, thinning, random)
            stuck = thinning >= PATIENCE and run.infeasible(table).any()
            if has_mixed(run.r_hat, run.ess) or stuck or 2 * thinning > self.most_thinning:
                return run
            ends, thinning = list(run.vectors[:, -1]), 2 * thinning

    def _moves(self, target: Target, sweeps: int, informed: bool) -> Moves:
        flips, trades = sweeps * len(target.free), sweeps * len(target.groups)
        return Moves(flips, flips * self.swaps, informed, self.hastings, trades * self.swaps)

    def _round(
        self,
        sightings: Sightings,
        target: Target,
        starts: list[Array],
        thinning: int,
        random: np.random.Generator,
    ) -> ChainDraws:
        moves = self._moves(target, thinning, self.informed or thinning >= PATIENCE)
        walks = [walk(target, moves, start, self.draws, random) for start in starts]
        vectors = np.stack([each.vectors for each in walks])
        totals = np.stack([each.totals for each in walks])
        # The totals can look settled while the same units hold the counters, so watch who does.
        identity = np.round(target.log_prior[vectors].sum(-1, keepdims=True), 6)
        r_hat, ess = mixing(np.concatenate([totals, identity], axis=-1))
        visits = np.sum([each.conditionals for each in walks], axis=0)
        tried = self.draws * (moves.flips + moves.swaps + moves.trades)
        acceptance = [each.changes[0] / tried if tried else math.nan for each in walks]
        chances = _chances(sightings, vectors, visits)
        return ChainDraws(vectors, totals, chances, acceptance, thinning * self.draws, r_hat, ess)


@dataclass(frozen=True)
class PrintedSampler(Sampler):
    """Section 3.4 as printed: `draws` vectors from the prior share `BURN_IN + draws` flips.

    The vectors are not a chain, and have no R-hat.
    """

    chains: int = field(default=1, init=False)
    informed: bool = field(default=False, init=False)
    swaps: bool = field(default=False, init=False)
    hastings: bool = field(default=False, init=False)

    starts_feasible: ClassVar[bool] = False

    def run(self, sightings: Sightings, table: Array, random: np.random.Generator) -> ChainDraws:
        target = Target.of(sightings, _sloped(table))
        iterations, starts = BURN_IN + self.draws, sightings.draw(self.draws, random)
        shares = random.multinomial(iterations, np.full(self.draws, 1 / self.draws)).tolist()
        walks = [
            walk(target, Moves(flips, 0, self.informed, self.hastings), start, 1, random)
            for start, flips in zip(starts, shares, strict=True)
        ]
        vectors = np.stack([each.vectors for each in walks], axis=1)
        totals = np.stack([each.totals for each in walks], axis=1)
        acceptance = sum(each.changes[0] for each in walks) / iterations
        chances = _chances(sightings, vectors, np.zeros(len(target.keys)))
        sweeps = iterations / starts.size
        return ChainDraws(vectors, totals, chances, [acceptance], sweeps, starts=starts[None])


def _chances(sightings: Sightings, vectors: Array, conditionals: Array) -> Array:
    """Each option's share of its unit's conditionals, which vary less than its draws do."""
    units, starts = sightings.units, sightings.first[:-1]
    drawn = np.bincount(vectors.ravel(), minlength=len(units))
    mass = np.where(np.add.reduceat(conditionals, starts)[units] > 0, conditionals, drawn)
    shares: Array = mass / np.add.reduceat(mass, starts)[units]
    return shares


def random_source() -> np.random.Generator:
    """For the sampler's kernels. Torch's stream decides it."""
    return np.random.default_rng(int(torch.randint(2**62, ())))


def _likelihoods(sightings: Sightings, likelihood: Likelihood) -> tuple[Array, Array]:
    """Equation 8 by counter and possible total, and each count's log predictive chance."""
    laws = sightings.total_laws()
    counters, totals = np.nonzero(laws)
    rank = np.arange(len(totals)) - np.searchsorted(counters, counters)
    asked = np.zeros((rank.max(initial=0) + 1, len(laws)))
    asked[rank, counters] = totals
    table, joint = np.full(laws.shape, -np.inf), np.full(asked.shape, -np.inf)
    table[counters, totals] = fit = likelihood(asked)[rank, counters]
    joint[rank, counters] = fit + np.log(laws[counters, totals])
    return table, np.logaddexp.reduce(joint)


def _sloped(table: Array) -> Array:
    """Replaces each minus infinity by a slope down from the nearest possible totals."""
    ramp = INFEASIBLE * np.arange(table.shape[1])
    from_below = np.maximum.accumulate(table + ramp, axis=1) - ramp
    from_above = np.maximum.accumulate((table - ramp)[:, ::-1], axis=1)[:, ::-1] + ramp
    return np.where(np.isinf(table), np.maximum(from_below, from_above), table)
