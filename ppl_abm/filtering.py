"""Drive a tracker through a file of readings, writing each estimate as it is made."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from inference import Tracker
from inference.errors import blaming
from inference.method import Method
from inference.runtime import one_torch_thread
from ppl_abm import summaries
from ppl_abm.errors import InputWarning
from ppl_abm.files.known import known_values
from ppl_abm.files.runs import TABLES
from ppl_abm.files.tables import Table, table_writer, write_table
from ppl_abm.files.tracks import Tracks
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.progress import with_progress

# More restarts than this, for each row read, mean that the model does not fit the readings.
TOLERABLE_RESTARTS = 0.05


def make_tracker(
    model: CrowdModel,
    method: Method[Any],
    tracks: Tracks,
    known_table: Table | None,
    chains: int,
    seed: int,
) -> Tracker:
    known = known_values(known_table, model.attributes, model.labels()) if known_table else {}
    read = set(tracks.table["id"])
    if unplaced := [who for who in known if who not in read and "entry_time" not in known[who]]:
        message = f"{len(unplaced)} known id(s), such as {unplaced[0]}, cannot be followed"
        warnings.warn(f"{message}: they are never read, and have no entry_time", InputWarning, 2)
    with blaming(model, "sensor"):
        sensor = model.sensor()
    return Tracker(model, sensor, method, seed=seed, known=known, chains=chains)


def write_run(
    folder: Path,
    model: CrowdModel,
    tracker: Tracker,
    tracks: Tracks,
    horizons: Sequence[float],
    progress: bool,
) -> dict[str, Any]:
    """Write the tables and `run.nc`, and return the run's totals."""
    restarts = 0
    with (
        table_writer(folder / "estimates.csv", TABLES["estimates.csv"]) as estimates,
        table_writer(folder / "forecasts.csv", TABLES["forecasts.csv"]) as forecasts,
        table_writer(folder / "occupancy.csv", TABLES["occupancy.csv"]) as occupancy,
    ):
        for reading in with_progress(tracks, "Tracking", progress, len(tracks)):
            estimate = tracker.update(reading)
            restarts += len(estimate.restarted)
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
    if restarts > TOLERABLE_RESTARTS * len(tracks.table):
        message = (
            f"people were lost and started afresh {restarts} times in {len(tracks.table)} rows"
        )
        warnings.warn(f"{message}; check the units, the noise and the scene", InputWarning, 2)
    evidence = tree["sample_stats"]["log_evidence"].sum("time")
    return {"log_evidence": evidence.to_numpy().tolist(), "restarts": restarts}
