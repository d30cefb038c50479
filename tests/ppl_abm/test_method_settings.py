"""`track` checks its settings before torch loads, so it keeps defaults of its own."""

import inspect

import pytest

import inference
from ppl_abm.methods.settings import METHODS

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
@pytest.mark.parametrize("method", METHODS)
def test_the_defaults_are_those_of_the_classes(method, joint):
    theirs = {
        name: parameter.default
        for kind in TAKEN_BY[method][joint]
        for name, parameter in inspect.signature(kind).parameters.items()
    }
    theirs.setdefault("particles", theirs.get("members"))
    ours = METHODS[method][joint]().model_dump(exclude={"guide"})  # a name here, a function there
    assert ours == {name: theirs[name] for name in ours}
