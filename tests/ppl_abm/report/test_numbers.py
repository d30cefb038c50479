"""The numbers behind the page and the figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppl_abm import InputError
from ppl_abm.report import chance_of_passing, gate_flows, parse_limits
from ppl_abm.report.contents import contents_of, leading_options, with_ellipses
from ppl_abm.report.flows import flows_of
from tests.support.made_runs import crossing, made_run


def share_inside(ellipse, points):
    turn = np.radians(ellipse.angle)
    along, across = (points @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]).T
    return np.mean((along / ellipse.major) ** 2 + (across / ellipse.minor) ** 2 <= 1)


@pytest.mark.parametrize(("sd_x", "sd_y", "corr"), [(2, 0.5, 0.8), (0.5, 2, -0.9), (1, 1, 0.6)])
def test_an_ellipse_holds_nine_points_in_ten_and_its_mirror_image_does_not(sd_x, sd_y, corr):
    covariance = [[sd_x**2, corr * sd_x * sd_y], [corr * sd_x * sd_y, sd_y**2]]
    points = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 40_000)
    rows = pd.DataFrame({"sd_x": sd_x, "sd_y": sd_y, "corr": [corr, -corr]})
    right, mirrored = with_ellipses(rows).itertuples()
    close = pytest.approx(0.9, abs=3.3 * np.sqrt(0.9 * 0.1 / len(points)))
    assert share_inside(right, points) == close
    assert share_inside(mirrored, points) != close


@pytest.mark.parametrize(
    "chances",
    [stats.poisson(60).pmf(range(200)), stats.binom(8, 0.3).pmf(range(9)), [0.6, *[0] * 19, 0.4]],
    ids=["wide", "narrow", "all or none"],
)
def test_the_chance_of_passing_a_limit_errs_little_and_to_the_safe_side(chances, tmp_path):
    contents = contents_of(made_run(tmp_path, places={0: {"hall": chances}}))
    for limit in range(0, 100, 3):
        excess = chance_of_passing(contents, limit)["chance"].item() - sum(chances[limit + 1 :])
        assert -0.0001 <= excess < 0.05


def test_a_places_own_limit_comes_first_and_a_place_with_none_has_no_rows(tmp_path):
    run = made_run(tmp_path, places={0: {"a=b": [0.25, 0.25, 0.5], "7": [0.1, 0.9]}})
    both = chance_of_passing(run, parse_limits(["0", "a=b = 1"]))
    assert both.to_numpy().tolist() == [[0, "a=b", 1, 0.5], [0, "7", 0, 0.9]]
    assert chance_of_passing(run, {7: 1}).to_numpy().tolist() == [[0, "7", 1, 0]]
    assert chance_of_passing(run, None).empty


@pytest.mark.parametrize("texts", [["many"], ["-1"], ["2.5"], ["hall="], ["=3"], ["a=1", "a=2"]])
def test_a_limit_that_cannot_be_read_is_refused(texts):
    with pytest.raises(InputError, match="--limit"):
        parse_limits(texts)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"hal": 3}, "did you mean 'hall'"), (-1, "whole"), (2.5, "whole"), (float("nan"), "whole")],
)
def test_a_limit_that_cannot_be_used_is_refused(limits, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        chance_of_passing(made_run(tmp_path, places={0: {"hall": [1]}}), limits)


def test_flows_add_up_each_persons_chances(tmp_path):
    run = made_run(tmp_path, crossing())
    flows = gate_flows(run).set_index(["time", "gate"])
    assert flows.loc[(4, "east")].tolist() == pytest.approx([0.7 + 0.2, 0])
    assert flows.loc[(6, "west")].tolist() == pytest.approx([0.2, 0.8])
    # Whoever is there when the run ends has not left.
    assert flows.loc[9, "left"].to_dict() == pytest.approx({"west": 0.8, "east": 0.2})
    assert flows_of(contents_of(run)).leaving["west"].to_dict() == pytest.approx({0: 0, 5: 0.8})


def test_someone_who_fades_away_left_by_the_gate_they_were_last_surely_heading_for(tmp_path):
    fading = [(0, "a", 1, 5, 1, {"west": 0.99}), (1, "a", 1, 5, 0.6, {"west": 0.3, "east": 0.7})]
    run = made_run(tmp_path, fading, places={time: {"floor": [1]} for time in range(3)})
    flows = gate_flows(run).set_index(["gate", "time"])
    assert flows.loc["west", "left"].tolist() == [0, 1, 1]
    assert flows.loc["east", "heading"].tolist() == pytest.approx([0, 0.6 * 0.7, 0])


def test_someone_who_vanishes_at_a_likely_gate_left_by_it(tmp_path):
    chances = {"likely": {"west": 0.6, "east": 0.4}, "not": {"west": 0.2, "east": 0.8}}
    people = [(0, name, 0.5, 5, 1, each) for name, each in chances.items()]
    flows = gate_flows(made_run(tmp_path, people, {time: {"floor": [1]} for time in range(2)}))
    assert flows.set_index(["time", "gate"]).loc[1, "left"].to_dict() == {"west": 1.2, "east": 0.8}


def test_flows_match_the_exits_that_a_simulated_crowd_took(hall, hall_run):
    flows = gate_flows(hall_run)
    left = flows[flows["time"] == flows["time"].max()].set_index("gate")["left"]
    truth, gates = pd.read_csv(hall / "truth.csv"), hall_run.scene().exits
    last = truth.groupby("id").last()
    ends = last.loc[last["time"] < flows["time"].max(), ["x", "y"]].to_numpy()
    nearest = np.argmin([np.hypot(*(ends - np.mean(g.ends, axis=0)).T) for g in gates], axis=0)
    true = pd.Series([gates[index].name for index in nearest]).value_counts()
    assert left.sub(true, fill_value=0).abs().sum() < 2
    assert (true.sum() / len(left) - true).abs().sum() > 2


def test_on_roads_those_who_have_left_are_those_at_the_exits(run_of):
    run = run_of("roads")
    both = gate_flows(run).merge(run.occupancy().rename(columns={"place": "gate"}))
    assert set(both["gate"]) == set(run.scene().roads.exits)
    assert both["left"].equals(both["mean"])
    assert both["heading"].isna().all()


def test_an_exit_that_led_only_briefly_is_among_a_persons_leading_ones():
    steady = [(time, f"gate {n}", 0.1 + n / 1000) for time in range(1, 50) for n in range(9)]
    rows = pd.DataFrame([(0, "early", 0.9), *steady], columns=["time", "option", "probability"])
    leading = leading_options(rows.assign(id="a", choice="exit")).drop_duplicates("rank")
    expected = ["early", *(f"gate {n}" for n in (8, 7, 6, 5, 4))]
    assert leading.sort_values("rank")["option"].tolist() == expected
