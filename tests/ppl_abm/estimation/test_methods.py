"""The table of methods states the defaults that `run.json` records."""

import inspect

import pytest

import inference
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.methods import METHODS, chosen_method
from ppl_abm.models import Station

TAKEN_BY = {
    "smc": ([inference.LocalSMC], [inference.JointSMC]),
    "ukf": (
        [inference.LocalUKF, inference.SigmaPoints],
        [inference.JointUKF, inference.SigmaPoints],
    ),
    "enkf": ([inference.LocalEnKF, inference.Analysis], [inference.JointEnKF, inference.Analysis]),
    "rjukf": (
        [inference.LocalRJUKF, inference.LocalUKF, inference.SigmaPoints],
        [inference.JointRJUKF, inference.JointUKF, inference.SigmaPoints],
    ),
}


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("method", METHODS["tracks"])
def test_the_defaults_are_those_of_the_classes(method, joint):
    theirs = {
        name: parameter.default
        for kind in TAKEN_BY[method][joint]
        for name, parameter in inspect.signature(kind).parameters.items()
    }
    theirs.setdefault("particles", theirs.get("members"))
    ours = chosen_method("tracks", method, Job("tracks", joint=joint), Station())[2]
    for name in ("method", "joint", "chains", "guide"):  # a guide is a name here, a function there
        ours.pop(name, None)
    assert ours == {name: theirs[name] for name in ours}
