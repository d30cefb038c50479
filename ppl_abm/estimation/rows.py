"""The rows of a run's tables for people, parameters and smoothed positions."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch

from inference import Array, Estimate, Smoothed, Switching, declared
from ppl_abm.estimation.summary import People, Positions
from ppl_abm.files.csv_writing import all_escaped, escaped
from ppl_abm.models.base import SceneModel
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.splitting import Cells, Column
from ppl_abm.runs.blocks import Block, Row, text_column
from ppl_abm.runs.protocol import Rows

DECIMALS = 6
MOST_CORRELATED = 0.9999
LEAST_CHANCE = 0.01
PEOPLE_TABLES = ("estimates.csv", "forecasts.csv", "choices.csv")


def people_rows(model: SceneModel, time: float, people: People) -> Rows:
    """The rows of `PEOPLE_TABLES` for one time."""
    ids, choices = all_escaped(people.ids), people.choices
    assert isinstance(model, CrowdModel)
    labels = {"exit": model.exits.names, "behaviour": model.behaviours}
    options = {choice: [*map(escaped, labels[choice])] for choice in choices}
    likeliest = {name: Cells(chances.argmax(1), options[name]) for name, chances in choices.items()}
    exit: list[Column | str] = [""] * 4
    if people.exit_point is not None:
        chance = choices["exit"].max(1).round(DECIMALS)
        exit = [likeliest["exit"], chance, *people.exit_point.T.round(DECIMALS)]
    columns = people.present.round(DECIMALS), *_place(*people.now), *exit
    estimates = Block(len(ids), time, text_column(ids), *columns, likeliest.get("behaviour", ""))
    return {
        "estimates.csv": estimates,
        "choices.csv": _choice_rows(time, ids, choices, options) if choices else [],
        "forecasts.csv": _forecast_rows(time, ids, people.ahead) if people.ahead else [],
    }


def parameter_rows(model: SceneModel, estimate: Estimate) -> Iterator[Row]:
    """The rows of `parameters.csv`. A switching state has a row for each value but its first."""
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


def smoothed_rows(times: Sequence[Smoothed]) -> Iterator[Row]:
    for done in (each for each in times if each.means):
        means, covariances = (
            torch.stack([*by_id.values()]) for by_id in (done.means, done.covariances)
        )
        ids = text_column([*map(escaped, done.means)])
        yield from Block(len(means), done.time, ids, *_place(means.numpy(), covariances.numpy()))


def _choice_rows(
    time: float, ids: list[str], choices: Mapping[str, Array], names: Mapping[str, list[str]]
) -> Block:
    """`choices` has the chances `[people, options]` of each choice, and `names` its options."""
    parts, options = [], list[str]()
    for number, (name, chances) in enumerate(choices.items()):
        person, option = (chances >= LEAST_CHANCE).nonzero()
        chance = chances[person, option].round(3)
        parts.append((person, np.full(len(person), number), option + len(options), chance))
        options += names[name]
    person, choice, option, chance = map(np.concatenate, zip(*parts, strict=True))
    named = Cells(person, ids), Cells(choice, list(choices)), Cells(option, options)
    return Block(len(person), time, *named, chance)


def _forecast_rows(time: float, ids: list[str], ahead: Mapping[float, Positions]) -> Block:
    horizons = np.array(list(ahead), dtype=float).repeat(len(ids))
    people = Cells(np.tile(np.arange(len(ids)), len(ahead)), ids)
    place = _place(*map(np.concatenate, zip(*ahead.values(), strict=True)))
    return Block(len(horizons), time, people, horizons, *place)


def _place(mean: Array, covariance: Array) -> Array:
    """The columns `x, y, sd_x, sd_y, corr`, as `[5, people]`."""
    sd = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2).T, 10.0 ** (-2 * DECIMALS)))
    correlation = (covariance[:, 0, 1] / (sd[0] * sd[1])).clip(-MOST_CORRELATED, MOST_CORRELATED)
    return np.concatenate([mean.T, sd, correlation[None]]).round(DECIMALS)
