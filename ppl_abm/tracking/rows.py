"""From a filter's clouds to the rows of a run's tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inference import Array, Cloud, Estimate, Smoothed, Switching, blaming, declared
from ppl_abm.files.tables import escaped
from ppl_abm.models.crowd import CrowdModel, Departure
from ppl_abm.models.loading import SceneModel
from ppl_abm.running.protocol import Row, Rows
from ppl_abm.zoning import WHOLE_FLOOR

DECIMALS = 6
MOST_CORRELATED = 0.9999
LEAST_CHANCE = 0.01
PEOPLE_TABLES = ("estimates.csv", "forecasts.csv", "choices.csv")


def people_rows(model: CrowdModel, estimate: Estimate, forecasts: Mapping[float, Cloud]) -> Rows:
    """The rows of `PEOPLE_TABLES` for one time. `forecasts` has a cloud for each horizon."""
    ahead = [row for pair in forecasts.items() for row in _forecast_rows(estimate, *pair)]
    leaving = departure(model, estimate)
    return {
        "estimates.csv": list(_estimate_rows(model, estimate, leaving)),
        "choices.csv": list(_choice_rows(model, estimate, leaving)),
        "forecasts.csv": ahead,
    }


def parameter_rows(model: SceneModel, estimate: Estimate) -> Iterator[Row]:
    """For `parameters.csv`. A state that switches has the chance of each value but its first."""
    assert estimate.shared
    values, weights = estimate.shared[0], estimate.shared[1].numpy()
    for name, value in values.items():
        if isinstance(chain := declared(type(model)).get(name), Switching):
            for state in range(1, len(chain.first)):
                chance = round(float(weights @ (value == state).numpy()), DECIMALS)
                yield estimate.time, escaped(f"{name}={state}"), chance, "", "", ""
            continue
        for index in np.ndindex(value.shape[1:]):
            each = value.double().numpy()[(..., *index)]
            mean = weights @ each
            ends = np.quantile(each, [0.05, 0.95], weights=weights, method="inverted_cdf")
            numbers = (
                float(f"{n:.6g}") for n in (mean, (weights @ (each - mean) ** 2) ** 0.5, *ends)
            )
            yield estimate.time, escaped(name + (str(list(index)) if index else "")), *numbers


def middle_values(estimate: Estimate) -> dict[str, Tensor]:
    """The shared values nearest to their posterior mean, for code that can use only one."""
    values, weights = estimate.shared or ({}, torch.ones(1))
    chosen = torch.zeros(len(weights), dtype=torch.float64)
    for value in values.values():
        flat = value.double().reshape(len(weights), -1)
        squares = (flat - weights @ flat).square()
        chosen += (squares / (weights @ squares).clamp(min=1e-300)).sum(1)
    row = chosen.masked_fill(weights == 0, math.inf).argmin()
    return {name: value[row] for name, value in values.items()}


def reported(estimate: Estimate) -> list[int]:
    """The slots that get a row: everyone read, and anyone else more likely present than not."""
    shown = (estimate.observation.beside or estimate.observation).seen | (
        estimate.cloud.presence > 0.5
    )
    return shown.nonzero().flatten().tolist()


def departure(model: CrowdModel, estimate: Estimate) -> Departure | None:
    if not len(model.exits) or "exit" not in estimate.cloud.state:
        return None
    given = estimate.known.get("exit", torch.full((len(estimate.ids),), math.nan))
    with blaming(model, "exit_point"):
        return model.departure(estimate.cloud, ~given.isnan())


def _forecast_rows(estimate: Estimate, horizon: float, cloud: Cloud) -> Iterator[Row]:
    place = _columns(cloud.median("position"), cloud.covariance("position"))
    return _rows(estimate, [[horizon] * len(estimate.ids), *place])


def smoothed_rows(times: Sequence[Smoothed]) -> Iterator[Row]:
    for done in (each for each in times if each.means):
        means, covariances = (
            torch.stack([*by_id.values()]) for by_id in (done.means, done.covariances)
        )
        for row in zip(map(escaped, done.means), *_columns(means, covariances), strict=True):
            yield done.time, *row


def occupancies(model: SceneModel, cloud: Cloud) -> Iterator[tuple[str, Array]]:
    """The distribution of the number of followed people at each node, or in each zone and on the
    whole floor."""
    if not isinstance(model, CrowdModel):
        for place, node in model.graph.index.items():
            yield place, cloud.count_probabilities(cloud.state.node == node).numpy()
        return
    zones = model.floor.zones
    for place in dict.fromkeys([WHOLE_FLOOR, *zones]):
        inside = cloud.state.present
        if place in zones:
            inside = inside & zones[place].contains(cloud.state.position)
        yield place, cloud.count_probabilities(inside).numpy()


def _estimate_rows(
    model: CrowdModel, estimate: Estimate, leaving: Departure | None
) -> Iterator[Row]:
    cloud, blank = estimate.cloud, [""] * len(estimate.ids)
    exit: list[list[Any]] = [blank] * 4
    if leaving:
        chance, likeliest = leaving.chances.max(-1)
        exit = [_named(likeliest, model.exits.names), *map(_rounded, (chance, *leaving.point.T))]
    doing = _behaviours(model, cloud)
    behaviour = blank if doing is None else _named(doing.argmax(-1), model.behaviours)
    place = _columns(cloud.mean("position"), cloud.covariance("position"))
    return _rows(estimate, [_rounded(cloud.presence), *place, *exit, behaviour])


def _choice_rows(model: CrowdModel, estimate: Estimate, leaving: Departure | None) -> Iterator[Row]:
    slots = reported(estimate)
    ids = np.array([escaped(estimate.ids[slot]) for slot in slots], dtype=object)
    for choice, options, chances in (
        ("exit", model.exits.names, leaving.chances if leaving else None),
        ("behaviour", model.behaviours, _behaviours(model, estimate.cloud)),
    ):
        if chances is not None:
            shown = chances[slots]
            person, option = (shown >= LEAST_CHANCE).nonzero().T
            rounded = torch.round(shown[person, option], decimals=3).tolist()
            people, names = ids[person.numpy()].tolist(), _named(option, options)
            yield from zip(repeat(estimate.time), people, repeat(choice), names, rounded)


def _behaviours(model: CrowdModel, cloud: Cloud) -> Tensor | None:
    has_any = model.behaviours and "behaviour" in cloud.state
    return cloud.probabilities("behaviour", len(model.behaviours)) if has_any else None


def _rows(estimate: Estimate, columns: list[list[Any]]) -> Iterator[Row]:
    times = [estimate.time] * len(estimate.ids)
    rows = list(zip(times, map(escaped, estimate.ids), *columns, strict=True))
    return (rows[slot] for slot in reported(estimate))


def _columns(mean: Tensor, covariance: Tensor) -> list[list[float]]:
    sd = covariance.diagonal(dim1=1, dim2=2).sqrt().clamp(min=10.0**-DECIMALS)
    correlation = (covariance[:, 0, 1] / sd.prod(-1)).clamp(-MOST_CORRELATED, MOST_CORRELATED)
    return [_rounded(column) for column in (*mean.T, *sd.T, correlation)]


def _named(indices: Tensor, names: Sequence[str]) -> list[str]:
    safe = [*map(escaped, names)]
    return [safe[index] for index in indices.tolist()]


def _rounded(values: Tensor) -> list[float]:
    return torch.round(values, decimals=DECIMALS).tolist()
