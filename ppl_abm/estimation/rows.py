"""From a filter's clouds to the rows of a run's tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from inference import Array, Cloud, Estimate, Smoothed, Switching, blaming, declared
from ppl_abm.files.csv_writing import all_escaped, escaped
from ppl_abm.models.base import SceneModel
from ppl_abm.models.crowd import CrowdModel, Departure
from ppl_abm.readings.splitting import Cells, Column
from ppl_abm.runs.blocks import Block, Row, text_column
from ppl_abm.runs.protocol import Rows
from ppl_abm.scene.schema import WHOLE_FLOOR

DECIMALS = 6
MOST_CORRELATED = 0.9999
LEAST_CHANCE = 0.01
PEOPLE_TABLES = ("estimates.csv", "forecasts.csv", "choices.csv")


def people_rows(model: CrowdModel, estimate: Estimate, forecasts: Mapping[float, Cloud]) -> Rows:
    """The rows of `PEOPLE_TABLES` for one time. `forecasts` has a cloud for each horizon."""
    cloud, slots, time = estimate.cloud, reported(estimate), estimate.time
    ids = all_escaped([*map(estimate.ids.__getitem__, slots)])
    at = np.array(slots, dtype=int)
    choices: dict[str, tuple[list[str], Array]] = {}
    exit: list[Column | str] = [""] * 4
    behaviour: Cells | str = ""
    if leaving := departure(model, estimate):
        chances, options = _values(leaving.chances, at), [*map(escaped, model.exits.names)]
        choices["exit"] = options, chances
        point = _values(leaving.point, at).T.round(DECIMALS)
        exit = [Cells(chances.argmax(1), options), chances.max(1).round(DECIMALS), *point]
    if model.behaviours and "behaviour" in cloud.centres.state:
        options = [*map(escaped, model.behaviours)]
        chances = _values(cloud.probabilities("behaviour", len(options)), at)
        choices["behaviour"], behaviour = (options, chances), Cells(chances.argmax(1), options)
    present = _values(cloud.presence, at).round(DECIMALS)
    place = _place(_values(cloud.mean("position"), at), _values(cloud.covariance("position"), at))
    estimates = Block(len(ids), time, text_column(ids), present, *place, *exit, behaviour)
    return {
        "estimates.csv": estimates,
        "choices.csv": _choice_rows(time, ids, choices) if choices else [],
        "forecasts.csv": _forecast_rows(time, ids, at, forecasts) if forecasts else [],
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
    if not estimate.shared:
        return {}
    values, weights = estimate.shared
    chosen = torch.zeros(len(weights), dtype=torch.float64)
    for value in values.values():
        flat = value.double().reshape(len(weights), -1)
        squares = (flat - weights @ flat).square()
        chosen += (squares / (weights @ squares).clamp(min=1e-300)).sum(1)
    row = chosen.masked_fill(weights == 0, math.inf).argmin()
    return {name: value[row] for name, value in values.items()}


def reported(estimate: Estimate) -> list[int]:
    """The slots that get a row: everyone read, and anyone else more likely present than not."""
    seen = (estimate.observation.beside or estimate.observation).seen.numpy()
    slots: list[int] = np.flatnonzero(seen | (estimate.cloud.presence.numpy() > 0.5)).tolist()
    return slots


def departure(model: CrowdModel, estimate: Estimate) -> Departure | None:
    if not len(model.exits) or "exit" not in estimate.cloud.centres.state:
        return None
    given = estimate.known.get("exit", torch.full((len(estimate.ids),), math.nan))
    with blaming(model, "exit_point"):
        return model.departure(estimate.cloud, ~given.isnan())


def smoothed_rows(times: Sequence[Smoothed]) -> Iterator[Row]:
    for done in (each for each in times if each.means):
        means, covariances = (
            torch.stack([*by_id.values()]) for by_id in (done.means, done.covariances)
        )
        ids = text_column([*map(escaped, done.means)])
        yield from Block(len(means), done.time, ids, *_place(means.numpy(), covariances.numpy()))


def occupancies(model: SceneModel, cloud: Cloud) -> Iterator[tuple[str, Array]]:
    """The distribution of the number of followed people at each node, or in each zone and on the
    whole floor."""
    if not isinstance(model, CrowdModel):
        assert model.scene.graph
        for place, node in model.scene.graph.index.items():
            yield place, cloud.count_probabilities(cloud.state.node == node).numpy()
        return
    zones = model.floor.zones
    for place in dict.fromkeys([WHOLE_FLOOR, *zones]):
        if place not in zones:
            yield place, cloud.count_present().numpy()
            continue
        inside = cloud.state.present & zones[place].contains(cloud.state.position)
        yield place, cloud.count_probabilities(inside).numpy()


def _choice_rows(
    time: float, ids: list[str], choices: Mapping[str, tuple[list[str], Array]]
) -> Block:
    """`choices` has the options of each choice, and their chances `[people, options]`."""
    parts, options = [], list[str]()
    for number, (names, chances) in enumerate(choices.values()):
        person, option = (chances >= LEAST_CHANCE).nonzero()
        chance = chances[person, option].round(3)
        parts.append((person, np.full(len(person), number), option + len(options), chance))
        options += names
    person, choice, option, chance = map(np.concatenate, zip(*parts, strict=True))
    named = Cells(person, ids), Cells(choice, list(choices)), Cells(option, options)
    return Block(len(person), time, *named, chance)


def _forecast_rows(
    time: float, ids: list[str], slots: Array, forecasts: Mapping[float, Cloud]
) -> Block:
    middle = [_values(cloud.median("position"), slots) for cloud in forecasts.values()]
    spread = [_values(cloud.covariance("position"), slots) for cloud in forecasts.values()]
    horizons = np.array(list(forecasts), dtype=float).repeat(len(ids))
    people = Cells(np.tile(np.arange(len(ids)), len(forecasts)), ids)
    place = _place(np.concatenate(middle), np.concatenate(spread))
    return Block(len(horizons), time, people, horizons, *place)


def _place(mean: Array, covariance: Array) -> Array:
    """The columns of `runs.SPREAD`, `[5, people]`."""
    sd = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2).T, 10.0 ** (-2 * DECIMALS)))
    correlation = (covariance[:, 0, 1] / (sd[0] * sd[1])).clip(-MOST_CORRELATED, MOST_CORRELATED)
    return np.concatenate([mean.T, sd, correlation[None]]).round(DECIMALS)


def _values(tensor: Tensor, slots: Array) -> Array:
    return tensor.detach().numpy()[slots].astype(float, copy=False)
