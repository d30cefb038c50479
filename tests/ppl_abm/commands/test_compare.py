import numpy as np
import pandas as pd
import pytest
import xarray

from ppl_abm import InputError, compare, simulate, track
from ppl_abm.cli import main
from ppl_abm.models import Concourse
from tests.support.examples import MODELS
from tests.support.made_runs import crossing, made_run
from tests.support.runs import run_on

pytestmark = pytest.mark.usefixtures("no_replicates")
RIVALS = ("concourse", "shoppers", "luggage")


@pytest.mark.parametrize("maker", RIVALS)
def test_the_variant_that_made_the_data_wins(maker, tmp_path):
    # A step costs about the same for any small crowd, so people come quickly and the run is short.
    hall = Concourse.example_scene()
    hall = hall.model_copy(update={"parameters": hall.parameters | {"arrival_rate": 6.0}})
    crowd = simulate(MODELS[maker], tmp_path, scene=hall, agents=70, steps=36, noise=0.3)
    options = {"scene": crowd.scene, "method": "ukf"}
    runs = [
        track(tmp_path / "observations.csv", tmp_path / name, model=MODELS[name], **options)
        for name in RIVALS
    ]
    table = compare(runs)
    assert table["run"][0] == str(tmp_path / maker)
    assert (table["behind"][1:] > 1.5 * table["standard_error"][1:]).all()
    assert table["score"][0] == pytest.approx(runs[RIVALS.index(maker)].record["log_evidence"][0])
    if maker == "luggage":
        assert list(table["verdict"]) == ["best", "worse", "worse"]
        again = track(
            tmp_path / "observations.csv", tmp_path / "again", seed=1, **options, model="concourse"
        )
        twins = compare([runs[0], again])
        assert list(twins["verdict"]) == ["tie", "tie"] and twins["monte_carlo_error"][1] > 0


def scored(folder, scores, method="ukf", **record):
    """A run with these scores, `[chains, times]`."""
    groups = {"sample_stats": xarray.Dataset({"log_evidence": (("chain", "time"), scores)})}
    settings = {"method": method}
    return made_run(folder, crossing(), groups=groups, settings=settings, restarts=0, **record)


def test_a_score_from_filters_for_only_some_values_is_warned_of(tmp_path):
    ones = (("chain", "time"), np.ones((1, 9)))
    groups = {"sample_stats": xarray.Dataset({"log_evidence": ones, "doubt": ones})}
    few = made_run(tmp_path / "few", crossing(), groups=groups, restarts=0)
    with pytest.warns(UserWarning, match="few kept filters for only some values"):
        compare([few, scored(tmp_path / "all", np.zeros((1, 9)))])


@pytest.mark.parametrize("chains", [1, 40])
def test_the_monte_carlo_error_is_that_of_the_seeds(chains, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, (2, chains, 200))
    table = compare([scored(tmp_path / str(n), np.sin(range(200)) + noise[n]) for n in range(2)])
    exact = 0.1 * (2 * 200 / chains) ** 0.5
    assert list(table["monte_carlo_error"]) == [0, pytest.approx(exact, rel=0.25)]


def test_a_steady_lead_that_chains_do_not_agree_on_is_a_tie(tmp_path):
    def verdicts(spread):
        chains = spread * np.array([[-1.0], [0], [1]]) + np.zeros(50)
        runs = [scored(tmp_path / f"{spread}-{lead}", chains + lead) for lead in (0.0, 0.1)]
        return list(compare(runs)["verdict"])

    assert verdicts(0.2) == ["tie", "tie"] and verdicts(0.01) == ["best", "worse"]


def test_the_command_gives_the_verdict_and_its_doubts_in_words(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scores, doubt = np.sin([range(50)]), {"cause": "", "site": "", "time": 0, "message": ""}
    scored(tmp_path / "a", scores)
    scored(tmp_path / "b", scores, approximations=[doubt])
    scored(tmp_path / "c", scores - 1 + 0.1 * np.cos([range(50)]))
    assert list(compare(["a", "b", "c"])["warning"]) == [False, True, False]
    with pytest.raises(SystemExit):
        main(["compare", "a", "b", "c"])
    words = capsys.readouterr().out
    assert "b ties with a: 0.0 behind" in words and "that one chain cannot show" in words
    assert "c is worse than a" in words and "The score of b may be off" in words


def test_runs_on_other_readings_are_refused(hall, hall_run, tmp_path):
    shorter = run_on(pd.read_csv(hall / "observations.csv").head(20), tmp_path)
    with pytest.raises(InputError, match="did not track the same readings"):
        compare([hall_run, shorter])


def test_a_run_on_counts_is_refused(hall_run, tmp_path):
    counted = made_run(tmp_path, crossing(), kind="counts")
    with pytest.raises(InputError, match="followed counts; compare ranks runs on tracks"):
        compare([hall_run, counted])
