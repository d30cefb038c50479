"""Every mode gets its share, offline and online, or there is a warning."""

import itertools
import json
import warnings

import numpy as np
import pytest
import torch

from inference import (
    Approximation,
    ApproximationWarning,
    Learning,
    Likelihood,
    LocalUKF,
    ModelError,
    Tracker,
    calibrate,
)
from inference.calibration import offline, online, population
from inference.calibration.modes import hills
from tests.support.many_modes import (
    Circling,
    Drifting,
    Flipping,
    Formula,
    Peaks,
    Waving,
    drifted,
    on_a_line,
)
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.shared_toys import Blurred

pytestmark = pytest.mark.filterwarnings("error::inference.ApproximationWarning")
SWITCHED = list(itertools.permutations([-1.0, 0.2, 1.2]))
PEAKS = {
    "four unequal": ([[-2], [-0.5], [0.6], [1.7]], [0.01, 0.1, 0.03, 0.05], [0.1, 0.4, 0.3, 0.2]),
    "narrow in the tail": ([[0], [3.5]], [0.2, 0.01], [0.6, 0.4]),
    "two parameters": ([[-1, 1], [1, 1], [0, -1.5]], [0.02, 0.1, 0.05], [0.2, 0.5, 0.3]),
    "label switching": (SWITCHED, [0.05] * 6, [1 / 6] * 6),
}


def assert_shares(found, exact, draws):
    """Each run must be as near as that many independent draws would nearly always be."""
    exact = np.asarray(exact)
    if not (np.abs(found - exact) <= 3.5 * np.sqrt(exact * (1 - exact) / draws)).all():
        raise Disagreement(f"{found} are not {exact}")


def causes(likelihood, **options):
    """What it warns of, by cause, which must be what it keeps."""
    with pytest.warns(ApproximationWarning) as caught:
        tree = calibrate(likelihood, **options)
    kept = json.loads(tree["posterior"].attrs["approximations"])
    assert [str(each.message) for each in caught] == [each["message"] for each in kept]
    assert len({each["cause"] for each in kept}) == len(kept)
    return {each["cause"]: each["message"] for each in kept}


def learned(kind, readings, seed=0, **settings):
    tracker = Tracker(kind(), Blurred(), Learning(LocalUKF(), **settings), seed=seed)
    return [tracker.update(reading) for reading in readings][-1].shared


@pytest.fixture
def one_hill(monkeypatch):
    """A wrong method: it fits one cloud to all the points."""

    def merged(points, heights, noisy):
        found = hills(points, heights)
        return [found[0]._replace(rows=torch.cat([hill.rows for hill in found]))]

    monkeypatch.setattr(population, "hills", merged)


def test_each_chain_weighs_both_signs_of_a_squared_drift():
    grid, density = on_a_line(Drifting, readings := drifted(2.25))
    exact = float(density[grid < 0].sum() / density.sum())
    tree = calibrate(Likelihood(Drifting(), Blurred(), readings))
    shares = (tree["posterior"]["a"] < 0).mean("draw").values
    assert_shares(shares, exact, 200)
    assert_unbiased(shares, exact, "P(a < 0)", within=0.1)


@pytest.mark.parametrize("case", PEAKS)
def test_each_chain_finds_every_mode_and_the_evidence(case):
    tree = calibrate(peaks := Peaks(*PEAKS[case]))
    assert_shares(peaks.found(tree), peaks.shares, 200)
    assert_unbiased(tree["sample_stats"]["log_evidence"], 0, "the log evidence", within=0.3)


def test_one_cloud_for_all_modes_is_caught(one_hill):
    peaks = Peaks(*PEAKS["two parameters"])
    with warnings.catch_warnings(action="ignore"), pytest.raises(Disagreement):
        assert_shares(peaks.found(calibrate(peaks)), peaks.shares, 200)


@pytest.mark.parametrize("window", [200, 6])
def test_online_four_modes_keep_their_shares(window):
    grid, density = on_a_line(Waving, readings := drifted(0.6, steps=30))
    values, weights = learned(Waving, readings, window=window)
    cuts = torch.tensor([-1.1, 0.0, 1.0], dtype=torch.float64)
    exact = np.bincount(torch.bucketize(grid, cuts), density / density.sum())
    assert_shares(np.bincount(torch.bucketize(values["a"], cuts), weights, 4), exact, 256)


def test_online_each_whole_number_keeps_its_own_mode_beyond_the_window():
    readings = drifted(1.0, steps=30)
    exact = np.array([on_a_line(Flipping, readings, k=k)[1].sum() for k in range(3)])
    exact *= [0.2, 0.5, 0.3]
    for seed in range(2):
        values, weights = learned(Flipping, readings, seed, window=6)
        assert_shares(np.bincount(values["k"], weights, 3), exact / exact.sum(), 256)


def test_one_thin_skewed_mode_raises_no_doubt():
    def thin(a):
        return -300 * (2 * a[:, 0] + 0.5 * (-4 * a[:, 0]).exp() * (1 + (a[:, 1] / 2) ** 2))

    for seed in range(2):
        tree = calibrate(Formula(2, thin), seed=seed)
        assert tree["posterior"].attrs["approximations"] == "[]"
        assert tree["sample_stats"]["evaluations"].max() < 1000


def test_a_mode_that_only_some_chains_find_is_a_warning():
    found = causes(Peaks([[0, 0], [2.5, 2.2]], [0.1, 0.02], [0.6, 0.4]), chains=8)
    assert "of a may be wrong: a chain found a mode that another missed" in found["chains"]
    assert "evidence" in found


def test_chains_that_weigh_the_same_modes_differently_are_a_warning():
    class Unsteady(Peaks):
        def evaluate(self, values, runner=None):
            found, a = super().evaluate(values), values["a"].flatten()
            favoured = (torch.arange(len(a)) < len(a) / 2) == (a > 0)
            return found._replace(log_likelihood=found.log_likelihood + 1.0 * favoured)

    found = causes(Unsteady([[-1], [1]], [0.3, 0.3], [0.5, 0.5]), chains=2)
    assert "disagree beyond their error" in found["chains"]


def test_the_filter_is_audited_at_the_best_value():
    class Audited(Peaks):
        def audit(self, values):
            return [Approximation("locality", "x", 3.0, f"at {float(values['a']):.1f}")]

    assert causes(Audited([[1.5]], [0.1], [1.0]), chains=1) == {"locality": "at 1.5"}


def test_an_audit_that_fails_is_a_warning_and_keeps_the_posterior(monkeypatch):
    def refuse(*_, **__):
        raise ModelError("no trial")

    likelihood = Likelihood(Drifting(), Blurred(), drifted(1.0, steps=3))
    monkeypatch.setattr("inference.calibration.likelihood.Tracker", refuse)
    assert "no trial" in causes(likelihood, chains=1, draws=20)["audit"]


def test_a_noisy_likelihood_is_a_warning(monkeypatch):
    monkeypatch.setattr(offline, "MOST_STAGES", 6)
    noise = torch.Generator().manual_seed(0)
    noisy = Formula(1, lambda a: 3 * torch.randn(len(a), generator=noise) - a[:, 0] ** 2)
    assert {"effective draws", "heavy tails"} <= causes(noisy).keys()


def test_more_modes_than_it_can_weigh_are_a_warning(monkeypatch):
    monkeypatch.setattr(offline, "MOST_STAGES", 4)
    comb = Formula(1, lambda a: 200 * (40 * a[:, 0]).cos() - a[:, 0] ** 2 / 2)
    assert "could not weigh all" in causes(comb, chains=1)["modes"]


def test_online_a_past_that_no_normals_fit_is_a_warning():
    with pytest.raises(ApproximationWarning, match=r"at time \d+, the posterior of a, b .* window"):
        learned(Circling, drifted(1.0, steps=30), window=6)


def test_online_a_posterior_that_leaves_its_past_is_a_warning():
    early, late = drifted(0.25, steps=12), drifted(4.0, steps=24)
    gap = early[-1].values - late[12].values
    readings = [*early, *(type(r)(r.time, r.ids, r.values + gap) for r in late[13:])]
    with pytest.raises(ApproximationWarning, match="far from the present one"):
        learned(Drifting, readings, window=6)


def test_online_renewals_that_keep_failing_are_a_warning(monkeypatch):
    monkeypatch.setattr(online, "MOST_STAGES", 1)
    monkeypatch.setattr(population.Population, "next", lambda _, count: population.Proposal(count))
    with pytest.raises(ApproximationWarning, match=r"at time \d+, .* of a .* repeated renewals"):
        learned(Drifting, drifted(2.25, steps=30))


def test_noise_in_a_tail_makes_no_hopeful_peak(seeded_doubles):
    points = torch.linspace(0, 1, 400).double().unsqueeze(1)
    noise = torch.randn(400, generator=torch.Generator().manual_seed(0)).abs()
    heights = -300 * points[:, 0] ** 2 * (1 + noise)

    def hopeful(noisy):
        return sum(hill.hope > -10 for hill in hills(points, heights, noisy))

    assert hopeful(noisy=True) == 1 < hopeful(noisy=False)
