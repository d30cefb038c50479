"""Track files: `time,id,x,y`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError, InputWarning
from ppl_abm.files.tables import read_table
from ppl_abm.files.text import PathLike

if TYPE_CHECKING:
    from inference import Reading

COLUMNS = ("time", "id", "x", "y")
NO_ID = {"", "?", "nan"}
FARTHEST = 1e9  # beyond any map's coordinates, and far short of overflow when squared


@dataclass(frozen=True, eq=False)
class Tracks:
    """Iterating gives a `Reading` for each time, in order."""

    table: pd.DataFrame
    """`time, id, x, y`, sorted by time."""
    times: NDArray[np.float64]
    """Every reading time, including those at which each position was missing."""

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Reading]:
        import torch  # not at the top: a bad file is refused without waiting for it

        from inference import Reading

        ids, points = self.table["id"].tolist(), torch.tensor(self.table[["x", "y"]].to_numpy())
        ends = np.searchsorted(self.table["time"].to_numpy(), self.times, side="right").tolist()
        for time, start, end in zip(self.times.tolist(), [0, *ends], ends, strict=False):
            yield Reading(time, ids[start:end], points[start:end])


def read_tracks(path: PathLike, *, allow_nobody: bool = False) -> Tracks:
    """Rows may come in any order. Those with a missing value are skipped, with a warning.

    `allow_nobody` accepts a file that has times, but no positions.
    """
    source = read_table(path, COLUMNS)
    numbers = {name: source.numbers(name) for name in ("time", "x", "y")}
    table = pd.DataFrame({**numbers, "id": source.labels("id")})[list(COLUMNS)]
    if len(far := np.flatnonzero((table[["x", "y"]].abs() > FARTHEST).any(axis=1))):
        raise source.fault(far[0], f"a coordinate is beyond {FARTHEST:g}")
    times = np.unique(table["time"].dropna())
    incomplete = table.isna().any(axis=1) | table["id"].map(lambda name: name.lower() in NO_ID)
    if incomplete.all() and not (allow_nobody and len(times)):
        raise InputError(f"{path}: the file has no readings, only a header or incomplete rows")
    complete = table[~incomplete]
    repeats = complete.duplicated()
    if len(clashes := complete.index[complete.duplicated(["time", "id"]) & ~repeats]):
        time, person = table.loc[clashes[0], ["time", "id"]]
        raise source.fault(clashes[0], f"id {person} is at two different places at time {time}")
    for rows, why in ((incomplete, "with a missing value"), (repeats, "that repeat another")):
        if count := int(rows.sum()):
            first = source.lines[rows.idxmax()]
            message = f"{path}: skipped {count} row(s) {why}, the first on line {first}"
            warnings.warn(message, InputWarning, stacklevel=2)
    return Tracks(complete[~repeats].sort_values("time", kind="stable", ignore_index=True), times)
