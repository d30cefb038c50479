"""What stands in for the readings that have left the window of online learning."""

from collections.abc import Iterator

import torch
from torch import Tensor

from inference.calibration.doubts import forgotten
from inference.calibration.population import Normals, Population, cholesky, moments, worth
from inference.calibration.prior import Prior
from inference.errors import Approximation

# The fit is doubted if it is this many nats from the posterior that it stands for (Kullback and
# Leibler's divergence), or if the posterior has since moved this many deviations from it.
MOST_DIVERGENCE, MOST_MOVED = 0.3, 6.0
# A mode gets another normal while its log density is off by this deviation, and it has enough
# effective points for each.
CLOSE, MOST_PARTS, POINTS_AN_AXIS, ROUNDS = 0.3, 6, 6, 15
EXACT = 0.15  # the deviation below which a fit has the right shape


class Past:
    """A fit to an earlier posterior: normals for each mode and each value of the whole numbers."""

    def __init__(self, prior: Prior, old: Population) -> None:
        self.prior, self.old, self.whole = prior, old, prior.whole
        real, kinds = old.points[:, ~self.whole], old.points.round() * self.whole
        groups, parts = [], []
        for hill, _, _ in old.modes:
            wider = old.spread(hill)[~self.whole][:, ~self.whole]
            wider = moments(real[hill.rows], old.log_weights[hill.rows].softmax(0), wider)[1]
            for kind in torch.unique(kinds[hill.rows], dim=0):
                groups.append(rows := hill.rows[(kinds[hill.rows] == kind).all(1)])
                parts.append(_fitted(real[rows], old.log_weights[rows], old.heights[rows], wider))
        owners = torch.tensor([n for n, part in enumerate(parts) for _ in part.shares])
        self.normals = Normals.joined(parts)
        self.kinds = torch.stack([kinds[rows[0], self.whole] for rows in groups])[owners]
        self.log_masses = torch.stack([old.log_weights[r].logsumexp(0) for r in groups])[owners]
        # Where the shape is right, the heights give the mass with no Monte Carlo error, which would
        # otherwise build up from one window to the next.
        misses = old.heights - self.log_prob(old.points)
        for n, rows in enumerate(groups):
            offset, deviation = _mean_and_deviation(misses[rows], old.log_weights[rows])
            if deviation < EXACT and worth(old.log_weights[rows]) > POINTS_AN_AXIS:
                self.log_masses[owners == n] += offset

    def log_prob(self, points: Tensor) -> Tensor:
        """On the scale of the old heights."""
        alike = (self.kinds.unsqueeze(1) == points[:, self.whole].round()).all(-1)
        parts = self.normals.log_probs(points[:, ~self.whole]) + self.log_masses.unsqueeze(1)
        return (parts + alike.double().log()).logsumexp(0)

    def nearest(self, points: Tensor) -> Tensor:
        """For each point, the row of the nearest possible old one with the same whole numbers."""
        old, whole = self.old.points, self.whole
        alike = (points[:, None, whole].round() == old[:, whole].round()).all(-1)
        hill = self.old.modes[0].hill
        weights = self.old.log_weights[hill.rows].softmax(0)
        unit = moments(old[hill.rows], weights, self.old.spread(hill))[1].diagonal().sqrt()
        apart = torch.cdist(points / unit, old / unit)
        return (apart + 1e12 * ~(alike & self.old.heights.isfinite())).argmin(1)

    def doubts(self, now: Population, time: float) -> Iterator[Approximation]:
        """Whether it fitted badly, or is now being read far out in its tails."""
        weights = self.old.log_weights.softmax(0)
        misfit = (self.old.heights - self.log_prob(self.old.points))[weights > 1e-9]
        far = self.normals.distances(now.points[:, ~self.whole]).amin(0).sqrt()
        far = far - float((~self.whole).sum()) ** 0.5
        if weights[weights > 1e-9] @ misfit > MOST_DIVERGENCE:
            yield forgotten(self.prior, time, "had another shape, or was noisy")
        elif now.log_weights.softmax(0) @ far > MOST_MOVED:
            yield forgotten(self.prior, time, "was far from the present one")


def _fitted(points: Tensor, log_weights: Tensor, heights: Tensor, wider: Tensor) -> Normals:
    """The mixture, by expectation and maximisation, that follows the known `heights` best."""
    weights, fits = log_weights.softmax(0), [Normals.one(points, log_weights, wider)]

    def misfit(fit: Normals) -> float:
        return _mean_and_deviation(heights - fit.log_probs(points).logsumexp(0), log_weights)[1]

    # A normal mode is read exactly from its heights, where moments would have Monte Carlo error.
    if (exact := _parabola(points, log_weights, heights, fits[0])) and misfit(exact) < EXACT:
        return exact
    most = min(MOST_PARTS, int(worth(log_weights) / POINTS_AN_AXIS / max(points.shape[1], 1)))
    while len(fits) < most and points.shape[1] and misfit(fits[-1]) > CLOSE:
        # Start from slices of equal mass, across the longest axis.
        order, count = (points @ torch.linalg.eigh(wider)[1][:, -1]).argsort(), len(fits) + 1
        slices = (weights[order].cumsum(0) * count).clamp(max=count - 1).long()[order.argsort()]
        shares = weights * ((slices == torch.arange(count).unsqueeze(1)) + 1e-6)
        for _ in range(ROUNDS):
            means, covariances = moments(points, shares / shares.sum(1, True), wider)
            fit = Normals(shares.sum(1), means, cholesky(covariances))
            shares = weights * fit.log_probs(points).softmax(0) + 1e-300
        fits.append(fit)
    # Under a noisy likelihood no fit is close, and one with more parts only follows the noise.
    closest = min(fits, key=misfit)
    return closest if misfit(closest) < 0.7 * misfit(fits[0]) else fits[0]


def _parabola(
    points: Tensor, log_weights: Tensor, heights: Tensor, near: Normals
) -> Normals | None:
    """The normal whose log density fits the heights by least squares, if there is one."""
    axes, (mean,), (factor,) = points.shape[1], near.means, near.factors
    z = torch.linalg.solve_triangular(factor, (points - mean).T, upper=False).T
    i, j = torch.triu_indices(axes, axes)
    terms = torch.cat([torch.ones(len(z), 1), z, z[:, i] * z[:, j]], 1)
    if not axes or worth(log_weights) < 2 * terms.shape[1]:
        return None
    weighed = terms.T * log_weights.softmax(0)
    found = torch.linalg.pinv(weighed @ terms) @ weighed @ (heights - log_weights.logsumexp(0))
    slope, curve = found[1 : 1 + axes], torch.zeros(axes, axes).index_put((i, j), found[1 + axes :])
    if torch.linalg.eigvalsh(precision := -curve - curve.T).min() <= 0:
        return None
    covariance = precision.inverse()
    centre = mean + near.factors @ covariance @ slope
    return Normals(near.shares, centre, near.factors @ cholesky(covariance))


def _mean_and_deviation(values: Tensor, log_weights: Tensor) -> tuple[float, float]:
    weights = log_weights.softmax(0)
    mean = weights @ values
    return float(mean), float(weights @ (values - mean).square()) ** 0.5
