import pytest
import torch

from experiments.crowds import known_of, readings
from experiments.malleson2020 import printed, trials
from inference import Reading
from inference.distributions import real
from inference.runtime import seeded
from ppl_abm import simulate
from ppl_abm.models import Station


def windows_of(crowd, particles, jitter, weighting, beside=()):
    model = Station(crowd.scene)
    inputs = known_of(model, crowd), readings(crowd.observations)
    with seeded(0):
        filters = [*beside, printed.Filter(weighting, particles, jitter)]
        return [each[-1] for each in printed.run_filters(model, *inputs, filters)]


def test_the_printed_formulas():
    positions, read = real([[[3, 0], [0, 4]], [[0, 0], [20, 0]]]), real([[0, 0], [0, 0]])
    assert printed.mean_error(positions, read) == 12.5
    weights = printed.inverse_distance(printed.distances(positions, read), noise=1.0)
    assert weights.tolist() == pytest.approx([0.8, 0.2])
    window = printed.Window(Reading(0.0, ["a", "b"], read), positions, weights, positions)
    assert printed.estimate(window).flatten().tolist() == pytest.approx([2.4, 0, 4, 3.2])


def test_without_jitter_or_collisions_every_particle_walks_with_the_truth():
    crowd = simulate("station", agents=3, every=100, noise=0)
    # Neither the jitter nor the particles of a filter that runs beside it may leak in.
    windows = windows_of(crowd, 4, 0.0, printed.inverse_distance, [printed.Filter(None, 9, 1.0)])
    assert len({len(window.reading.ids) for window in windows}) > 1  # someone left early
    assert max(printed.mean_error(w.after, w.reading.values) for w in windows) < 1e-5


@pytest.mark.parametrize(("weighting", "exact"), [("likelihood", True), ("printed", False)])
def test_only_the_likelihood_gives_the_exact_posterior_of_a_lone_walker(weighting, exact):
    crowd = simulate("station", agents=1, steps=20, every=20, noise=1.0)
    (window,) = windows_of(crowd, 20_000, 0.25, trials.WEIGHTINGS[weighting])
    # Along the walk, the prior is the sum of the jitters, and the Kalman update is exact.
    prior = 0.25**2 * (20 - crowd.agents["entry_time"].item())
    variance = float(window.after[:, 0, 0].var())
    assert (variance == pytest.approx(prior / (prior + 1), rel=0.06)) == exact


def test_the_benchmark_resamples_nothing():
    crowd = simulate("station", agents=5, steps=40, every=20)
    assert all(torch.equal(w.before, w.after) for w in windows_of(crowd, 10, 0.25, None))
