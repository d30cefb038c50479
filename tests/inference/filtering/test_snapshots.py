import dataclasses

import numpy as np
import pytest
import torch

from inference import (
    JointEnKF,
    JointRJUKF,
    JointUKF,
    LocalRJUKF,
    LocalSMC,
    LocalUKF,
    State,
    Tracker,
)
from tests.support.toys import DRIFT_READINGS, Direct, Doors, Drift


def is_plain(value):
    if dataclasses.is_dataclass(value):
        return is_plain([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(value, int | float | str | torch.Tensor | np.ndarray | State)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Drift, LocalSMC(50)),
        (Drift, JointUKF()),
        (Drift, JointEnKF(20)),
        (Doors, LocalUKF()),
        (Doors, LocalRJUKF()),
        (Doors, JointRJUKF()),
    ],
    ids=["smc", "joint-ukf", "joint-enkf", "ukf", "rjukf", "joint-rjukf"],
)
def test_a_restored_tracker_goes_on_as_the_first_did(model, method):
    first, second = (Tracker(model(), Direct(), method, seed=3, chains=2) for _ in range(2))
    for reading in DRIFT_READINGS[:2]:
        first.update(reading)
    snapshot = first.snapshot()
    assert is_plain(snapshot)
    expected = [first.update(reading).cloud.mean("place") for reading in DRIFT_READINGS[2:]]
    second.restore(snapshot)
    found = [second.update(reading).cloud.mean("place") for reading in DRIFT_READINGS[2:]]
    assert all(map(torch.equal, found, expected))
    assert second.to_datatree().identical(first.to_datatree())
