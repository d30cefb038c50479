"""Build the benchmarks' train.csv and test.csv from the public Grand Central annotations."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.files.outputs import staged

FPS = 25
# OpenTraj's, from (v, u, 1) in pixels. `SCALE` then gives metres.
HOMOGRAPHY = np.array(
    [
        [4.97412897e-02, -4.24730883e-02, 7.25543911e01],
        [1.45017874e-01, -3.35678711e-03, 7.97920970e00],
        [1.36068797e-03, -4.98339188e-05, 1.0],
    ]
)
SCALE = 0.8
SPANS = {"train.csv": (0, 1800), "test.csv": (2100, 2700)}  # seconds


def track_in(file: Path) -> pd.DataFrame:
    """A person's file is named by their id, and holds numbers in threes: u, v and the frame."""
    try:
        person, numbers = int(file.stem), np.array(file.read_text().split(), float)
        u, v, frame = np.asarray_chkfinite(numbers).reshape(-1, 3).T
    except (OSError, ValueError):
        raise InputError(f"{file}: expected an id as its name, and numbers in threes") from None
    x, y, w = HOMOGRAPHY @ np.stack([v, u, np.ones_like(u)])
    return pd.DataFrame({"time": frame / FPS, "id": person, "x": SCALE * x / w, "y": SCALE * y / w})


def build(annotations: Path, out: Path) -> dict[str, pd.DataFrame]:
    """Each file gets the tracks that lie wholly in its span."""
    if not (files := sorted(annotations.glob("*.txt"))):
        raise InputError(f"{annotations} has no .txt files; give OpenTraj's datasets/GC/Annotation")
    table = pd.concat(map(track_in, files), ignore_index=True).sort_values(["time", "id"])
    first, last = (table.groupby("id")["time"].transform(end) for end in ("min", "max"))
    parts = {name: table[(first >= start) & (last < end)] for name, (start, end) in SPANS.items()}
    with staged(out, list(parts), "grand_central", files) as scratch:
        for name, part in parts.items():
            if part.empty:
                start, end = SPANS[name]
                raise InputError(f"{annotations}: no track lies wholly in {start} to {end} s")
            part.to_csv(scratch / name, index=False, float_format="%.2f")
    return parts


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.grand_central", description=__doc__)
    parser.add_argument("annotations", type=Path, help="OpenTraj's datasets/GC/Annotation")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    given = parser.parse_args(arguments)
    try:
        parts = build(given.annotations, given.out)
    except InputError as error:
        parser.error(str(error))
    for name, part in parts.items():
        print(f"Wrote {part['id'].nunique()} people to {given.out / name}")


if __name__ == "__main__":
    main()
