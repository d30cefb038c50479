import pandas as pd
import pytest

from ppl_abm import InputError, compare, simulate, track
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


def test_runs_on_other_readings_are_refused(hall, hall_run, tmp_path):
    shorter = run_on(pd.read_csv(hall / "observations.csv").head(20), tmp_path)
    with pytest.raises(InputError, match="did not track the same readings"):
        compare([hall_run, shorter])


def test_a_run_on_counts_is_refused(hall_run, tmp_path):
    counted = made_run(tmp_path, crossing(), kind="counts")
    with pytest.raises(InputError, match="followed counts; compare ranks runs on tracks"):
        compare([hall_run, counted])
