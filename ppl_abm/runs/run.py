"""Reads the run folder that `track` writes."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.readings.scenes import read_scene
from ppl_abm.readings.tables import read_table
from ppl_abm.runs.checkpoints import read_checkpoint
from ppl_abm.runs.layout import (
    CHECKPOINT,
    FORMAT_VERSION,
    LATER_TABLES,
    PHONES,
    READING_COLUMNS,
    READINGS,
    RECORD,
    SCENE,
    TABLES,
    TEXT_COLUMNS,
    TREE,
)
from ppl_abm.runs.status import is_being_written
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.service import LEVELS, SPACE, highest_densities, walkable_areas

if TYPE_CHECKING:
    import xarray


class Run:
    """A run `folder`. Each method reads one of its files; a table that it lacks is empty.

    Times and horizons are in seconds, and positions in the scene's units, usually metres.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        path = self.folder / RECORD
        if not path.is_file():
            advice = "; finish it with track --resume" * (self.folder / CHECKPOINT).exists()
            if is_being_written(self.folder):
                raise InputError(
                    f"{folder} is still being written by track. Follow it with ppl-abm watch; or "
                    "stop track with Ctrl-C, repeat this command, and go on with track --resume"
                )
            raise InputError(f"{folder}: not a finished run, since it has no {RECORD}{advice}")
        try:
            self.record: dict[str, Any] = json.loads(read_text(path))
            version = self.record["format_version"]
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path}: not the record of a run: {error}") from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version is {version!r}; this release reads {FORMAT_VERSION}"
            )

    @property
    def kind(self) -> str:
        """What was read: `tracks`, `detections`, `counts`, or several `sources`."""
        return str(self.record.get("kind", "tracks"))

    def scene(self) -> Scene:
        """The scene that was used, with its defaults filled in."""
        return read_scene(self.folder / SCENE)

    def estimates(self) -> pd.DataFrame:
        """`time, id, present, x, y, sd_x, sd_y, corr`, and the likeliest exit and behaviour."""
        return self._result("estimates.csv")

    def forecasts(self) -> pd.DataFrame:
        """`time, id, horizon, x, y, sd_x, sd_y, corr`: the position at `time + horizon`."""
        return self._result("forecasts.csv")

    def choices(self) -> pd.DataFrame:
        """`time, id, choice, option, probability`: the chance of each exit and behaviour."""
        return self._result("choices.csv")

    def occupancy(self) -> pd.DataFrame:
        """`time, place, mean, low, high`: the people at each place, with a 90% interval."""
        return self._result("occupancy.csv")

    def occupancy_forecasts(self) -> pd.DataFrame:
        """As `occupancy`, with a column `horizon`: the people at `time + horizon`."""
        return self._result("occupancy_forecasts.csv")

    def arrival_forecasts(self) -> pd.DataFrame:
        """`time, gate, horizon, mean, low, high`: the people who will come in within `horizon`."""
        return self._result("arrival_forecasts.csv")

    def events(self) -> pd.DataFrame:
        """`time, gate, due, state, delay, people`, as a timetable's events come, or fail to."""
        return self._result("events.csv")

    def flows(self) -> pd.DataFrame:
        """`time, gate, direction, mean, low, high`: people a second, since the row before."""
        return self._result("flows.csv")

    def queues(self) -> pd.DataFrame:
        """`time, gate, people, wait, low, high`: the seconds that someone who joins will wait."""
        return self._result("queues.csv")

    def walks(self) -> pd.DataFrame:
        """`time, id, entry, exit, entered, seconds`, whenever someone seems to have left."""
        return self._result("walks.csv")

    def trips(self, start: float = -math.inf, stop: float = math.inf) -> pd.DataFrame:
        """`entry, exit, people, median_seconds`, of those who left from `start` until `stop`."""
        walks = self.walks().drop_duplicates(["id", "entered"], keep="last")
        ended = (walks["entered"] + walks["seconds"]).between(start, stop, "left")
        seconds = walks[ended].groupby(["entry", "exit"])["seconds"]
        trips = seconds.agg(people="size", median_seconds="median").reset_index()
        return trips.sort_values("people", ascending=False, kind="stable", ignore_index=True)

    def level_of_service(self, use: str = "walkway") -> pd.DataFrame:
        """`time, place, density, level`: Fruin's A to F, for a `walkway`, `stairs` or a `queue`."""
        if use not in SPACE:
            raise InputError(f"a level of service is for one of {', '.join(SPACE)}, not '{use}'")
        if (unit := self.record.get("units", {}).get("length_unit", "m")) != "m":
            raise InputError(f"a level of service needs metres, and {self.folder} is in '{unit}'")
        rows = self.occupancy()
        density = (rows["mean"] / rows["place"].map(walkable_areas(self.scene()))).dropna()
        level = np.array([*LEVELS])[np.searchsorted(highest_densities(use), density)]
        rows = rows.loc[density.index, ["time", "place"]].assign(density=density, level=level)
        return rows.reset_index(drop=True)

    def crowding(self) -> pd.DataFrame:
        """`time, place, people, chance_of_more`: the chance of more than that many people."""
        return self._result("crowding.csv")

    def parameters(self) -> pd.DataFrame:
        """The posterior of each shared latent over time, if the run learned any."""
        learned = "parameters.csv" in self.record.get("tables", ())
        return self._result("parameters.csv") if learned else _empty(TABLES["parameters.csv"])

    def alerts(self) -> pd.DataFrame:
        """`time, place, state, horizon, capacity, chance`, for each change of an alert."""
        return self._result("alerts.csv")

    def links(self) -> pd.DataFrame:
        """`time, id, source, source_id`, whenever a source's id is given to a person."""
        return self._result("links.csv")

    def inferred(self) -> pd.DataFrame:
        """`time, id`: the rows of `estimates` whose person no source saw."""
        return self._result("inferred.csv")

    def sources(self) -> pd.DataFrame:
        """`time, source, state, detection, noise, offset_x, offset_y`, as they change."""
        return self._result("sources.csv")

    def smoothed(self) -> pd.DataFrame:
        """`time, id, x, y, sd_x, sd_y, corr`, given later readings too. The run needs a `lag`."""
        if not (self.folder / "smoothed.csv").exists():
            raise InputError(f"{self.folder}: the run was not smoothed; track with --lag")
        return self._result("smoothed.csv")

    def readings(self) -> pd.DataFrame:
        """The tracks, detections or counts that were used. For several sources the columns are
        `time, source, id, x, y, count, score`, in which a count's `id` is its counter."""
        table = self._table(READINGS, READING_COLUMNS[self.kind])
        if self.kind == "sources":
            return table.dropna(subset=["x", "count"], how="all", ignore_index=True)
        return table.dropna(ignore_index=True)

    def phones(self) -> pd.DataFrame:
        """`time, id, x, y`: the tracks that were read beside counts."""
        columns = READING_COLUMNS["tracks"]
        return self._table(PHONES, columns) if (self.folder / PHONES).exists() else _empty(columns)

    def to_datatree(self) -> xarray.DataTree:
        """`run.nc`, loaded into memory with ArviZ's groups."""
        import xarray  # slow to import

        try:
            with xarray.open_datatree(self.folder / TREE, engine="h5netcdf") as tree:
                return tree.load()
        except (OSError, ValueError, KeyError, RuntimeError) as error:  # HDF5 raises any of them
            raise InputError(f"{self.folder / TREE}: missing or damaged: {error}") from None

    def to_arviz(self) -> Any:
        """`run.nc` as an `InferenceData` or a `DataTree`, whichever the installed ArviZ takes."""
        from inference import for_arviz  # brings torch

        return for_arviz(self.to_datatree())

    def _result(self, name: str) -> pd.DataFrame:
        written = name in self.record.get("tables", TABLES.keys() - LATER_TABLES)
        return self._table(name, TABLES[name]) if written else _empty(TABLES[name])

    def _table(self, name: str, columns: Sequence[str]) -> pd.DataFrame:
        numeric = [column for column in columns if column not in TEXT_COLUMNS]
        table = read_table(self.folder / name, columns, numeric)
        rows = pd.DataFrame(
            {c: table.labels(c) if c in TEXT_COLUMNS else table.numbers(c) for c in columns}
        )
        return rows if len(rows) else _empty(columns)  # which keeps the columns' types


def approximation_warnings(folder: Path) -> list[str]:
    """What the audits of a run have warned of so far, finished or not, as sentences."""
    if (folder / RECORD).exists():
        found = Run(folder).record.get("approximations", [])
    else:
        found = read_checkpoint(folder / CHECKPOINT).approximations
    return [f"{each['message'][0].upper()}{each['message'][1:]}." for each in found]


def _empty(columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame({c: pd.Series(dtype=str if c in TEXT_COLUMNS else float) for c in columns})
