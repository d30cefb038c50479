"""Follow a simulated evacuation in memory, to judge a method or a layout of counters."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from inference import Array, Numbers
from ppl_abm.errors import InputWarning
from ppl_abm.estimation.follower import Follower
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.occupancy import INTERVAL
from ppl_abm.readings.phones import in_step
from ppl_abm.readings.reader import Readings
from ppl_abm.readings.splitting import Cells, Column
from ppl_abm.readings.tables import Table
from ppl_abm.report.scores.occupancy import beside_truth, node_occupancy
from ppl_abm.runs.protocol import Outcome

GROUPS_KNOWN = ("group", "rendezvous")


def follow_roads(
    tables: Mapping[str, pd.DataFrame],
    job: Job,
    known: Sequence[str] = GROUPS_KNOWN,
    counted: bool = True,
) -> tuple[pd.DataFrame, Outcome]:
    """Track the tables of `simulate_roads`, and give occupancy beside the true `people`.

    `known` names the columns of `agents.csv` that the filter is told. Unless `counted`, it is given
    no counts.
    """
    counts, phones = tables["observations.csv"], tables.get("phones.csv")
    times = np.unique(counts["time"]).astype(float)
    readings = Readings(counts if counted else counts[:0], times)
    beside = () if phones is None else Readings(phones, times)
    told = known_table(tables["agents.csv"][["id", *known]]) if known else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the outcome's totals say the same
        follower = Follower(
            replace(job, known=told, phones=phones is not None, preview=readings.table)
        )
        summaries = [_summary(follower.take_in(each).numbers) for each in in_step(readings, beside)]
        outcome = follower.finish()
    assert follower.scene.graph
    index = pd.MultiIndex.from_product([times, follower.scene.graph.names], names=["time", "place"])
    estimated = pd.DataFrame(np.concatenate(summaries), index, ["mean", "low", "high"])
    return beside_truth(estimated.reset_index(), node_occupancy(tables["truth.csv"])), outcome


def known_table(agents: pd.DataFrame) -> Table:
    columns: dict[str, Column] = {name: Cells.of(agents[name].astype(str)) for name in agents}
    return Table("agents", columns, range(2, len(agents) + 2))


def _summary(numbers: Numbers | None) -> Array:
    assert numbers and numbers.draws is not None
    ends = np.quantile(numbers.draws, INTERVAL, axis=(0, 1), method="inverted_cdf")
    return np.column_stack([numbers.mean, *ends])
