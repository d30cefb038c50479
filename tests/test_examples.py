"""The two models that the manual writes from nothing."""

import ast
import importlib
import runpy
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import torch

import inference
from inference import LocalSMC, Tracker, prior_guide, simulate, train_guide
from inference.runtime import seeded
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import assert_same_mean

FILES = [Path(__file__).parents[1] / f"docs/examples/{n}.py" for n in ("animals", "social_force")]
ANIMALS, CROWD = (runpy.run_path(str(path)) for path in FILES)
METHODS = [scope + name for scope in ("Local", "Joint") for name in ("SMC", "UKF", "EnKF", "RJUKF")]
METHODS.remove("JointUKF")  # it cannot hold a discrete site that is not known


def herd():
    return ANIMALS["Herd"](), ANIMALS["Mast"]()


def corridor():
    model = CROWD["SocialForce"]()
    inference.fix(model, {"relaxation": 0.5, "repulsion": 2.0})
    return model, model.sensor()


def miss(cloud, ids, state):
    slots = [int(agent) for agent in ids]
    errors = (cloud.mean("position") - state.position[0, slots]).norm(dim=-1)
    return float(errors[state.present[0, slots]].mean())


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_they_import_public_names_only(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("inference", "ppl_abm")):
            public = importlib.import_module(node.module).__all__
            assert {alias.name for alias in node.names} <= set(public)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(("world", "every", "near"), [(herd, 1, 0.9), (corridor, 2, 0.35)])
def test_each_is_filtered_forecast_and_read_in_arviz(world, every, near, name):
    agents = 6 if name.startswith("Local") else 2
    truth, readings = simulate(*world(), agents, 11 * every, every=every, seed=2)
    method = getattr(inference, name)(*[20_000] * (name == "JointSMC"))
    if world is herd and name in ("LocalEnKF", "JointEnKF", "JointRJUKF"):
        with pytest.raises(inference.ModelError, match="'roaming'"):
            Tracker(*world(), method)
        return
    tracker, errors = Tracker(*world(), method), []
    for state, reading in zip(truth[:-1], readings, strict=False):
        estimate = tracker.update(reading)
        errors.append(miss(estimate.cloud, estimate.ids, state))
    assert np.mean(errors[3:]) < near
    ahead = tracker.forecast(readings[-1].time - estimate.time)
    assert miss(ahead, estimate.ids, truth[-1]) < 3.5 * near
    summary = az.summary(tracker.to_arviz(), var_names=["position"], kind="stats")
    assert np.isfinite(summary["mean"].astype(float)).sum() >= 10 * agents


def test_the_herd_crosses_the_bearing_at_which_angles_jump():
    _, readings = simulate(*herd(), 6, 11, seed=2)
    _, cosine, sine = torch.stack([reading.values for reading in readings]).unbind(-1)
    assert sine.atan2(cosine).diff(dim=0).abs().max() > 6


def test_repulsion_keeps_people_apart():
    def close_pairs(repulsion):
        model, sensor = corridor()
        model.repulsion = repulsion
        last = simulate(model, sensor, 60, 15).truth[-1]
        return int((torch.pdist(last.position[last.present]) < 0.5).sum())

    assert close_pairs(2.0) < close_pairs(0.0) / 2


def test_a_trained_guide_doubles_the_effective_sample_size_and_keeps_the_posterior():
    with seeded(0):
        guide = ANIMALS["Spotter"]()
    train_guide(LocalSMC(guide=guide), *herd(), updates=300)
    _, readings = simulate(*herd(), agents=4, steps=6, seed=7)

    @unrecorded
    def run(method):
        tracker = Tracker(*herd(), method, chains=8)
        estimates = [tracker.update(reading) for reading in readings]
        size = np.mean([each["ess"] for later in estimates[1:] for each in later.statistics])
        fields = [
            [cloud.mean("position"), cloud.mean("roaming"), cloud.covariance("position")]
            for cloud in estimates[-1].chains
        ]
        return size, [torch.cat([value.flatten() for value in chain]).numpy() for chain in fields]

    size, guided = run(LocalSMC(4000, guide))
    assert size > 2 * run(LocalSMC(4000, prior_guide))[0]
    # With as few particles, the prior's own estimates are too poor to compare with.
    assert_same_mean(guided, run(LocalSMC(30_000, prior_guide))[1], "the posterior", within=0.3)
