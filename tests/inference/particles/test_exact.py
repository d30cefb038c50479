"""SMC against exact answers. Each comparison is also shown to catch a method that is wrong."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from inference import JointSMC, LocalSMC, Tracker, prior_guide, reading_guide
from inference.particles import smc
from tests.support.comparisons import (
    ENTERED,
    RUNS,
    compare_runs,
    compare_with_kalman,
    drift_runs,
    unrecorded,
)
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import (
    Direct,
    Doors,
    Drift,
    door_posterior,
    readings_of,
)

METHODS = {
    "local": LocalSMC(3000),
    "local-prior": LocalSMC(3000, prior_guide),
    "local-no-move": LocalSMC(3000, move=False),
    "local-always-resample": LocalSMC(3000, resample_below=1.0),
    "joint": JointSMC(8000),
    "joint-prior": JointSMC(8000, prior_guide),
}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_means_variances_and_evidence_match_the_kalman_filter(method):
    compare_with_kalman(method)


@pytest.mark.parametrize("name", ["local", "joint"])
def test_agents_who_join_at_their_first_reading_match_too(name):
    compare_with_kalman(METHODS[name], known={})


def test_a_guide_without_its_importance_ratio_is_caught(monkeypatch):
    right = smc.run_guided
    monkeypatch.setattr(smc, "run_guided", lambda *given: (right(*given)[0], torch.zeros(())))
    runs = drift_runs(METHODS["local"], ENTERED)
    for what in ("means", "variances", "evidence"):
        with pytest.raises(Disagreement):
            compare_runs(runs, [what])


def test_a_little_too_much_noise_is_caught():
    with pytest.raises(Disagreement):
        compare_with_kalman(replace(METHODS["local"], jitter=0.2), ["variances"])


PATHS = {
    "a": [(0.8, 0.3), (1.5, 1.0), (1.9, 2.1), (2.2, 3.0), (2.1, 4.2)],
    "b": [(1.1, 0.2), (1.6, 0.9), (2.9, 0.8), (3.4, 1.5), (4.3, 1.9)],
}


@unrecorded
def compare_with_enumeration(method):
    tracker = Tracker(Doors(), Direct(), method, known=ENTERED, chains=RUNS, seed=2)
    rows = {step + 1.0: {who: path[step] for who, path in PATHS.items()} for step in range(5)}
    found = [
        [chain.probabilities("door", 3).numpy() for chain in tracker.update(reading).chains]
        for reading in readings_of(rows)
    ]
    exact = [[door_posterior(path[: step + 1]) for path in PATHS.values()] for step in range(5)]
    assert_unbiased(np.swapaxes(found, 0, 1), exact, "door probabilities", within=0.03)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_door_posteriors_match_enumeration(method):
    compare_with_enumeration(method)


def test_stratified_resampling_without_its_weights_is_caught(monkeypatch):
    right = smc.SMC._resample

    def forgetful(self, *given):
        belief, survivors = right(self, *given)
        return replace(belief, log_weights=torch.zeros_like(belief.log_weights)), survivors

    monkeypatch.setattr(smc.SMC, "_resample", forgetful)
    with pytest.raises(Disagreement):
        compare_with_enumeration(METHODS["local-always-resample"])


def test_the_reading_guide_keeps_more_particles_than_the_prior():
    def size(guide):
        tracker = Tracker(Doors(), Direct(0.05), LocalSMC(1000, guide), known=ENTERED)
        return tracker.update(readings_of({1.0: {"a": (0.8, 0.3)}})[0]).statistics[0]["ess_min"]

    assert size(reading_guide) > 10 * size(prior_guide)


def test_the_move_step_keeps_a_fixed_attribute_varied():
    def distinct(move):
        tracker = Tracker(Drift(), Direct(), LocalSMC(200, resample_below=1.0, move=move))
        for reading in readings_of({float(t): {"a": (0.3 * t, 0.0)} for t in range(60)}):
            estimate = tracker.update(reading)
        return len(estimate.cloud.state.wind.unique())

    assert distinct(move=True) == 200
    assert distinct(move=False) < 20
