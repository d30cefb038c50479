"""Arrivals and stays from counters alone, on queues whose law is known."""

import numpy as np
import pandas as pd
import pytest

import ppl_abm
from experiments.benchmarks.count_calibration import BRIEF, queue, recovered
from inference import ApproximationWarning
from ppl_abm import InputError, read_scene
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.stayers import SCENE, Stayers

pytestmark = pytest.mark.filterwarnings("error::inference.ApproximationWarning")
FEW = {"chains": 1, "draws": 100}


def best(likelihood, stays, **others):
    values = {name: [value] * len(stays) for name, value in others.items()}
    return stays[int(likelihood({"stay": stays, **values}).argmax())]


def test_the_likeliest_stay_at_a_door_is_unbiased():
    stays = np.arange(60.0, 130)
    runs = [
        best(ppl_abm.log_likelihood(queue(s, BRIEF, 30, 3600, 0.5, True)[0]), stays, arrival_rate=1)
        for s in range(5)
    ]
    assert_unbiased(runs, 90, "the stay", within=14)
    with pytest.raises(Disagreement):  # as if all came at the end of their half minute
        assert_unbiased(runs, 105, "a stay that is half a gap off", within=14)


def test_door_counts_give_a_scene_with_the_rate_the_stays_and_the_shares(tmp_path):
    west, east = (queue(seed, BRIEF, 30, 7200, rate)[0] for seed, rate in ((0, 0.4), (1, 0.1)))
    counts = pd.concat([west.assign(gate="w"), east.assign(gate="e", time=east["time"] + 7)])
    counts.loc[counts["time"] == 3000, "out"] = np.nan
    scene = SCENE.model_copy(update={"model": "concourse"})
    posterior = ppl_abm.calibrate(
        counts.sort_values("time"), tmp_path, scene=scene, **FEW
    ).posterior
    for name, true in (("arrival_rate", 0.5), ("stay", 90)):
        low, high = np.quantile(posterior[name], [0.01, 0.99])
        assert low < true < high < 2.5 * low
    learned = read_scene(tmp_path / "scene.toml")
    assert learned.parameters["arrival_rate"] == pytest.approx(0.5, rel=0.06)
    assert np.mean(learned.stays) == pytest.approx(np.median(posterior["stay"]), rel=0.01)
    assert learned.gates[0].share / learned.gates[1].share == pytest.approx(4, rel=0.15)
    assert "arrival_rate" in (tmp_path / "report.html").read_text()


def test_zone_counts_give_stays_that_the_model_has_wrong():
    """The model's people stay for 20 s, and these for 50."""
    random, times, rows = np.random.default_rng(0), np.arange(0, 7200, 5.0), []
    for zone in ("west", "east"):
        came = random.uniform(-500, 7200, random.poisson(0.2 * 7700))
        left = came + random.exponential(50, len(came))
        inside = np.sort(came).searchsorted(times) - np.sort(left).searchsorted(times)
        rows.append(
            pd.DataFrame({"time": times, "sensor": zone, "count": random.binomial(inside, 0.9)})
        )
    ends = recovered((pd.concat(rows).sort_values("time"), SCENE, 0.4, 50), model=Stayers, **FEW)
    assert (abs(ends[:, 1] - 1) < (ends[:, 2] - ends[:, 0])).all()  # 3.3 standard deviations
    assert (ends[:, 2] < 1.6 * ends[:, 0]).all()


def test_counts_that_no_law_of_stays_fits_are_warned_of():
    counts = queue(0, BRIEF, 30, 10_800, 0.5)[0]
    counts["out"] = (counts["out"] * (1 + 0.5 * np.sin(counts["time"] / 600))).round()
    with pytest.warns(ApproximationWarning, match="intervals are too narrow"):
        ppl_abm.calibrate(counts, **FEW)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"out": None}, {}, "at least 20 people in and out"),
        ({}, {"learn": ["speed_median"]}, "counts teach only arrival_rate and stay"),
    ],
)
@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
def test_what_counts_cannot_teach_is_refused(change, options, cause):
    with pytest.raises(InputError, match=cause):
        ppl_abm.calibrate(queue(0, BRIEF, 30, 1800, 0.5)[0].assign(**change), **options)
