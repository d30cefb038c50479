"""From a filter's clouds to the rows of a run's tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from inference import Cloud, Estimate, Smoothed
from inference.compiled import Array
from inference.errors import blaming
from ppl_abm.files.tables import escaped
from ppl_abm.followers.occupancy import OCCUPANCY_TABLES, occupancy_rows
from ppl_abm.followers.protocol import Row, Rows
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.zoning import WHOLE_FLOOR

DECIMALS = 6
MOST_CORRELATED = 0.9999
LEAST_CHANCE = 0.01
CROWD_TABLES = ("estimates.csv", "forecasts.csv", "choices.csv", *OCCUPANCY_TABLES)


def crowd_rows(model: CrowdModel, estimate: Estimate, forecasts: Mapping[float, Cloud]) -> Rows:
    """The rows of `CROWD_TABLES` for one time. `forecasts` has a cloud for each horizon."""
    rows = occupancy_rows(estimate.time, occupancies(model, estimate.cloud))
    if not estimate.ids:
        return rows
    ahead = [row for pair in forecasts.items() for row in forecast_rows(estimate, *pair)]
    return rows | {
        "estimates.csv": list(estimate_rows(model, estimate)),
        "choices.csv": list(choice_rows(model, estimate)),
        "forecasts.csv": ahead,
    }


def reported(estimate: Estimate) -> list[int]:
    """The slots that get a row: everyone read, and anyone else more likely present than not."""
    shown = estimate.observation.seen | (estimate.cloud.presence > 0.5)
    return shown.nonzero().flatten().tolist()


def estimate_rows(model: CrowdModel, estimate: Estimate) -> Iterator[Row]:
    cloud = estimate.cloud
    behaviour = [""] * len(estimate.ids)
    if model.behaviours and "behaviour" in cloud.state:
        likeliest = cloud.probabilities("behaviour", len(model.behaviours)).argmax(-1)
        behaviour = _named(likeliest, model.behaviours)
    columns = [_rounded(cloud.presence), *_spread(cloud), *_exit(model, cloud), behaviour]
    return _rows(estimate, columns)


def forecast_rows(estimate: Estimate, horizon: float, cloud: Cloud) -> Iterator[Row]:
    return _rows(estimate, [[horizon] * len(estimate.ids), *_spread(cloud)])


def smoothed_rows(times: Sequence[Smoothed]) -> Iterator[Row]:
    for done in (each for each in times if each.means):
        means, covariances = (
            torch.stack([*by_id.values()]) for by_id in (done.means, done.covariances)
        )
        for row in zip(map(escaped, done.means), *_columns(means, covariances), strict=True):
            yield done.time, *row


def choice_rows(model: CrowdModel, estimate: Estimate) -> Iterator[Row]:
    slots, cloud = reported(estimate), estimate.cloud
    ids = [escaped(estimate.ids[slot]) for slot in slots]
    for choice, options in (("exit", model.exits.names), ("behaviour", model.behaviours)):
        if options and choice in cloud.state:
            names, chances = [*map(escaped, options)], cloud.probabilities(choice, len(options))
            kept = chances[slots] >= LEAST_CHANCE
            rounded = torch.round(chances[slots][kept], decimals=3).tolist()
            for (row, option), chance in zip(kept.nonzero().tolist(), rounded, strict=True):
                yield estimate.time, ids[row], choice, names[option], chance


def occupancies(model: CrowdModel, cloud: Cloud) -> Iterator[tuple[str, Array]]:
    """The distribution of the number of followed people on the floor and in each zone."""
    zones = model.floor.zones
    for place in dict.fromkeys([WHOLE_FLOOR, *zones]):
        inside = cloud.state.present
        if place in zones:
            inside = inside & zones[place].contains(cloud.state.position)
        yield place, cloud.count_probabilities(inside).numpy()


def _rows(estimate: Estimate, columns: list[list[Any]]) -> Iterator[Row]:
    rows = list(zip(map(escaped, estimate.ids), *columns, strict=True))
    return ((estimate.time, *rows[slot]) for slot in reported(estimate))


def _spread(cloud: Cloud) -> list[list[float]]:
    return _columns(cloud.mean("position"), cloud.covariance("position"))


def _columns(mean: Tensor, covariance: Tensor) -> list[list[float]]:
    sd = covariance.diagonal(dim1=1, dim2=2).sqrt().clamp(min=10.0**-DECIMALS)
    correlation = (covariance[:, 0, 1] / sd.prod(-1)).clamp(-MOST_CORRELATED, MOST_CORRELATED)
    return [_rounded(column) for column in (*mean.T, *sd.T, correlation)]


def _exit(model: CrowdModel, cloud: Cloud) -> list[list[Any]]:
    if not len(model.exits) or "exit" not in cloud.state:
        return [[""] * cloud.state.shape[1]] * 4
    probability, likeliest = cloud.probabilities("exit", len(model.exits)).max(-1)
    with blaming(model, "exit_point"):
        points = model.exit_point(cloud.state)
    weights = cloud.weights_if_present * (cloud.state.exit == likeliest) / probability
    x, y = ((weights * axis).sum(0) for axis in points.unbind(-1))
    return [_named(likeliest, model.exits.names), *map(_rounded, (probability, x, y))]


def _named(indices: Tensor, names: Sequence[str]) -> list[str]:
    return [escaped(names[index]) for index in indices.tolist()]


def _rounded(values: Tensor) -> list[float]:
    return torch.round(values, decimals=DECIMALS).tolist()
