"""Drive a tracker through a file of readings, writing each estimate as it is made."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from inference import Sensor, Smoother, Tracker
from inference.errors import blaming
from inference.runtime import one_torch_thread
from ppl_abm import summaries
from ppl_abm.errors import InputError
from ppl_abm.files.known import known_values
from ppl_abm.files.runs import TABLES
from ppl_abm.files.tables import Table, table_writer, write_table
from ppl_abm.files.tracks import Tracks
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.plausibility import warn_of_misfit, warn_of_poor_fit, warn_of_unfollowed
from ppl_abm.progress import with_progress


def checked_inputs(
    model: CrowdModel, tracks: Tracks, known_table: Table | None
) -> tuple[Sensor, dict[str, dict[str, float]]]:
    """The model's sensor, and the known values by id."""
    if known_table and not model.scene.gates and {"entry", "exit"} & set(known_table.columns):
        raise InputError(f"{known_table.path} names gates, but there are none; give a --scene")
    known = known_values(known_table, model.attributes, model.labels()) if known_table else {}
    warn_of_misfit(tracks.table, model.scene)
    warn_of_unfollowed(known, tracks.table, tracks.times[0], model.time_step)
    with blaming(model, "sensor"):
        return model.sensor(), known


def write_run(
    folder: Path,
    model: CrowdModel,
    tracker: Tracker,
    tracks: Tracks,
    horizons: Sequence[float],
    progress: bool,
) -> dict[str, Any]:
    """Write the tables and `run.nc`, and return the run's totals."""
    restarts = contradictions = 0
    with (
        table_writer(folder / "estimates.csv", TABLES["estimates.csv"]) as estimates,
        table_writer(folder / "forecasts.csv", TABLES["forecasts.csv"]) as forecasts,
        table_writer(folder / "occupancy.csv", TABLES["occupancy.csv"]) as occupancy,
    ):
        for reading in with_progress(tracks, "Tracking", progress, len(tracks)):
            estimate = tracker.update(reading)
            restarts += len(estimate.restarted)
            contradictions += estimate.contradictions
            with one_torch_thread():
                occupancy.writerows(summaries.occupancy_rows(model, estimate))
                if not estimate.ids:
                    continue
                estimates.writerows(summaries.estimate_rows(model, estimate))
                ahead = tracker.forecasts(horizons) if horizons else []
                for horizon, cloud in zip(horizons, ahead, strict=True):
                    forecasts.writerows(summaries.forecast_rows(estimate, horizon, cloud))
    write_table(folder / "readings.csv", tracks.table)
    tree = tracker.to_datatree()
    tree.to_netcdf(folder / "run.nc", engine="h5netcdf")
    warn_of_poor_fit(restarts, contradictions, len(tracks.table))
    evidence = tree["sample_stats"]["log_evidence"].sum("time")
    return {"log_evidence": evidence.to_numpy().tolist(), "restarts": restarts}


def write_smoothed(folder: Path, smoother: Smoother, tracks: Tracks, progress: bool) -> None:
    with table_writer(folder / "smoothed.csv", TABLES["smoothed.csv"]) as table, one_torch_thread():
        for reading in with_progress(tracks, "Smoothing", progress, len(tracks)):
            table.writerows(summaries.smoothed_rows(smoother.update(reading)))
        table.writerows(summaries.smoothed_rows(smoother.finish()))
