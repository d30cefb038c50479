"""A checkpoint stores beliefs, so they must be plain data."""

import dataclasses

import pytest
import torch

import inference
from inference import State, Tracker
from tests.support.toys import Direct, Doors, readings_of

METHODS = ["LocalSMC", "JointSMC", "LocalUKF", "JointUKF", "LocalEnKF", "JointEnKF"]
METHODS += ["LocalRJUKF", "JointRJUKF"]


def strange_parts(value):
    """The types in `value` that a checkpoint cannot hold."""
    if type(value) in (type(None), bool, int, float, str, torch.Tensor):
        return set()
    ours = type(value).__module__.startswith("inference.")
    if type(value) in (dict, State):
        parts = [*value, *value.values()]
    elif type(value) in (list, tuple) or (isinstance(value, tuple) and ours):
        parts = value
    elif dataclasses.is_dataclass(value) and ours:
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        return {type(value)}
    return set().union(*map(strange_parts, parts))


@pytest.mark.parametrize("name", METHODS)
def test_a_belief_is_plain_data(name):
    known = {"a": {"entry_time": 0.0, "door": 0}, "b": {"door": 2}}
    tracker = Tracker(Doors(), Direct(), getattr(inference, name)(), known=known)
    for reading in readings_of({1.0: {"a": (1, 0)}, 2.0: {"a": (2, 0), "b": (0, 1)}}):
        tracker.update(reading)
        assert strange_parts(tracker._population.beliefs) == set()


def test_a_model_inside_a_belief_would_be_found():
    assert strange_parts([{"deep": (Doors(),)}]) == {Doors}
