"""Population Monte Carlo with tempered weights: an SMC sampler whose moves are independent draws.

Each stage draws points from the prior and from normals that are fitted to each mode so far. A point
is weighed by the posterior over the mixture of all the stages, so no run of a filter is wasted.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from inference.calibration.modes import Hill, hills
from inference.calibration.prior import Prior
from inference.numerics.constants import LOG_TWO_PI
from inference.numerics.resampling import systematic
from inference.particles.weight_health import pareto_k

# A proposal is fitted to weights that are worth at least this share of its points.
TEMPERED_SHARE = 0.2
# The shares and widths of a mode's parts: its whole cloud, its tails, and some neighbourhoods.
WHOLE, TAILS, LOCAL = (0.58, 1.1), (0.06, 2.5), (0.36, 1.3)
NEIGHBOURHOODS = 12
# The share of a stage that searches the whole prior.
BROAD = 0.1
# What a mode gets beside its mass: while its mass is unknown, and afterwards in case it grows.
UNSURE, MINOR = 0.3, 0.05
# A mode is given up this many nats below the highest point, and needs no weighing below this mass.
HOPELESS, NEGLIGIBLE = 50.0, 0.005
# A normal cloud ends this many deviations beyond its usual radius.
INSIDE = 2.5
# Beyond that, its slopes reach this many squared deviations for each nat. A normal's own reach 2.
SLOPE = 5.0
MOST_MODES = 16
# A proposal misses a point that would, if drawn, carry this share of all the weight.
MISSED = 0.2
# Weights are heavy-tailed above this Pareto index, if one point also has this share of them. Even
# weights can show any index.
HEAVY_TAIL, HEAVY_POINT = 0.7, 0.03


def worth(log_weights: Tensor) -> float:
    """The effective sample size; zero if no point has any weight."""
    return float((1 / log_weights.softmax(0).square().sum()).nan_to_num(0))


def tempered(log_weights: Tensor, least: float) -> Tensor:
    """The weights to the highest power, at most one, that leaves them worth `least` points."""
    if worth(log_weights) >= least:
        return log_weights
    low, high = -30.0, 0.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if worth(log_weights * 2**middle) >= least else (low, middle)
    return log_weights * math.pow(2, low)


def resampled(log_weights: Tensor, count: int, offset: float = 0.5) -> Tensor:
    """The rows of `count` evenly spaced draws."""
    weights = log_weights.softmax(0).unsqueeze(1)
    return systematic(weights, torch.tensor([offset], dtype=torch.float64), count)[:, 0]


def shuffled(rows: Tensor) -> Tensor:
    """In a random order, but with the copies of a row together, where an ESS will see them."""
    return rows[torch.rand(int(rows.max()) + 1)[rows].argsort(stable=True)]


def moments(points: Tensor, weights: Tensor, wider: Tensor) -> tuple[Tensor, Tensor]:
    """Means and covariances for weights `[..., count]`. Where those rest on very few points, the
    covariance leans on the `wider` one."""
    mean, crowding = weights @ points, weights.square().sum(-1)[..., None, None]
    offsets = points - mean.unsqueeze(-2)
    lean = (crowding * points.shape[1] ** 0.5).clamp(max=1).square()
    return mean, (weights.unsqueeze(-1) * offsets).mT @ offsets + lean * wider


@dataclass(frozen=True)
class Normals:
    """A mixture of normal distributions."""

    shares: Tensor
    means: Tensor
    factors: Tensor
    """Cholesky's, of each covariance."""

    @staticmethod
    def one(points: Tensor, log_weights: Tensor, wider: Tensor) -> Normals:
        """The normal with the moments of weighted points."""
        mean, covariance = moments(points, log_weights.softmax(0), wider)
        return Normals(torch.ones(1), mean[None], cholesky(covariance)[None])

    @staticmethod
    def around(points: Tensor, log_weights: Tensor, wider: Tensor, share: float) -> Normals:
        """A proposal for one mode, whose shares sum to `share`."""
        mean, covariance = moments(points, log_weights.softmax(0), wider)
        standard = torch.linalg.solve_triangular(cholesky(covariance), points.T, upper=False).T
        centres = standard[resampled(log_weights, NEIGHBOURHOODS)]
        nearness = -2 * torch.cdist(centres, standard).square() / points.shape[1]
        means, near = moments(points, (log_weights + nearness).softmax(1), covariance)
        parts = [WHOLE, TAILS, *[(LOCAL[0] / NEIGHBOURHOODS, LOCAL[1])] * NEIGHBOURHOODS]
        shares, widths = torch.tensor(parts).T
        factors = cholesky(torch.cat([covariance.expand(2, -1, -1), near]))
        return Normals(
            share * shares, torch.cat([mean.expand(2, -1), means]), factors * widths[:, None, None]
        )

    @staticmethod
    def joined(parts: Sequence[Normals]) -> Normals:
        return Normals(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def draw(self, count: int) -> Tensor:
        """Scrambled Sobol points, which cover it more evenly than random ones."""
        seed, axes = int(torch.randint(2**31, ())), self.means.shape[1]
        sobol = torch.quasirandom.SobolEngine(axes, True, seed)  # type: ignore[no-untyped-call]
        normals = torch.special.ndtri(sobol.draw(count, dtype=torch.float64).clamp(min=1e-12))
        parts = resampled(self.shares.log(), count, float(torch.rand(())))
        points: Tensor = self.means[parts] + (self.factors[parts] @ normals.unsqueeze(-1))[..., 0]
        return points

    def distances(self, points: Tensor) -> Tensor:
        """Mahalanobis's, squared: `[parts, count]`."""
        offsets = (points - self.means.unsqueeze(1)).mT
        standard: Tensor = torch.linalg.solve_triangular(self.factors, offsets, upper=False)
        return standard.square().sum(1)

    def log_probs(self, points: Tensor) -> Tensor:
        """Each part's density times its share: `[parts, count]`."""
        peaks = self.shares.log() - self.factors.diagonal(0, 1, 2).log().sum(1)
        return peaks.unsqueeze(1) - 0.5 * (self.distances(points) + points.shape[1] * LOG_TWO_PI)


@dataclass(frozen=True)
class Proposal:
    """Where the points of one stage, or of several, come from."""

    broad: int
    """How many are from `Prior.broad`."""
    fitted: tuple[Normals, ...] = ()
    """The rest, by stage. Their shares are numbers of points."""

    def draw(self, prior: Prior) -> Tensor:
        fitted = [each.draw(round(float(each.shares.sum()))) for each in self.fitted]
        return torch.cat([*fitted, prior.broad(self.broad)])

    def log_intensity(self, prior: Prior, points: Tensor) -> Tensor:
        """The density times the number of points."""
        broad = prior.broad_log_prob(points) + math.log(self.broad)
        fitted = [each.log_probs(points).logsumexp(0) for each in self.fitted]
        return torch.stack([broad, *fitted]).logsumexp(0)


class Mode(NamedTuple):
    hill: Hill
    mass: float
    unsure: bool
    """Whether it may matter, and has too few good points to tell its mass."""


@dataclass(frozen=True)
class Population:
    """Evaluated points, and their importance weights."""

    points: Tensor
    """`[count, axes]`."""
    heights: Tensor
    """`[count]`: the log of the prior times the likelihood."""
    proposal: Proposal
    log_intensity: Tensor
    """`[count]`: the proposal's, at the points."""
    stages: Tensor
    """`[count]`: the stage that drew each point."""
    own_intensity: Tensor
    """`[count]`: the log intensity of that stage alone."""
    unit: Tensor
    """`[axes]`: the lengths in which nearness is judged."""
    noisy: bool = False
    """Whether the heights are estimates from particles."""

    @staticmethod
    def of(
        prior: Prior, proposal: Proposal, points: Tensor, heights: Tensor, noisy: bool = False
    ) -> Population:
        intensity = proposal.log_intensity(prior, points)
        stages = torch.zeros(len(points), dtype=torch.long)
        return Population(
            points, heights, proposal, intensity, stages, intensity, prior.unit, noisy
        )

    def joined(self, prior: Prior, new: Population) -> Population:
        first, second = self.proposal, new.proposal
        old = self.log_intensity.logaddexp(second.log_intensity(prior, self.points))
        added = new.log_intensity.logaddexp(first.log_intensity(prior, new.points))
        return Population(
            torch.cat([self.points, new.points]),
            torch.cat([self.heights, new.heights]),
            Proposal(first.broad + second.broad, first.fitted + second.fitted),
            torch.cat([old, added]),
            torch.cat([self.stages, new.stages + self.stages[-1] + 1]),
            torch.cat([self.own_intensity, new.own_intensity]),
            self.unit,
            self.noisy,
        )

    @cached_property
    def log_weights(self) -> Tensor:
        """`[count]`. The weights sum to the evidence. Within a mode, each stage counts by its worth
        there, so that stages from before the mode was found take nothing from its mass."""
        own = (self.heights - self.own_intensity).nan_to_num(-math.inf, -math.inf, -math.inf)
        if not self.stages[-1]:
            return own
        weights = self._steady.clone()
        for rows in (mode.hill.rows for mode in self.modes):
            member = self.stages[rows] == torch.unique(self.stages[rows]).unsqueeze(1)
            worths = 1 / (own[rows] + member.double().log()).softmax(1).square().sum(1)
            # A stage that a single point carries says nothing, however heavy that point is.
            shares = (worths - 1).clamp(min=1e-9).square() / member.sum(1)
            weights[rows] = own[rows] + ((shares / shares.sum()) @ member.double()).log()
        return weights

    @cached_property
    def _steady(self) -> Tensor:
        """Log weights against the mixture of all stages. They are good to fit proposals to, but
        run low at the points that earlier proposals were fitted to."""
        return (self.heights - self.log_intensity).nan_to_num(-math.inf, -math.inf, -math.inf)

    @cached_property
    def modes(self) -> list[Mode]:
        """Those that are not hopeless: the heaviest, and then the most promising."""
        kept, total, found = self._hills(), self._steady.logsumexp(0), []
        # A mode that was only just climbed may look narrower than it is, so it needs a stage more.
        seasoned = (self.stages < max(int(self.stages[-1]), 1)) | (len(kept) == 1)
        for hill in kept:
            weights = self._steady[hill.rows] - total
            matters = hill.hope - self.log_intensity[hill.rows[0]] - total > math.log(NEGLIGIBLE)
            unsure = worth(weights[seasoned[hill.rows]]) < self._few and bool(matters)
            found.append(Mode(hill, float(weights.exp().sum()), unsure))
        return sorted(found, key=lambda mode: (-round(mode.mass, 2), -mode.hill.hope))

    @property
    def _few(self) -> int:
        """The fewest effective points that show the shape of a mode."""
        return 4 + 2 * len(self.unit)

    def _hills(self) -> list[Hill]:
        """The hills that are not hopeless, with each false peak joined to the one it is part of."""
        kept: list[tuple[Hill, Normals]] = []
        for hill in hills(self.points / self.unit, self.heights, self.noisy):
            if hill.hope < self.heights.max() - HOPELESS:
                continue
            n = next((n for n, each in enumerate(kept) if self._part_of(hill, *each)), len(kept))
            if n < len(kept):
                hill = kept[n][0]._replace(rows=torch.cat([kept[n][0].rows, hill.rows]))
            weights = tempered(self._steady[hill.rows], min(self._few, len(hill.rows) / 2))
            cloud = Normals.one(self.points[hill.rows], weights, self.spread(hill))
            kept[n : n + 1] = [(hill, cloud)]
        return [hill for hill, _ in kept]

    def _part_of(self, hill: Hill, higher: Hill, cloud: Normals) -> bool:
        """Whether a peak is inside a higher one's cloud; or is on its slopes, and only looks like
        a peak because the points beside it fell off a thin ridge."""
        peak, height = self.points[hill.rows[:1]], self.heights[hill.rows[0]]
        beyond = float(cloud.distances(peak)) - (INSIDE + len(self.unit) ** 0.5) ** 2
        if beyond < 0 or beyond > SLOPE * (self.heights[higher.rows[0]] - height):
            return bool(beyond < 0)
        apart = replace(cloud, means=peak).distances(self.points)[0]
        return bool((self.heights[apart.topk(len(hill.around), largest=False)[1]] > height).any())

    @property
    def settled(self) -> bool:
        """Whether the mass of every mode that may matter is known."""
        return bool(self.modes) and not any(mode.unsure for mode in self.modes)

    @property
    def heavy(self) -> bool:
        """Whether the weights have so heavy a tail that their effective number means little."""
        weights = self.log_weights.softmax(0)
        return float(weights.max()) > HEAVY_POINT and pareto_k(weights) > HEAVY_TAIL

    def spread(self, hill: Hill) -> Tensor:
        """A covariance for a hill with too few points to have one of its own."""
        offsets = self.points[hill.around] - self.points[hill.rows[0]]
        return (offsets.square().mean(0) + 1e-18).diag()

    def next(self, count: int) -> Proposal:
        """The proposal for a stage of `count` points. Each mode is tempered alone, so that one
        that is climbed late does not lose its points to the others."""
        if not (modes := self.modes[:MOST_MODES]):
            return Proposal(count)
        broad, parts = math.ceil(BROAD * count), []
        shares = torch.tensor([mode.mass + (UNSURE if mode.unsure else MINOR) for mode in modes])
        shares *= (count - broad) / shares.sum()
        for (hill, _, _), share in zip(modes, shares.tolist(), strict=True):
            least = min(max(TEMPERED_SHARE * share, self._few), len(hill.rows) / 2)
            weights = tempered(self._steady[hill.rows], least)
            parts.append(Normals.around(self.points[hill.rows], weights, self.spread(hill), share))
        return Proposal(broad, (Normals.joined(parts),))

    def missed_by(self, prior: Prior, proposal: Proposal) -> Tensor:
        """`[count]`: the normalised weights of the points that another proposal all but never
        reaches, and zero for the rest."""
        there = self.heights - proposal.log_intensity(prior, self.points)
        missed = there - self.log_weights.logsumexp(0) > math.log(MISSED)
        return self.log_weights.softmax(0) * missed


def cholesky(covariance: Tensor) -> Tensor:
    ridge = torch.diag_embed(1e-9 * covariance.diagonal(0, -2, -1))
    factor: Tensor = torch.linalg.cholesky(covariance + ridge)
    return factor
