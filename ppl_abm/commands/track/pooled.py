"""Chains that run apart on Dask workers, and are then pooled from their rows."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inference import Array, Reading
from ppl_abm.estimation.alerts import Alerts, Chances
from ppl_abm.estimation.follower import Follower
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.occupancy import occupancy_rows
from ppl_abm.estimation.rows import DECIMALS, LEAST_CHANCE
from ppl_abm.files.labels import label
from ppl_abm.files.users_code import users_files
from ppl_abm.parallel.workers import Workers
from ppl_abm.readings.reader import Readings
from ppl_abm.runs.blocks import Row
from ppl_abm.runs.layout import TABLES
from ppl_abm.runs.protocol import Outcome, Rows

PERSON = ["time", "id"]
CHANCES = "chances of passing the capacities"  # beside a chain's tables
Tables = dict[str, list[Row]]


class PooledFollower:
    """Hands out finished rows, so that the run folder is written as for any other follower."""

    def __init__(self, like: Follower, readings: Readings, workers: Workers) -> None:
        self.scene, self.tables, self.settings = like.scene, like.tables, like.settings
        job = like.job  # a worker is sent the code itself, since its files may differ
        if users_files(job.model):
            job = replace(job, model=type(like.setup.model))
        if users_files(job.method):
            job = replace(job, method=like.setup.method, settings={})
        jobs = [replace(job, chains=1, first_chain=n) for n in range(like.settings["chains"])]
        with workers:
            chains = workers.map(run_chain, [{"job": j, "readings": readings} for j in jobs])
        tables, self._outcomes, self._warnings = zip(*chains, strict=True)
        self._rows: dict[float, Tables] = defaultdict(lambda: defaultdict(list))
        for name, row in pooled_rows(tables):
            self._rows[row[0]][name].append(row)
        alerts = Alerts(self.scene)
        for time, chances in _chances_over(tables):
            for name, rows in alerts.rows(time, chances).items():
                self._rows[time][name] += rows

    def update(self, reading: Reading) -> Rows:
        return dict(self._rows[reading.time])

    def finish(self) -> Outcome:
        import xarray  # slow to import

        for warning in self._warnings[0]:
            warnings.warn(warning, stacklevel=2)
        trees, totals = zip(*((each.tree, each.totals) for each in self._outcomes), strict=True)
        groups = {}
        in_all = set.intersection(*(set(tree.children) for tree in trees))
        for name in sorted(in_all - {"observed_data"}):
            joined = xarray.concat(
                [tree[name].to_dataset() for tree in trees], "chain", join="inner"
            )
            groups[name] = joined.assign_coords(chain=np.arange(len(trees)))
        if "posterior_predictive" in groups:
            rows = groups["posterior_predictive"]["row"].values
            groups["observed_data"] = trees[0]["observed_data"].to_dataset().sel(row=rows)
        evidence = [value for each in totals for value in each["log_evidence"]]
        restarts = max(each["restarts"] for each in totals)
        pooled = {"log_evidence": evidence, "restarts": restarts}
        return Outcome(xarray.DataTree.from_dict(groups), pooled, {}, self._outcomes[0].learned)

    def snapshot(self) -> Any:
        return ()

    def restore(self, snapshot: Any) -> None:
        """There is no state to restore: the chains have been run again."""


def run_chain(job: Job, readings: Readings) -> tuple[Tables, Outcome, list[Warning | str]]:
    follower = Follower(replace(job, preview=None))
    rows: Tables = defaultdict(list)
    for reading in readings:
        for name, new in follower.update(reading).items():
            rows[name] += new
        if follower.alerts.chances:
            rows[CHANCES].append((reading.time, follower.alerts.chances))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcome = follower.finish()
    return dict(rows), outcome, [each.message for each in caught]


def pooled_rows(chains: Sequence[Tables]) -> Iterator[tuple[str, Row]]:
    """Each table of the equal mixture of the chains. A person has a row if half of them agree."""
    tables = {
        name: pd.concat(
            pd.DataFrame(rows.get(name, []), columns=TABLES[name]).assign(chain=number)
            for number, rows in enumerate(chains)
        ).reset_index(drop=True)
        for name in TABLES
    }
    yield from _occupancy(tables["occupancy.csv"], tables["crowding.csv"], len(chains))
    yield from _numbers_ahead(tables["occupancy_forecasts.csv"])
    people = tables["estimates.csv"]
    people = people[people.groupby(PERSON)["chain"].transform("size") >= len(chains) / 2]
    if people.empty:
        return
    presence = people["present"].astype(float).clip(lower=1e-12)
    people = people.assign(weight=presence / presence.groupby(_keys(people)).transform("sum"))
    weights = people[[*PERSON, "chain", "weight"]]
    choices = _choices(tables["choices.csv"].merge(weights))
    pooled = {
        "estimates.csv": _estimates(people, choices),
        "forecasts.csv": _mixed(tables["forecasts.csv"].merge(weights), [*PERSON, "horizon"]),
        "choices.csv": choices[choices["probability"] >= LEAST_CHANCE],
    }
    for name, table in pooled.items():
        cells = table.reindex(columns=TABLES[name]).round(DECIMALS).assign(time=table["time"])
        yield from ((name, row) for row in cells.astype(object).fillna("").itertuples(False, None))


def _chances_over(chains: Sequence[Tables]) -> Iterator[tuple[float, Chances]]:
    for together in zip(*(rows.get(CHANCES, []) for rows in chains), strict=True):
        (time, *_), each = zip(*together, strict=True)
        means = {
            place: {h: float(np.mean([chain[place][h] for chain in each])) for h in horizons}
            for place, horizons in each[0].items()
        }
        yield time, means


def _keys(rows: pd.DataFrame, names: Sequence[str] = PERSON) -> list[pd.Series]:
    return [rows[name] for name in names]


def _mixed(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The mean and spread of a mixture, by the law of total covariance."""
    values = rows[["x", "y", "sd_x", "sd_y", "corr", "weight"]].astype(float)
    keys, weight = _keys(rows, by), values["weight"]
    mean = values[["x", "y"]].mul(weight, axis=0).groupby(keys).transform("sum")
    dx, dy = values["x"] - mean["x"], values["y"] - mean["y"]
    terms = values[["x", "y"]].assign(
        xx=values["sd_x"] ** 2 + dx**2,
        yy=values["sd_y"] ** 2 + dy**2,
        xy=values["corr"] * values["sd_x"] * values["sd_y"] + dx * dy,
    )
    sums = terms.mul(weight, axis=0).groupby(keys, sort=False).sum()
    sd_x, sd_y = np.sqrt(sums["xx"]), np.sqrt(sums["yy"])
    return sums.assign(sd_x=sd_x, sd_y=sd_y, corr=sums["xy"] / (sd_x * sd_y)).reset_index()


def _choices(rows: pd.DataFrame) -> pd.DataFrame:
    shares = (rows["probability"].astype(float) * rows["weight"]).rename("probability")
    keys = _keys(rows, [*PERSON, "choice", "option"])
    return shares.groupby(keys, sort=False).sum().reset_index()


def _estimates(people: pd.DataFrame, choices: pd.DataFrame) -> pd.DataFrame:
    pooled = _mixed(people, PERSON).set_index(PERSON)
    pooled["present"] = people.groupby(PERSON)["present"].mean()
    if (people["exit"] != "").all():
        # Only a chain's likeliest exit has a point, so the choice is among those.
        points = people.groupby([*PERSON, "exit"])[["exit_x", "exit_y"]].mean().reset_index()
        names = {"option": "exit", "probability": "exit_probability"}
        exits = choices[choices["choice"] == "exit"].rename(columns=names).merge(points)
        pooled = pooled.join(_likeliest(exits, "exit_probability"))
    behaviours = _likeliest(choices[choices["choice"] == "behaviour"], "probability")
    return pooled.assign(behaviour=behaviours["option"]).reset_index()


def _likeliest(rows: pd.DataFrame, chance: str) -> pd.DataFrame:
    ranked = rows.sort_values(chance, ascending=False, kind="stable")
    return ranked.drop_duplicates(PERSON).set_index(PERSON)


def _numbers_ahead(rows: pd.DataFrame) -> Iterator[tuple[str, Row]]:
    """The widest of the chains' intervals holds at least 90% of their mixture."""
    groups = rows.groupby(["time", "place", "horizon"], sort=False)
    pooled = groups.agg({"mean": "mean", "low": "min", "high": "max"}).round(3).reset_index()
    return (("occupancy_forecasts.csv", row) for row in pooled.itertuples(False, None))


def _occupancy(
    means: pd.DataFrame, crowding: pd.DataFrame, chains: int
) -> Iterator[tuple[str, Row]]:
    mean = means.groupby(["time", "place"])["mean"].mean().round(3).to_dict()
    before = crowding.groupby(["time", "place", "chain"])["chance_of_more"].shift(fill_value=1.0)
    masses = crowding.assign(mass=(before - crowding["chance_of_more"]) / chains)
    for (time, place), rows in masses.groupby(["time", "place"], sort=False):
        chances: Array = np.bincount(rows["people"], rows["mass"])
        made = occupancy_rows(time, [(label(place), chances)])
        (summary,) = made["occupancy.csv"]
        yield "occupancy.csv", (time, place, mean[time, place], *summary[3:])
        yield from (("crowding.csv", row) for row in made["crowding.csv"])
