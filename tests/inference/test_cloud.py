import math

import pytest
import torch
from scipy import stats

from inference import Cloud, LocalUKF, State, Tracker
from inference.distributions import real
from inference.numerics.matrices import weighted_products, weighted_products_twin
from inference.numerics.medians import medians
from inference.particles.weight_health import pareto_k
from tests.support.toys import Direct, Doors, readings_of
from tests.support.twins import medians_twin

PRESENT = torch.tensor([[True, True, False], [False, True, False]])
STATE = State(
    present=PRESENT, place=real([[1, 2, 3], [5, 6, 7]]), door=torch.tensor([[0] * 3, [1] * 3])
)


def test_summaries_are_given_presence():
    cloud = Cloud(STATE, real([[0.25], [0.75]]))
    assert cloud.presence.tolist() == [0.25, 1, 0]
    assert cloud.mean("place").tolist() == [1, 5, 6]
    assert cloud.probabilities("door", 2).tolist() == [[1, 0], [0.25, 0.75], [0.25, 0.75]]


def test_counts_follow_rows_if_weights_are_shared_and_are_independent_if_not():
    both_or_none = torch.tensor([[True, True], [False, False]])
    state = State(present=both_or_none)
    shared = Cloud(state, real([[0.3], [0.7]])).count_probabilities(both_or_none)
    apart = Cloud(state, real([[0.3, 0.6], [0.7, 0.4]])).count_probabilities(both_or_none)
    assert shared.tolist() == [0.7, 0, 0.3]
    assert apart.tolist() == pytest.approx([0.28, 0.54, 0.18])


def test_any_number_of_draws_from_a_mixture_shares_out_its_hypotheses_to_within_one():
    (reading,) = readings_of({0.0: {"a": (0, 0)}})
    cloud = Tracker(Doors(), Direct(), LocalUKF()).update(reading).cloud
    for count in range(1, 200):
        drawn = cloud.draw(count).door.flatten().bincount(minlength=3)
        assert drawn.tolist() == pytest.approx([count * share for share in Doors.SHARES], abs=1)


def test_pareto_k_finds_a_known_tail():
    count = 40_000
    weights = real(stats.genpareto(0.7).rvs(count, random_state=0))
    standard_error = (1 + 0.7) / math.sqrt(3 * math.sqrt(count))
    assert pareto_k(weights) == pytest.approx(0.7, abs=3.3 * standard_error)


def test_pareto_k_survives_weights_that_have_vanished_or_are_equal():
    assert pareto_k(real([1.0, *(1e-320 * n for n in range(99))])) > 1
    assert math.isnan(pareto_k(torch.ones(100).double()))


def test_the_median_stays_on_the_likelier_branch_and_is_the_mean_of_a_symmetric_cloud():
    places = real([[[0, 0], [-1, 3]], [[0.2, 0], [3, 3]], [[10, 10], [1, 3]]])
    state = State(present=torch.ones(3, 2, dtype=torch.bool), place=places)
    median = Cloud(state, real([[0.35], [0.35], [0.3]])).median("place")
    assert median[0].norm() < 0.5  # the mean is 4.3 away
    assert median[1].tolist() == pytest.approx([1, 3])


@pytest.mark.usefixtures("seeded_doubles")
def test_medians_and_products_equal_their_twins():
    values, weights = torch.randn(30, 7, 2).exp(), torch.rand(30, 7).softmax(0)
    given = (values, weights, values.mean(0))
    torch.testing.assert_close(medians(*given), medians_twin(*given))
    given = (torch.randn(11), torch.randn(11, 3, 4, 5), torch.randn(11, 3, 4, 2))
    torch.testing.assert_close(weighted_products(*given), weighted_products_twin(*given))
