"""What a run reports of one time, as arrays. Chains that ran apart are pooled in this form."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from inference import Array, Cloud, Estimate, Numbers, blaming
from ppl_abm.models.base import SceneModel
from ppl_abm.models.crowd import CrowdModel, Departure
from ppl_abm.runs.protocol import Rows
from ppl_abm.scene.schema import WHOLE_FLOOR


class Positions(NamedTuple):
    """Where people are: a `centre`, `[people, 2]`, and a `covariance`, `[people, 2, 2]`."""

    centre: Array
    covariance: Array


@dataclass(frozen=True)
class People:
    """The people who get a row. All but `present` are given that the person is present."""

    ids: list[str]
    present: Array
    now: Positions
    ahead: dict[float, Positions]
    """By horizon."""
    choices: dict[str, Array]
    """The chances, `[people, options]`, of each `exit` and `behaviour`, if the model has them."""
    exit_point: Array | None
    """`[people, 2]`: the expected point in the likeliest exit."""

    @staticmethod
    def of(model: CrowdModel, estimate: Estimate, forecasts: Mapping[float, Cloud]) -> People:
        """From an estimate, and its forecast at each horizon."""
        cloud, slots = estimate.cloud, np.array(reported(estimate), dtype=int)

        def shown(values: Tensor) -> Array:
            return np.asarray(values.detach().numpy()[slots], float)

        choices = {}
        if leaving := departure(model, estimate):
            choices["exit"] = shown(leaving.chances)
        if model.behaviours and "behaviour" in cloud.centres.state:
            choices["behaviour"] = shown(cloud.probabilities("behaviour", len(model.behaviours)))
        return People(
            [estimate.ids[slot] for slot in slots.tolist()],
            shown(cloud.presence),
            Positions(shown(cloud.mean("position")), shown(cloud.covariance("position"))),
            {
                horizon: Positions(
                    shown(then.median("position")), shown(then.covariance("position"))
                )
                for horizon, then in forecasts.items()
            },
            choices,
            shown(leaving.point) if leaving else None,
        )

    @staticmethod
    def pool(chains: Sequence[People], fewest: float) -> People:
        """The equal mixture, for each person whom at least the `fewest` of the chains report."""
        every = [person for chain in chains for person in chain.ids]
        numbers = {person: number for number, person in enumerate(dict.fromkeys(every))}
        who = np.array([numbers[person] for person in every], dtype=int)
        present = np.concatenate([chain.present for chain in chains])
        weights, reports = present.clip(min=1e-12), np.bincount(who)
        weights, kept = weights / np.bincount(who, weights)[who], reports >= fewest

        def mean(values: Array, by: Array = weights) -> Array:
            total = np.zeros((len(numbers), *values.shape[1:]))
            np.add.at(total, who, (values.T * by).T)
            return total

        def mixed(spreads: list[Positions]) -> Positions:
            centres, covariances = map(np.concatenate, zip(*spreads, strict=True))
            away = centres - mean(centres)[who]
            total = mean(covariances + away[:, :, None] * away[:, None, :])
            return Positions(mean(centres)[kept], total[kept])

        own = {
            name: np.concatenate([c.choices[name] for c in chains]) for name in chains[0].choices
        }
        choices, point = {name: mean(chances) for name, chances in own.items()}, None
        if points := [chain.exit_point for chain in chains if chain.exit_point is not None]:
            # A chain has a point only in its own likeliest exit, so take those nearest in chance.
            chance = choices["exit"][who, own["exit"].argmax(1)]
            best = np.zeros(len(numbers))
            np.maximum.at(best, who, chance)
            agrees = chance == best[who]
            point = mean(np.concatenate(points), agrees / np.bincount(who, agrees)[who])[kept]
        return People(
            [person for person, number in numbers.items() if kept[number]],
            mean(present, 1 / reports[who])[kept],
            mixed([chain.now for chain in chains]),
            {horizon: mixed([c.ahead[horizon] for c in chains]) for horizon in chains[0].ahead},
            {name: chances[kept] for name, chances in choices.items()},
            point,
        )


class Ahead(NamedTuple):
    numbers: dict[float, Numbers]
    """By horizon."""
    arrivals: dict[float, Numbers]
    """Those who come in by then."""
    scanned: dict[str, dict[float, float]]
    """By place, the chances of passing its capacity at times between the horizons."""

    @staticmethod
    def pool(chains: Sequence[Ahead]) -> Ahead:
        numbers, arrivals, scanned = zip(*chains, strict=True)
        inside, coming = (
            {horizon: Numbers.pool([each[horizon] for each in part]) for horizon in part[0]}
            for part in (numbers, arrivals)
        )
        chances = {
            place: {h: float(np.mean([each[place][h] for each in scanned])) for h in own}
            for place, own in scanned[0].items()
        }
        return Ahead(inside, coming, chances)


@dataclass(frozen=True)
class Summary:
    """All that the tables say of one time, but for parameters and smoothed positions."""

    time: float
    people: People | None
    occupancy: dict[str, Array]
    """For each place, the chances that it holds 0, 1, 2... people."""
    ahead: Ahead
    gates: Rows
    """Events, flows, walks and queues. Of chains that ran apart, they are the first one's."""

    @staticmethod
    def pool(chains: Sequence[Summary]) -> Summary:
        """The equal mixture. A person is reported if at least half of the chains report them."""
        first, people = chains[0], [chain.people for chain in chains if chain.people]
        occupancy = {
            place: np.mean([*zip_longest(*(c.occupancy[place] for c in chains), fillvalue=0)], 1)
            for place in first.occupancy
        }
        ahead = Ahead.pool([chain.ahead for chain in chains])
        pooled = People.pool(people, len(chains) / 2) if people else None
        return Summary(first.time, pooled, occupancy, ahead, first.gates)


def middle_values(estimate: Estimate) -> dict[str, Tensor]:
    """The draw of the shared latents that is nearest their mean, for code that takes only one."""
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


def occupancies(model: SceneModel, cloud: Cloud) -> Iterator[tuple[str, Array]]:
    """The distribution of the number of people at each node, or on the floor and in each zone."""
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
