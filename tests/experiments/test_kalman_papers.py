"""The metrics and printed formulas of Suchak 2019, Clay 2020 and Clay 2021, on worked cases."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

from experiments import best_of_three, clay2020, clay2021, suchak2019
from experiments.printed_filters import PrintedEnKF, PrintedUKF
from experiments.twins import MODEL_ALONE, estimated, grand_median, model_of, read, true_crowd
from inference import Gaussian, JointRJUKF, JointUKF, Model, SigmaPoints, State, Tracker
from inference.distributions import real
from inference.kalman.joint_rjukf import printed_log_ratio
from tests.support.toys import Direct, Doors, readings_of


class Belt(Model):
    """Carried to the right by one a step, from a normal start."""

    def start(self, midway):
        return State(place=pyro.sample("place", Gaussian(real([0.0, 0.0]), 1.0)))

    def step(self, state, dt):
        return state.replace(place=state.place + real([dt, 0.0]))


def after_one_reading(method, x, noise=1.0):
    """The mean and variance of a's x. The entry of b cuts the window in two."""
    known = {"a": {"entry_time": 0.0}, "b": {"entry_time": 2.0}}
    tracker = Tracker(Belt(), Direct(noise), method, known=known)
    cloud = tracker.update(readings_of({5.0: {"a": (x, 0)}})[0]).cloud
    return float(cloud.mean("place")[0, 0]), float(cloud.covariance("place")[0, 0, 0])


@pytest.mark.parametrize("alpha", [1.0, 0.3])
def test_the_printed_ukf_adds_the_identity_once_a_window(alpha):
    # P = 1 + 1, so the gain is 2/3 and a miss of 3 moves the mean from 5 to 7.
    assert after_one_reading(PrintedUKF(SigmaPoints(alpha)), 8) == pytest.approx((7, 2 / 3))


def test_adding_it_at_every_step_gives_another_answer():
    assert after_one_reading(JointUKF(jitter=1.0), 8) == pytest.approx((5 + 18 / 7, 6 / 7))


def test_the_identity_has_a_unit():
    # P = 1 + 4 and R = 4.
    assert after_one_reading(PrintedUKF(unit=2.0), 14, noise=2.0) == pytest.approx((10, 20 / 9))


def test_the_printed_filters_take_in_a_reading_that_ours_set_aside():
    assert after_one_reading(JointUKF(), 305)[0] == pytest.approx(5)
    assert after_one_reading(PrintedUKF(), 305)[0] == pytest.approx(205)
    assert after_one_reading(PrintedEnKF(), 305)[0] > 50


def test_the_printed_enkf_follows_equations_3_9_and_3_10(monkeypatch):
    errors = torch.randn(1, 1, 2, 10, generator=torch.Generator().manual_seed(0)).double()
    monkeypatch.setattr("inference.kalman.ensemble_update.standard_normal", lambda shape: errors)
    enkf = PrintedEnKF()
    tracker = Tracker(Belt(), Direct(1.0), enkf, known={"a": {"entry_time": 0.0}})
    after = tracker.update(readings_of({5.0: {"a": (8, 1)}})[0]).cloud.state.place[:, 0]
    before = enkf.forecasts[0].place[:, 0].T
    gain = before.cov() @ torch.linalg.inv(before.cov() + torch.eye(2))
    assert torch.allclose(after.T, before + gain @ (real([[8], [1]]) + errors[0, 0] - before))


def test_equation_2_is_a_ratio_of_posterior_densities():
    tracker = Tracker(Doors(), Direct(), JointRJUKF(), known={"a": {"entry_time": 0.0}})
    observation = tracker.update(readings_of({1.0: {"a": (1, 0)}})[0]).observation
    (pair,), held = tracker._population.beliefs, torch.tensor([True])

    def normal(x, variance):
        spread = variance * torch.eye(2, dtype=torch.float64)[None, None]
        return replace(pair.current, mean=real([[[x, 0]]]), covariance=spread)

    pair = replace(pair, current=normal(3, 1), candidate=normal(2, 4))
    ratio = math.exp(printed_log_ratio(tracker._problem, pair, observation, held, held))
    assert ratio == pytest.approx(1 / 4 * math.exp(-1 / 8) / math.exp(-2))


def test_the_grand_median_counts_each_agent_once():
    errors = pd.DataFrame({"id": list("aaaaabbc"), "error": [0, 0, 1, 1, 90, 2, 4, 50]})
    assert grand_median(errors) == 3  # of 1, 3 and 50; the median of the rows is 1.5


def test_suchaks_figures_for_two_members_and_two_agents():
    def table(points, **more):
        return pd.DataFrame(points, columns=["id", "x", "y"]).assign(time=50.0, **more)

    truth = table([("a", 0.0, 0.0), ("b", 10.0, 0.0)])
    readings = table([("a", 1.0, 1.0), ("b", 9.0, 1.0)])
    before = table([("a", 1, 4), ("a", 5, 4), ("b", 8, 0), ("b", 12, 0)], stage="forecast")
    after = table([("a", 1, 0), ("a", 1, 2), ("b", 10, -1), ("b", 10, 1)], stage="analysis")
    crowd = replace(true_crowd("station", 1, 10, 0), truth=truth, observations=readings)
    (found,) = suchak2019.describe(pd.concat([before, after]), crowd).to_dict("records")
    expected = {
        "forecast": math.sqrt(25 / 2),
        "analysis": 1,
        "observation": math.sqrt(2),
        "inside": 2,
        "forecasts within 1": 0.5,
        "spread before": math.sqrt(8),
        "spread after": math.sqrt(2),
        "variance along x": 1,
    }
    assert found == pytest.approx(expected)


def test_suchaks_station_is_half_the_usual_one():
    scene = suchak2019.small_station()
    centres = [np.mean(gate.ends, axis=0) for gate in scene.gates]
    assert np.allclose(centres, [(0, 25), (0, 50), (0, 75), (200, 100 / 3), (200, 200 / 3)])
    assert scene.floor.walkable().bounds == (0, 0, 200, 100)


def guesses(**by_agent):
    """A letter a step, from step 0: `r` is the right gate, `w` a wrong one, and `.` absent."""
    rows = [
        (agent, step, guess, "r")
        for agent, walk in by_agent.items()
        for step, guess in enumerate(walk)
        if guess != "."
    ]
    return pd.DataFrame(rows, columns=["id", "step", "exit", "true_exit"])


def test_equation_6_counts_wrong_gates_and_keeps_the_last_guess():
    rows = guesses(a="wrr..", b="..wrw", c="rw...")
    assert clay2021.wrong_gates(rows, 4, range(7)).tolist() == [3, 3, 3, 2, 3, 3, 3]


def test_a_gate_is_settled_once_it_stays_right():
    rows = guesses(a="rrrrr", b="..wwrrr", c="rrwrr", d="rrrrw")
    assert list(clay2021.settling(rows).values()) == [0.5, 0.25, 0.25]


def test_the_best_of_three_is_judged_by_medians_and_leaves_out_the_default():
    errors = {"sensor": [2, 2, 2], "model": [1, 1, 90], "UKF": [0, 3, 3], "default": [0, 0, 0]}
    rows = pd.DataFrame(errors).melt(var_name="method", value_name="error")
    assert best_of_three.winners(best_of_three.medians(rows.assign(window=5, noise=1))).item() == (
        "model"
    )


def test_the_sensors_error_is_the_median_of_a_rayleigh_distribution_in_its_unit():
    setting = {"model": "grand-central", "agents": 4, "steps": 200, "alpha": 1, "window": 1}
    found = best_of_three.trial(**setting, unit=1 / 14, method="sensor", noise=2.0, seed=0)
    # The median of 700 such errors has a relative standard error of 2.7%.
    assert found["error"] == pytest.approx(2 * math.sqrt(math.log(4)), rel=0.11)


def test_shares_are_nested_and_readings_keep_to_their_window():
    crowd = true_crowd("station", 8, 30, 0)
    few, many = (read(crowd, 10, 0.5, 0, share).observations for share in (0.25, 0.75))
    assert (few["id"].nunique(), many["id"].nunique()) == (2, 6)
    assert len(few.merge(many)) == len(few)
    assert set(many["time"]) == {10, 20, 30}


def test_the_model_alone_is_exact_for_someone_who_meets_nobody():
    crowd = read(true_crowd("station", 1, 40, 0), 10, 1.0, 0, share=0.0)
    errors = estimated(model_of(crowd, 1.0), MODEL_ALONE, crowd, 0)["error"]
    assert len(errors) == 4
    assert errors.max() < 1e-5


def test_someone_let_go_too_early_is_still_scored():
    crowd = read(suchak2019.small_crowd(0), 50, 1.0, 0, share=0.0)
    hasty = replace(crowd, agents=crowd.agents.assign(speed=5.0))
    found = estimated(model_of(crowd, 1.0), MODEL_ALONE, hasty, 0)
    assert len(found) == len(crowd.truth)
    assert found.loc[found["time"] == found["time"].max(), "x"].between(195, 200).all()


def test_changes_with_the_share_are_paired_by_crowd():
    rows = pd.DataFrame({"repeat": [0, 0, 1, 1], "share": [0.25, 0.5] * 2, "e": [2, 1, 100, 50]})
    changes = clay2020.change_with_share(rows.assign(method="UKF", agents=10), "e")
    assert changes.to_dict() == {("UKF", 0.5): "0.50 (0.50 to 0.50)"}


@pytest.mark.parametrize("method", ["printed", "no jumps", "default"])
def test_no_method_is_told_the_exits(method):
    crowd = read(true_crowd("grand-central", 2, 30, 0), 5, 0.5, 0)
    hidden = replace(crowd, agents=crowd.agents.assign(exit="3", exit_offset=0.9))
    runs = [clay2021.follow_gates(each, method, 1.0, 5, 0) for each in (crowd, hidden)]
    pd.testing.assert_frame_equal(*runs)
