"""The run folder that `track` writes."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.files.tables import read_table
from ppl_abm.files.text import PathLike, read_text

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
SPREAD = ("x", "y", "sd_x", "sd_y", "corr")
EXIT = ("exit", "exit_probability", "exit_x", "exit_y")
TABLES = {
    "estimates.csv": ("time", "id", "present", *SPREAD, *EXIT, "behaviour"),
    "forecasts.csv": ("time", "id", "horizon", *SPREAD),
    "occupancy.csv": ("time", "place", "mean", "low", "high"),
    "occupancy_forecasts.csv": ("time", "place", "horizon", "mean", "low", "high"),
    "crowding.csv": ("time", "place", "people", "chance_of_more"),
    "choices.csv": ("time", "id", "choice", "option", "probability"),
    "smoothed.csv": ("time", "id", *SPREAD),
    "readings.csv": ("time", "id", "x", "y"),
}
TEXT_COLUMNS = {"id", "exit", "behaviour", "place", "choice", "option", "sensor"}
# `run.json` comes last: a folder that has it is complete.
FILES = (*TABLES, "run.nc", "run.json")


class Run:
    """A finished run folder. Each method reads one of its files."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        path = self.folder / "run.json"
        if not path.is_file():
            raise InputError(f"{folder}: not a finished run, since it has no run.json")
        try:
            self.record: dict[str, Any] = json.loads(read_text(path))
            version = self.record["format_version"]
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path}: not the record of a run: {error}") from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version is {version!r}; this release reads {FORMAT_VERSION}"
            )

    def estimates(self) -> pd.DataFrame:
        return self._table("estimates.csv")

    def forecasts(self) -> pd.DataFrame:
        return self._table("forecasts.csv")

    def occupancy(self) -> pd.DataFrame:
        return self._table("occupancy.csv")

    def readings(self) -> pd.DataFrame:
        return self._table("readings.csv")

    def smoothed(self) -> pd.DataFrame:
        if not (self.folder / "smoothed.csv").exists():
            raise InputError(f"{self.folder}: the run was not smoothed; track with --lag")
        return self._table("smoothed.csv")

    def to_datatree(self) -> xarray.DataTree:
        import xarray  # slow to import

        with xarray.open_datatree(self.folder / "run.nc", engine="h5netcdf") as tree:
            return tree.load()

    def to_arviz(self) -> Any:
        """`run.nc`, as the type that the installed ArviZ takes."""
        from inference.diagnostics import for_arviz  # brings torch

        return for_arviz(self.to_datatree())

    def _table(self, name: str) -> pd.DataFrame:
        table = read_table(self.folder / name, TABLES[name])
        return pd.DataFrame(
            {
                column: table.labels(column) if column in TEXT_COLUMNS else table.numbers(column)
                for column in TABLES[name]
            }
        )
