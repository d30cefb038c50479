import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from inference import Chance, Choice, Gaussian, Sticky, TruncatedNormal
from inference.distributions import real
from inference.runtime import seeded
from tests.support.monte_carlo import FALSE_ALARM

DRAWS = 40_000
SHARES = real([0.5, 0.0, 0.3, 0.2])
STICKY = 0.6 * torch.eye(4)[2].double() + 0.4 * SHARES
FINITE = {
    "choice": (Choice(SHARES), SHARES),
    "chance": (Chance(0.3), real([0.7, 0.3])),
    "sticky": (Sticky(torch.tensor(2), 0.4, SHARES), STICKY),
}


@pytest.mark.parametrize(("law", "chances"), FINITE.values(), ids=FINITE)
def test_finite_laws_equal_their_categorical(law, chances):
    assert torch.allclose(law.log_prob(law.enumerate_support()).exp(), chances)
    with seeded(0):
        counts = law.expand((DRAWS // 4, 4)).sample().flatten().bincount(minlength=len(chances))
    assert not counts[chances == 0].any()
    expected = chances[chances > 0] / chances.sum() * DRAWS
    assert stats.chisquare(counts[chances > 0], expected).pvalue > FALSE_ALARM


def test_sticky_takes_chances_for_each_agent():
    law = Sticky(torch.tensor([0, 0, 2]), real([1, 0, 1]), torch.eye(3)[[2, 2, 1]])
    assert law.sample((5,)).tolist() == [[2, 0, 1]] * 5
    assert law.log_prob(torch.tensor([2, 0, 2])).exp().tolist() == [1, 1, 0]


def test_gaussian_equals_normal():
    loc, scale = real([[1.0, -2.0], [0.0, 3.0]]), real([0.5, 2.0])
    law, normal = Gaussian(loc, scale), dist.Normal(loc, scale[:, None]).to_event(1)
    with seeded(0):
        draws = law.sample((DRAWS,))
    assert torch.allclose(law.log_prob(draws), normal.log_prob(draws))
    standard = (draws - loc) / scale[:, None]
    assert stats.kstest(standard.flatten(), "norm").pvalue > FALSE_ALARM


def test_truncated_normal_equals_scipys():
    law, exact = TruncatedNormal(1.0, 2.0, 0.2), stats.truncnorm(-0.4, float("inf"), 1.0, 2.0)
    with seeded(0):
        draws = law.sample((DRAWS,))
    assert stats.kstest(draws, exact.cdf).pvalue > FALSE_ALARM
    assert torch.allclose(law.log_prob(draws), real(exact.logpdf(draws)))
    assert (float(law.mean), float(law.variance)) == pytest.approx((exact.mean(), exact.var()))
    assert law.log_prob(real(0.1)) == -torch.inf
