"""Compare the occupancy that a run estimated with the truth, on roads or on a floor."""

from typing import Any

import numpy as np
import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.readings.choosing import chosen_rows, rules_for
from ppl_abm.readings.reader import read_tracks
from ppl_abm.readings.tables import read_table
from ppl_abm.runs.run import Run
from ppl_abm.scene.schema import WHOLE_FLOOR, Scene
from ppl_abm.scene.zones import SAME_TIME, true_occupancy


def score_occupancy(run: Run, truth: PathLike, read: ReadOptions | None = None) -> dict[str, Any]:
    """Score a run on counts. `truth` has `time,id,node` on roads, and tracks on a floor.

    `now` covers every node or zone; `counted` and `uncounted` split it by whether the place had a
    count at that time. `by_time` is `now`'s summed error at each time.
    """
    scene, rows = run.scene(), run.occupancy()
    forecasts = _when_due(run)
    true = _true_table(truth, read, scene, np.union1d(rows["time"], forecasts["time"]))
    rows = beside_truth(rows, true)
    if rows.empty:
        raise InputError(f"{truth} shares no time with the run in {run.folder}")
    result: dict[str, Any] = {}
    if scene.graph is None and WHOLE_FLOOR not in scene.zones:  # it would count everyone twice
        result[WHOLE_FLOOR] = occupancy_errors(rows[rows["place"] == WHOLE_FLOOR])
        rows, forecasts = (table[table["place"] != WHOLE_FLOOR] for table in (rows, forecasts))
    result["now"] = occupancy_errors(rows)
    readings = run.readings()
    watched = readings["sensor"].replace(scene.counters.places if scene.counters else {})
    counted = rows.set_index(["time", "place"]).index.isin(
        list(zip(readings["time"], watched, strict=True))
    )
    if counted.any() and not counted.all():
        result["counted"] = occupancy_errors(rows[counted])
        result["uncounted"] = occupancy_errors(rows[~counted])
    for horizon, ahead in beside_truth(forecasts, true).groupby("horizon"):
        result[f"in_{horizon:g}_{'steps' if scene.graph else 's'}"] = occupancy_errors(ahead)
    result["by_time"] = {f"{time:.15g}": error for time, error in summed_errors(rows).items()}
    return result


def score_numbers(run: Run, tracks: pd.DataFrame) -> dict[str, Any]:
    """Score the numbers of a run on several sources, on the whole `floor` and in the `zones`."""
    rows = beside_truth(run.occupancy(), true_occupancy(tracks, run.scene()))
    if rows.empty:
        raise InputError("the truth shares no time with the run")
    parts = rows.groupby(rows["place"].where(rows["place"] == WHOLE_FLOOR, "zones"))
    return {str(name): _in_brief(part) for name, part in parts}


def score_numbers_ahead(run: Run, tracks: pd.DataFrame) -> dict[str, Any]:
    """Score the forecasts of numbers from tracks or detections: in zones, or else on the floor."""
    if (rows := _when_due(run)).empty:
        return {}
    scene = run.scene()
    rows = rows[rows["place"].isin(scene.zones or [WHOLE_FLOOR])]
    rows = beside_truth(rows, true_occupancy(tracks, scene))
    return {f"numbers_in_{h:g}_s": _in_brief(ahead) for h, ahead in rows.groupby("horizon")}


def _in_brief(rows: pd.DataFrame) -> dict[str, float]:
    errors = occupancy_errors(rows)
    return {key: errors[key] for key in ("rows", "error", "rmse", "coverage_90")}


def node_occupancy(truth: pd.DataFrame) -> pd.DataFrame:
    """`time,place,people`, from a table with `time` and `node`."""
    people = truth.groupby(["time", "node"]).size().rename_axis(["time", "place"])
    return people.reset_index(name="people").astype({"time": float})


def beside_truth(rows: pd.DataFrame, true: pd.DataFrame) -> pd.DataFrame:
    """The rows at the truth's times, with the true `people`. A place that it omits has none."""
    times = pd.Index(np.unique(true["time"]))
    found = times.get_indexer(rows["time"].to_numpy(float), method="nearest", tolerance=SAME_TIME)
    kept = rows[found >= 0].assign(true_time=times[found[found >= 0]])
    joined = kept.merge(true.rename(columns={"time": "true_time"}), "left", ["true_time", "place"])
    return joined.fillna({"people": 0}).drop(columns="true_time")


def summed_errors(rows: pd.DataFrame) -> pd.Series:
    """Lueck 2019's measure: at each time, the absolute error summed over places."""
    return (rows["mean"] - rows["people"]).abs().groupby(rows["time"]).sum()


def occupancy_errors(rows: pd.DataFrame) -> dict[str, float]:
    """The errors and coverage of rows from `beside_truth`.

    Intervals of whole numbers cover more than 90%, above all at places that are surely empty.
    `busy_coverage_90` counts only the rows that expect at least one person.
    """
    errors, summed = rows["mean"] - rows["people"], summed_errors(rows)
    covered = rows["people"].between(rows["low"], rows["high"])
    busy = covered[rows["mean"] >= 1]
    return {
        "rows": len(rows),
        "error": float(errors.abs().mean()),
        "rmse": float(np.sqrt((errors**2).mean())),
        "summed_error": float(summed.mean()),
        "last_summed_error": float(summed.iloc[-1]),
        "coverage_90": float(covered.mean()),
        **({"busy_coverage_90": float(busy.mean())} if len(busy) else {}),
    }


def _when_due(run: Run) -> pd.DataFrame:
    forecasts = run.occupancy_forecasts()
    return forecasts.assign(time=forecasts["time"] + forecasts["horizon"])


def _true_table(
    truth: PathLike, read: ReadOptions | None, scene: Scene, times: np.ndarray
) -> pd.DataFrame:
    if scene.graph is None:
        tracks = read_tracks(truth, read).table
        within = (times - tracks["time"].min() > -SAME_TIME) & (
            times - tracks["time"].max() < SAME_TIME
        )
        return true_occupancy(tracks, scene, times[within])
    table = read_table(truth, ["time", "node"], numeric=["time"])
    rules = rules_for(list(table.columns), {}, read or ReadOptions(), table.path)
    table, _ = chosen_rows(table, rules, np.zeros(len(table.lines), dtype=bool))
    nodes = table.labels("node")
    if strange := set(nodes) - scene.graph.index.keys():
        row = min(map(nodes.index, strange))
        raise table.fault(row, f"'{nodes[row]}' is no node of the run's road graph")
    return node_occupancy(pd.DataFrame({"time": table.numbers("time"), "node": nodes}))
