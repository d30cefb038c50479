import numpy as np
import pytest
import torch
from scipy import special, stats

from inference import State
from inference.distributions import real
from ppl_abm.errors import InputError
from ppl_abm.scene.schema import CounterSettings, rectangle
from ppl_abm.sensors.counts import Counted, CountSensor, count_log_likelihood, place_of
from tests.support.monte_carlo import assert_unbiased


@pytest.mark.parametrize("detection", [0.3, 0.9, 1.0])
@pytest.mark.parametrize("false_alarms", [0.0, 0.01, 2.0, 150.0])
def test_the_law_is_a_binomial_convolved_with_a_poisson(detection, false_alarms):
    count, people = np.array([0, 1, 7, 60, 900])[:, None], np.array([0, 1, 8, 70, 500, 3000])
    seen = np.arange(901)[:, None, None]
    terms = stats.binom.logpmf(seen, people, detection)
    exact = special.logsumexp(terms + stats.poisson.logpmf(count - seen, false_alarms), axis=0)
    found = count_log_likelihood(count, people, detection, false_alarms)
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-9)


def test_draws_follow_the_law(seeded_doubles):
    law = Counted(torch.tensor(3), 0.7, 0.5)
    counts = torch.arange(6.0)
    draws = law.sample((20_000,))
    assert_unbiased(
        draws[:, None] == counts, law.log_prob(counts).exp(), "frequencies", within=0.015
    )
    assert_unbiased((draws - law.mean) ** 2, law.variance, "variance", within=0.05)


def test_only_those_present_at_a_counter_are_counted():
    state = State(
        node=torch.tensor([[4, 4, 2, 4]]),
        position=real([[[1, 1], [1.5, 1], [3, 1], [1, 1]]]),
        present=torch.tensor([[True, True, True, False]]),
    )
    on_nodes = CountSensor.on_nodes(CounterSettings(), {"a": 4, "b": 2, "c": 0})
    zones = {name: rectangle(2 * i, 0, 2 * i + 2, 2) for i, name in enumerate("abc")}
    on_zones = CountSensor.on_zones(CounterSettings(), zones)
    assert on_nodes.census(state).tolist() == on_zones.census(state).tolist() == [[2, 1, 0]]


def test_a_counter_is_listed_or_named_after_its_place():
    settings = CounterSettings(places={"camera": "hall", "lost": "attic"})
    assert [place_of(name, settings, ["hall"]) for name in ("camera", "hall")] == ["hall"] * 2
    with pytest.raises(InputError, match="did you mean 'camera'"):
        place_of("camra", settings, ["hall"])
    with pytest.raises(InputError, match="'lost' is at 'attic'"):
        place_of("lost", settings, ["hall"])
