"""Whole histories of a crowd, given all of its readings. No online estimate uses them."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import torch

from inference.choosing import default_method
from inference.contract import Model, Reading, Sensor
from inference.errors import ModelError
from inference.filtering.checks import check_shared, structure_for
from inference.filtering.intake import checked_record
from inference.kalman.rjukf import LocalRJUKF
from inference.kalman.ukf import LocalUKF
from inference.method import Method, Problem
from inference.particles.smc import SMC
from inference.runtime import seeded
from inference.tracking.backward import sampled_backward
from inference.tracking.genealogy import traced_back

if TYPE_CHECKING:
    import xarray

STREAM = 9


def draw_trajectories(
    model: Model,
    sensor: Sensor,
    readings: Iterable[Reading],
    method: Method[Any] | None = None,
    *,
    draws: int = 200,
    known: Mapping[str, Mapping[str, float]] | None = None,
    agents: int | None = None,
    seed: int = 0,
) -> xarray.Dataset:
    """Each field of the state, `[draw, time, id, ...]`, given all the `readings`.

    A draw is one whole history, at the times of the readings. Fields are real numbers, and NaN
    wherever `present` is false. The other arguments are as for a `Tracker`.

    Args:
        method: The local UKF, or SMC, whose particles are raised until the draws differ enough.
    """
    import xarray  # slow to import

    if draws < 1 or not (readings := list(readings)):
        raise ValueError("trajectories need at least one draw and one reading")
    structure, known = structure_for(model, sensor, readings, known, agents)
    method = method or default_method(model, sensor, structure).method
    method = method.ukf if isinstance(method, LocalRJUKF) else method
    if not isinstance(method, LocalUKF | SMC):
        raise ModelError(f"{type(method).__name__} draws no trajectories; use the local UKF or SMC")
    check_shared(problem := Problem(model, sensor, structure), method)
    readings = checked_record(problem, readings)
    options = {"known": known, "agents": agents, "seed": seed}
    with seeded(seed, STREAM):
        if isinstance(method, SMC):
            moments = traced_back(problem, method, readings, draws, options)
        else:
            moments = sampled_backward(problem, method, readings, draws, options)
    ids = {agent: None for own, _ in moments for agent in own}
    places, fields = {agent: place for place, agent in enumerate(ids)}, {}
    for name, blank in structure.empty.items():
        values = torch.full((draws, len(moments), len(ids), *blank.shape[2:]), torch.nan).double()
        for number, (own, state) in enumerate(moments):
            here = state.present.view(*state.shape, *[1] * (blank.dim() - 2))
            values[:, number, [places[a] for a in own]] = (
                state[name].double().where(here, torch.nan)
            )
        axes = "draw", "time", "id", *(f"{name}_dim_{axis}" for axis in range(blank.dim() - 2))
        labels = {"labels": json.dumps([*names])} if (names := model.labels().get(name)) else {}
        fields[name] = axes, (values == 1 if name == "present" else values).numpy(), labels
    times = [state.time for _, state in moments]
    return xarray.Dataset(fields, {"draw": range(draws), "time": times, "id": [*ids]})
