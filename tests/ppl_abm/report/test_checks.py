import numpy as np
import pytest
import xarray

from ppl_abm import track
from ppl_abm.report import diagnose
from ppl_abm.report.checks.findings import verdict
from tests.support.made_runs import crossing, made_run

PARTICLES = {"Particle weights", "Weight tails", "Surviving particles"}
CHAINS = {"Mixing", "Effective draws", "Acceptance"}


def by_name(run):
    return {check.name: check for check in diagnose(run)}


def steady(name, value):
    statistic = {name: (("chain", "time"), np.full((2, 10), value))}
    return {"sample_stats": xarray.Dataset(statistic, coords={"time": range(10)})}


@pytest.mark.parametrize(
    ("kind", "wanted", "unwanted"),
    [
        ("smc", {*PARTICLES, "Agreement of repeated runs"}, {*CHAINS, "Prediction misses"}),
        ("open floor", {"Prediction misses", "Lost people"}, PARTICLES | CHAINS),
        ("rjukf", {"Prediction misses", "Jumps between exits", "Acceptance"}, PARTICLES),
        ("detections", CHAINS, {"Lost people"}),
        ("zones", {"Count misses", "Unexplained counts", "Size of the crowd"}, PARTICLES | CHAINS),
        ("roads", {*CHAINS, "Unexplained counts"}, {*PARTICLES, "Agreement of repeated runs"}),
        ("nobody", {"Readings"}, PARTICLES | CHAINS),
    ],
)
def test_each_method_gets_the_measures_that_suit_it(kind, wanted, unwanted, run_of):
    checks = by_name(run_of(kind))
    assert wanted <= checks.keys()
    assert not unwanted & checks.keys()
    assert not [check for check in checks.values() if "nan" in check.finding.lower().split()]


@pytest.mark.parametrize(
    ("statistic", "values", "worst"),
    [
        ("ess", (150, 5), "bad"),
        ("survivors", (0.6, 0.1), "caution"),
        ("pareto_k", (0.3, 0.9), "note"),
        ("nis", (1.1, 5), "bad"),
        ("nis", (0.9, 0.2), "caution"),
        ("surprise", (1, 2), "caution"),
        ("busy", (2, 30), "bad"),
        ("r_hat", (1.01, np.inf), "bad"),
        ("unmixed", (0, 1), "bad"),
        ("ess_bulk", (400, 30), "bad"),
        ("restarts", (0, 1), "bad"),
        ("unexplained", (0, 1), "bad"),
    ],
)
def test_each_statistic_passes_when_healthy_and_not_otherwise(statistic, values, worst, tmp_path):
    found = [diagnose(made_run(tmp_path, crossing(), groups=steady(statistic, v))) for v in values]
    assert [[check.level for check in checks] for checks in found] == [["good"], [worst]]
    assert found[0][0].advice != found[1][0].advice


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"most_thinning": 8}, "most_thinning=32"),
        ({"most_thinning": 4096}, "error rates"),
        ({"most_thinning": 8, "printed": True}, "Drop --set printed"),
    ],
)
def test_chains_that_disagree_get_a_remedy_that_can_be_followed(settings, remedy, tmp_path):
    (check,) = diagnose(
        made_run(tmp_path, crossing(), groups=steady("r_hat", 2), settings=settings)
    )
    assert remedy in check.advice


@pytest.mark.parametrize(("apart", "level"), [(0, "good"), (3, "bad")])
def test_arviz_tells_whether_repeated_runs_agree(apart, level, tmp_path):
    draws = np.random.default_rng(0).normal(size=(2, 100, 20)) + np.reshape([0, apart], (2, 1, 1))
    dims = ("chain", "draw", "row")
    posterior = xarray.Dataset({"speed": (dims, draws), "exit": (dims, np.ones_like(draws, int))})
    (check,) = diagnose(made_run(tmp_path, crossing(), groups={"posterior": posterior}))
    assert check.level == level
    assert "of 20 sampled quantities" in check.finding


@pytest.mark.parametrize(("repeats", "level"), [(1, "good"), (25, "bad")])
def test_arviz_tells_whether_the_jumps_stuck(repeats, level, tmp_path):
    draws = np.random.default_rng(0).integers(0, 4, (1, 100 // repeats, 20)).repeat(repeats, 1)
    posterior = xarray.Dataset({"exit": (("chain", "draw", "row"), draws, {"labels": "[]"})})
    settings = {"method": "rjukf", "thinning": 8}
    run = made_run(tmp_path, crossing(), groups={"posterior": posterior}, settings=settings)
    assert by_name(run)["Jumps between exits"].level == level


def test_a_sound_run_is_trusted(hall_run):
    assert verdict(diagnose(hall_run)).level == "good"


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
@pytest.mark.parametrize(
    ("options", "failed", "remedy"),
    [
        ({"particles": 4}, "Particle weights", "--particles"),
        ({"joint": True, "guide": "prior", "particles": 16}, "Fit to the readings", "Check"),
        ({"method": "enkf", "noise": 0.1, "particles": 32}, "Prediction misses", "Raise --noise"),
    ],
)
def test_an_unsound_run_is_not_and_is_told_what_to_change(options, failed, remedy, hall, tmp_path):
    rows = (hall / "observations.csv").read_text().splitlines()[:200]
    (tmp_path / "in.csv").write_text("\n".join(rows))
    run = track(tmp_path / "in.csv", tmp_path / "run", scene=hall / "scene.toml", **options)
    checks = by_name(run)
    assert checks[failed].level == "bad"
    assert remedy in checks[failed].advice
    assert failed in verdict(list(checks.values())).sentence
