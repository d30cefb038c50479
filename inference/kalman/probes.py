"""A few extra rows in each step of the UKF, which show whether its shortcuts hold there and then.

A probe takes one hypothesis of each agent, and pushes its state and its noise by one standard
deviation, alone and together. If the hypothesis borrows its linearisation, its lender gets the same
pushes. For a step that is linear, with noise that is simply added, every strain is zero.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from inference.kalman.arrivals import by_site, count_axes
from inference.kalman.mixture import Mixture, Strains
from inference.kalman.sharing import Loans
from inference.numerics.indexing import taking
from inference.numerics.resampling import systematic

# The push on the state and on the noise in each row. The last three rows are the lender's.
# Equal and opposite noises would hide a bound that is the same on both sides.
PUSHES = torch.tensor(
    [(0, 0), (0, 1), (1, 0), (0, -2), (-1, 0), (1, 1), (0, 0), (0, 1), (1, 0)], dtype=torch.float64
)
OWN = 6
# Sums of rows that are zero if: the step is linear in the noise; its effect does not depend on the
# state; the step is linear in the state; and the lender feels the noise and the state alike.
CONTRASTS = torch.tensor(
    [
        [-1 / 2, 1 / 3, 0, 1 / 6, 0, 0, 0, 0, 0],
        [1, -1, -1, 0, 0, 1, 0, 0, 0],
        [-1, 0, 0.5, 0, 0.5, 0, 0, 0, 0],
        [-1, 1, 0, 0, 0, 0, 1, -1, 0],
        [-1, 0, 1, 0, 0, 0, 1, 0, -1],
    ],
    dtype=torch.float64,
)
PROBED = 64  # probes times agents, unless one for each agent is already more
EVERY, FAR = 4, 2.5  # every fourth probe pushes this far, to find a bound in the tails
SLOPE_DISCOUNT = 3
SKEW_WEIGHT = 4  # a bound that stops the noise leaves a belief further from normal than a bend does
MOST_STRAIN = 4.0  # so that someone who meets a wall does not speak for the whole crowd


@dataclass(frozen=True)
class Probes:
    rows: Mixture
    """Only its means and its other fields count."""
    normals: dict[str, Tensor]
    """For each noise site, `[rows, 1, ...]`."""
    chosen: Tensor
    """`[probes, agents]`: the hypotheses, drawn by weight."""

    @staticmethod
    def of(belief: Mixture, loans: Loans | None) -> "Probes":
        (hypotheses, agents, size), noise = belief.mean.shape, belief.layout.noise
        count, pushes = max(PROBED // agents, 1), PUSHES[: None if loans else OWN]
        # A stream of their own, so that probes which find nothing change no result.
        source = np.random.default_rng(abs(hash(belief.others.time)))
        uniform = torch.from_numpy(source.random((count, 1 + size + count_axes(noise))))
        chosen = systematic(belief.weights, uniform[:1, 0].expand(agents), count)
        lenders = loans.lenders.gather(0, loans.groups.gather(0, chosen)) if loans else chosen
        take = taking((hypotheses, agents), torch.cat([chosen] * OWN + [lenders] * 3 * bool(loans)))
        signs = (uniform[:, 1:] - 0.5).sign() * _lengths(count)
        reach = _variances(belief.covariance, chosen).clamp(min=0).sqrt() * signs[:, None, :size]
        mean = take(belief.mean) + (pushes[:, :1, None, None] * reach).flatten(0, 1)
        normals = by_site((pushes[:, 1:, None] * signs[:, size:]).flatten(0, 1), noise)
        # The filter draws a discrete site at every point, and so takes no shortcut with it.
        normals |= {name: 0 * normals[name] for name, site in noise.items() if site.discrete}
        return Probes(replace(belief, mean=mean, others=belief.others.map(take)), normals, chosen)

    def strains(self, ends: Tensor, covariance: Tensor, present: Tensor) -> Strains:
        """From the rows' vectors after the step, and the hypotheses' predicted `covariance`."""
        ends = ends.view(-1, self.chosen.numel() * ends.shape[-1])
        contrasts = CONTRASTS[: None if len(ends) > OWN else 3, : len(ends)]
        errors = (
            (contrasts @ (ends - ends[0])).square().view(len(contrasts), *self.chosen.shape, -1)
        )
        worst = (errors / (_variances(covariance, self.chosen) + 1e-18)).amax(-1)
        worst = worst / _lengths(len(self.chosen)) ** 4  # as for a smooth step, at one deviation
        worst = worst.nan_to_num(MOST_STRAIN)  # a push may leave the model's domain
        means = worst.clamp(max=MOST_STRAIN).mean(1) @ present.double() / present.sum()
        skew, interplay, bend, *lent = means.tolist()
        # An interplay changes the variance only to second order. Slopes differ wherever a step
        # bends, and cost less than a wrong noise does.
        unlike = lent[0] + lent[1] / SLOPE_DISCOUNT if lent else 0.0
        return Strains(skew + interplay**2, unlike, SKEW_WEIGHT * skew + interplay + bend)


@cache
def _lengths(probes: int) -> Tensor:
    return torch.where(torch.arange(1, probes + 1) % EVERY == 0, FAR, 1.0).double().unsqueeze(-1)


def _variances(covariance: Tensor, chosen: Tensor) -> Tensor:
    """`[probes, agents, size]`, from a local covariance or a joint one."""
    every = covariance.diagonal(0, -2, -1).reshape(len(covariance), chosen.shape[1], -1)
    return taking(every.shape, chosen)(every)
