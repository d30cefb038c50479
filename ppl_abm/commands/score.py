"""`score`: compare a run with the truth."""

from dataclasses import replace
from typing import Any

from ppl_abm.errors import InputError
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.readings.reader import read_tracks
from ppl_abm.report.scores.occupancy import score_numbers, score_numbers_ahead, score_occupancy
from ppl_abm.report.scores.sets import at_times_of, score_detections
from ppl_abm.report.scores.tracks import (
    calibration,
    errors,
    exits_right_at_halfway,
    with_truth,
)
from ppl_abm.runs.run import Run


def score(
    run: Run | PathLike, truth: PathLike, *, read: ReadOptions | None = None
) -> dict[str, Any]:
    """Errors and calibration, as plain numbers.

    `now` covers the rows that had a reading, so it compares like for like with `sensor`;
    `unobserved` covers the others. Rows at which the truth has nobody are left out.

    Args:
        run: A run or its folder.
        truth: The true tracks; on roads, `time, id, node`. Errors are in their unit of length.
        read: How to read that file.
    """
    run = run if isinstance(run, Run) else Run(run)
    read = read or ReadOptions()
    on_the_runs_clock = replace(read, origin=read.origin or run.record.get("origin"))
    if run.kind == "counts":
        return score_occupancy(run, truth, on_the_runs_clock)
    true = read_tracks(truth, on_the_runs_clock).table
    estimates, readings = run.estimates(), run.readings()
    if run.kind == "sources":
        # Sources keep their own times, and the truth says nothing of those that it lacks.
        read_then, followed = (
            at_times_of(true, t) for t in (readings.dropna(subset="x"), estimates)
        )
        numbers = score_numbers(run, true) | score_numbers_ahead(run, true)
        return (score_detections(followed, read_then, true) if len(read_then) else {}) | numbers
    if run.kind == "detections":
        return score_detections(estimates, readings, true) | score_numbers_ahead(run, true)
    was_read = estimates.set_index(["time", "id"]).index.isin(
        readings.set_index(["time", "id"]).index
    )
    matched = with_truth(estimates.assign(was_read=was_read), true)
    if matched.empty:
        raise InputError(f"{truth} shares no time and id with the run in {run.folder}")
    result: dict[str, Any] = {}
    if len(seen := matched[matched["was_read"]]):
        result["sensor"] = errors(with_truth(readings, true))
        result["now"] = errors(seen) | calibration(seen)
    if len(unread := matched[~matched["was_read"]]):
        result["unobserved"] = errors(unread) | calibration(unread)
    if run.record["settings"].get("lag"):
        smoothed = with_truth(run.smoothed(), true)
        result["smoothed"] = errors(smoothed) | calibration(smoothed)
    for horizon, rows in run.forecasts().groupby("horizon"):
        if len(ahead := with_truth(rows.assign(time=rows["time"] + horizon), true)):
            result[f"in_{horizon:g}_s"] = errors(ahead) | calibration(ahead)
    if (exits := exits_right_at_halfway(matched, true)) is not None:
        result["exits_right_at_halfway"] = exits
    return result | score_numbers_ahead(run, true)
