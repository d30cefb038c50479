"""The comparisons that the exact tests rest on."""

import numpy as np
import pytest

from tests.support import monte_carlo
from tests.support.monte_carlo import Disagreement, TooNoisy

NOISE, OTHER = np.random.default_rng(0).normal(size=(2, 30, 4))
COMPARISONS = {
    "assert_unbiased": (0.0,),
    "assert_same_mean": (0.01 * OTHER,),
    "assert_same_mean_as_published": (0.0, 0.01, 30),
}


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_bias_fails_and_so_does_noise_that_could_hide_it(name):
    def compare(runs):
        getattr(monte_carlo, name)(runs, *COMPARISONS[name], "toy", within=0.1)

    bias = np.array([0, 0, 0.1, 0])
    compare(0.01 * NOISE)
    with pytest.raises(Disagreement):
        compare(0.01 * NOISE + bias)
    with pytest.raises(TooNoisy):
        compare(NOISE + bias)
