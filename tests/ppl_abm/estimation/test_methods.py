"""A setting's default and range are in its method's class, and the commands read them there."""

import dataclasses
import math

import pytest

import inference
from inference.settings import Configurable, setting
from ppl_abm import InputError
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.methods import METHODS, checked, chosen_method, options_of
from ppl_abm.limits import MOST_SWEEPS
from ppl_abm.models import Station


def built(name, model=None, **job):
    return chosen_method("tracks", name, Job("tracks", **job), model or Station())[0]


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("name", ["SMC", "UKF", "EnKF", "RJUKF"])
def test_with_no_settings_a_command_builds_what_the_class_does(name, joint):
    settings = {"guide": "even"} if name == "RJUKF" else {}  # a cone of vision is for crowds
    kind = getattr(inference, ("Joint" if joint else "Local") + name)
    assert built(name.lower(), joint=joint, settings=settings) == kind()


def test_the_commands_add_no_setting_but_those_that_name_an_object_or_have_no_default():
    public = [getattr(inference, name) for name in inference.__all__]
    classes = [kind for kind in public if dataclasses.is_dataclass(kind)]
    declared = [
        (name, field.default) for c in classes for name, (_, field) in options_of(c).items()
    ]
    entries = [entry for table in METHODS.values() for entry in table.values()]
    offered = [item for e in entries for item in [*e.local.items(), *(e.joint or {}).items()]]
    added = {n for n, (_, field) in offered if (n, getattr(field, "default", 0)) not in declared}
    assert added == {"guide", "filter", "arrival_rate"}


def test_a_given_setting_beats_a_resumed_runs_which_beats_the_models():
    class Shy(Station):
        def usual_settings(self):
            return {"particles": 7, "resample_below": 0.1, "move": False, "hypotheses": 3}

    recorded = {"particles": 8, "resample_below": 0.2}
    method = built("smc", Shy(), recorded=recorded, settings={"particles": "9"})
    assert method == inference.LocalSMC(9, resample_below=0.2, move=False)


def test_a_class_refuses_what_cannot_work_and_a_command_also_what_is_probably_a_slip():
    @dataclasses.dataclass
    class Toy(Configurable):
        members: "int" = setting(5, ge=2, offered={"le": 100}, option="particles")
        radius: "float | None" = setting(None, gt=0)

    assert Toy(1000).members == 1000
    for wrong in (
        {"members": 1},
        {"members": None},
        {"radius": 0},
        {"radius": math.nan},
        {"radius": math.inf},
    ):
        with pytest.raises(ValueError, match=f"{min(wrong)} must be (at least 2|above 0), not"):
            Toy(**wrong)
    with pytest.raises(ValueError, match="beta must be a finite number, not nan"):
        inference.SigmaPoints(beta=math.nan)
    assert checked(options_of(Toy), {}, "toy") == {"particles": 5, "radius": None}
    for wrong, cause in ((1, "at least 2"), (1000, "at most 100")):
        with pytest.raises(InputError, match=f"settings of toy: particles must be {cause}"):
            checked(options_of(Toy), {"particles": wrong}, "toy")


def test_the_report_advises_no_more_thinning_than_the_sampler_offers():
    options = options_of(inference.Sampler)
    assert checked(options, {"most_thinning": MOST_SWEEPS}, "it")
    with pytest.raises(InputError):
        checked(options, {"most_thinning": MOST_SWEEPS + 1}, "it")
