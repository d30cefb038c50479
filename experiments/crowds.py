"""Run a filter on a simulated crowd, with no files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import torch

from inference import Estimate, Reading, Tracker
from inference.method import Method
from ppl_abm.commands.simulate.command import Simulation
from ppl_abm.estimation.rows import people_rows
from ppl_abm.estimation.summary import People
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.report.scores.tracks import distances, with_truth
from ppl_abm.runs.layout import TABLES


def readings(observations: pd.DataFrame, times: Iterable[float] = ()) -> Iterator[Reading]:
    """A table of tracks, time by time. Any further `times` get a reading of nobody."""
    read = observations[observations["id"] != ""]
    ids, places = read["id"].to_numpy(), read[["x", "y"]].to_numpy(float)
    rows_at = read.groupby("time").indices
    for time in sorted({*observations["time"], *times}):
        rows = rows_at.get(time, [])
        yield Reading(float(time), list(ids[rows]), torch.tensor(places[rows]))


def known_of(
    model: CrowdModel, crowd: Simulation, columns: Sequence[str] | None = None
) -> dict[str, dict[str, float]]:
    """These columns of the crowd's `agents` table, or all, as a `Tracker` takes them."""
    table = crowd.agents.set_index("id")
    table = table if columns is None else table[list(columns)]
    indices = {
        name: table[name].map(list(labels).index)
        for name, labels in model.labels().items()
        if name in table
    }
    return dict(table.assign(**indices).astype(float).to_dict("index"))


def follow(
    model: CrowdModel,
    method: Method[Any],
    crowd: Simulation,
    seed: int,
    known: Sequence[str] | None = None,
    times: Iterable[float] = (),
) -> Iterator[Estimate]:
    """An estimate for each reading. The filter gets the `known` columns: all, unless named.

    It is not audited, since an experiment scores it against the truth and may time it.
    """
    given = known_of(model, crowd, known)
    tracker = Tracker(model, model.sensor(), method, seed=seed, known=given, audit=False)
    return map(tracker.update, readings(crowd.observations, times))


def beside_truth(
    model: CrowdModel, estimates: Iterable[Estimate], truth: pd.DataFrame
) -> pd.DataFrame:
    """The rows of `estimates.csv` that the truth has, with `true_x`, `true_y` and `error`."""
    tables = (
        people_rows(model, estimate.time, People.of(model, estimate, {}))
        for estimate in estimates
        if estimate.ids
    )
    rows = [row for each in tables for row in each["estimates.csv"]]
    return with_error(pd.DataFrame(rows, columns=TABLES["estimates.csv"]), truth)


def with_error(positions: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """The same for any table of `time, id, x, y`, such as the readings."""
    matched = with_truth(positions, truth)
    return matched.assign(error=distances(matched))
