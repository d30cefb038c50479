"""The correspondence sampler for detections, each of which belongs to one agent at most.

Lueck 2019 samples who is at which counter. Here a counter is a detection, an agent can be at only
the few near it, and a swap finds its partner through the detection that it wants.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from inference.compiled import Array, helper, light_kernel
from inference.mixing import has_mixed, mixing

MISSED = 0
BURN_IN = 32  # sweeps
WATCHED = 8  # agents, those about whom the chains differ most


class Options(NamedTuple):
    """`[agents, options]`. A matching takes one for each agent, with no detection twice, and its
    probability is in proportion to the product of their odds."""

    detections: Array
    """-1 for the option `MISSED`, and where the odds are zero."""
    odds: Array

    @classmethod
    def of(cls, detections: Array, odds: Array) -> Options:
        """From each agent's candidates, and their odds against its being missed."""
        named, missed = np.where(odds > 0, detections, -1), ((0, 0), (1, 0))
        return cls(
            np.pad(named, missed, constant_values=-1), np.pad(odds, missed, constant_values=1)
        )


@dataclass(frozen=True)
class Matchings:
    draws: Array
    """`[chains, draws, agents]`: each agent's option."""
    chances: Array
    """`[agents, options]`: their shares of the draws."""
    statistics: dict[str, float]


@dataclass(frozen=True)
class MatchingSampler:
    """Chains that start with everyone missed, and are thinned ever more until they have mixed."""

    chains: int = 4
    draws: int = 64
    """For each chain."""
    most_thinning: int = 64
    """The most sweeps between draws. A sweep tries one move for each agent in doubt."""
    hastings: bool = True
    """False leaves the Hastings factor out, and samples the wrong distribution."""

    def __post_init__(self) -> None:
        if self.chains < 1 or self.draws < 8 or self.most_thinning < 1:
            raise ValueError(f"need a chain, 8 draws and a thinning of 1 or more, not {self}")

    def sample(self, options: Options, random: np.random.Generator) -> Matchings:
        agents, width = options.odds.shape
        held = np.zeros((self.chains, agents), np.int64)
        walk(options, held, 1, BURN_IN, self.hastings, random)
        thinning = min(4, self.most_thinning)
        while True:
            draws, acceptance = walk(options, held, self.draws, thinning, self.hastings, random)
            r_hat, ess = mixing(_watched(options, draws))
            if has_mixed(r_hat, ess) or thinning >= self.most_thinning:
                break
            thinning = min(2 * thinning, self.most_thinning)
        visits = np.bincount((draws + width * np.arange(agents)).ravel(), minlength=agents * width)
        statistics = {
            "acceptance_rate": acceptance,
            "r_hat": r_hat,
            "ess_bulk": ess,
            "sweeps": float(thinning * self.draws),
            "unmixed": float(not has_mixed(r_hat, ess)),
        }
        return Matchings(
            draws, visits.reshape(agents, width) / (self.chains * self.draws), statistics
        )


def likeliest(options: Options) -> Array:
    """Each agent's option in the most probable matching."""
    agents, slots = np.nonzero(options.odds >= 1)
    if not len(agents):
        return np.zeros(0, np.int64)
    # Each agent has a column of its own for being missed. The solver takes zero for no edge,
    # and can cycle on the rounding errors of real weights.
    columns = np.where(
        slots == MISSED, agents, len(options.odds) + options.detections[agents, slots]
    )
    weights = np.round(1000 * np.log(options.odds[agents, slots])) + 1
    graph = sparse.csr_array((weights, (agents, columns)))
    chosen = min_weight_full_bipartite_matching(graph, maximize=True)[1] - len(options.odds)
    best: Array = (options.detections == chosen.clip(min=-1)[:, None]).argmax(1)
    return best


def _watched(options: Options, draws: Array) -> Array:
    """The series that are checked: the log density, and the options of a few agents."""
    log_odds = np.log(np.where(options.odds > 0, options.odds, 1))
    density = log_odds[np.arange(draws.shape[-1]), draws].sum(-1, keepdims=True)
    half = draws.shape[1] // 2
    means = np.concatenate([draws[:, :half].mean(1), draws[:, half:].mean(1)])
    apart = means.var(0) / (draws.var((0, 1)) + 1e-9)
    return np.concatenate([density, draws[..., np.argsort(apart)[-WATCHED:]]], axis=-1)


def walk(
    options: Options,
    held: Array,
    draws: int,
    sweeps: int,
    hastings: bool,
    random: np.random.Generator,
) -> tuple[Array, float]:
    """Move the chains `held`, `[chains, agents]`, in place. Gives their draws and acceptance."""
    doubtful = np.flatnonzero(options.odds[:, 1:].any(1))
    found, accepted = np.zeros((len(held), draws, held.shape[1]), np.int64), np.zeros(1, np.int64)
    moves, offers = sweeps * len(doubtful), _offers(options.odds)
    if not moves:
        return found, math.nan
    _walk_matchings(*options, offers, doubtful, moves, hastings, random, held, found, accepted)
    return found, int(accepted[0]) / (moves * draws * len(held))


def _offers(odds: Array) -> Array:
    """`[agents, held, offered]`: the proposal. By the odds themselves, an agent whose favourite
    is taken would hardly ever try another."""
    weights = np.sqrt(odds)[:, None, :] * (1 - np.eye(odds.shape[1]))
    offers: Array = weights / weights.sum(-1, keepdims=True).clip(min=1e-300)
    return offers


@light_kernel
def _walk_matchings(
    detections: Array,
    odds: Array,
    offers: Array,
    doubtful: Array,
    moves: int,
    hastings: bool,
    random: np.random.Generator,
    held: Array,
    found: Array,
    accepted: Array,
) -> None:
    # The last place takes the writes for being missed, and is never read.
    owners = np.empty(detections.max() + 2, np.int64)
    for chain in range(len(held)):
        now = held[chain]
        owners.fill(-1)
        for agent in range(len(now)):
            owners[detections[agent, now[agent]]] = agent
        for draw in range(found.shape[1]):
            for _ in range(moves):
                agent = doubtful[int(random.random() * len(doubtful))]
                old = now[agent]
                new, threshold = _offer(offers, agent, old, random.random()), random.random()
                left, wanted = detections[agent, old], detections[agent, new]
                rival = -1 if new == MISSED else owners[wanted]
                ratio, back = odds[agent, new] / odds[agent, old], offers[agent, new, old]
                instead = MISSED
                if rival >= 0:  # a swap, and not a flip: the rival gets what the agent leaves
                    instead = _option_for(detections, rival, left)
                    if instead < 0:
                        continue
                    ratio *= odds[rival, instead] / odds[rival, now[rival]]
                    if old == MISSED:  # only the rival can undo this
                        back = offers[rival, MISSED, now[rival]]
                if hastings:
                    ratio *= back / offers[agent, old, new]
                if threshold < ratio:
                    now[agent], owners[left], owners[wanted] = new, rival, agent
                    if rival >= 0:
                        now[rival] = instead
                    accepted[0] += 1
            for agent in range(len(now)):
                found[chain, draw, agent] = now[agent]


@helper
def _offer(offers: Array, agent: int, old: int, uniform: float) -> int:
    chosen = old
    for option in range(offers.shape[2]):
        if offers[agent, old, option] > 0:
            chosen = option
            uniform -= offers[agent, old, option]
            if uniform < 0:
                break
    return chosen


@helper
def _option_for(detections: Array, agent: int, detection: int) -> int:
    for option in range(detections.shape[1]):
        if detections[agent, option] == detection:
            return option
    return -1


def walk_matchings_twin(
    options: Options, held: Array, sweeps: int, random: np.random.Generator
) -> Array:
    """One chain's next draw, with each matching's density worked out afresh."""
    everyone, offers = np.arange(len(held)), _offers(options.odds)
    doubtful = np.flatnonzero(options.odds[:, 1:].any(1))
    for _ in range(sweeps * len(doubtful)):
        agent, proposal = doubtful[int(random.random() * len(doubtful))], held.copy()
        proposal[agent] = (random.random() >= offers[agent, held[agent]].cumsum()).sum()
        taken, threshold = options.detections[everyone, held], random.random()
        wanted, undoer = options.detections[agent, proposal[agent]], agent
        if wanted >= 0 and wanted in taken:
            rival = taken.tolist().index(wanted)
            if taken[agent] not in options.detections[rival]:
                continue
            proposal[rival] = options.detections[rival].tolist().index(taken[agent])
            undoer = rival if held[agent] == MISSED else agent
        forth = offers[agent, held[agent], proposal[agent]]
        back = offers[undoer, proposal[undoer], held[undoer]]
        ratio = (options.odds[everyone, proposal] / options.odds[everyone, held]).prod()
        if threshold < ratio * back / forth:
            held = proposal
    return held
