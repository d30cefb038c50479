"""Tables of tracks: how fast their people walk, and their rows on a regular clock.

A wrong frame rate or unit cannot be seen in a file, but it shows in the speeds.
"""

import shlex

import numpy as np
import pandas as pd

from ppl_abm.errors import warn
from ppl_abm.limits import ROWS

# Metres a second. A crowd walks at about 1.3, and the ETH scene read at 25 frames a second for its
# true 15 seems to walk at over 2.3.
FASTEST, SLOWEST = 2.1, 0.1
RUNNING = 3.5  # metres a second that few keep up in a crowd, and most cyclists do
LEG = 5.0  # seconds
LEAST_ROWS = 10
NARROWEST = 0.1  # metres that detections may span; as degrees, it is 10 km
IF_DEGREES = "; for longitude and latitude give --unit degrees"
ON_THE_FRAME = 1e-6  # of a frame; nearer than this is rounding


def walkers(tracks: pd.DataFrame, slack: float = 0.0) -> pd.DataFrame:
    """For each id that was read twice: its `rows` and `seconds`, its median `speed` over legs, and
    the `least` that this can be if each leg is up to `slack` metres too long.

    Legs are long enough to outweigh noise, and too short for a turn or a swap of ids to matter.
    """
    codes, ids = pd.factorize(tracks["id"], sort=True)  # numbers are far quicker to group by
    tracks = tracks.assign(id=codes)
    elapsed = tracks["time"] - tracks.groupby("id", sort=False)["time"].transform("first")
    rows = tracks.assign(leg=elapsed // LEG)
    marks = rows[~rows.duplicated(["id", "leg"]) | ~rows.duplicated("id", keep="last")]
    legs = marks.groupby("id", sort=False)[["time", "x", "y"]].diff().assign(id=marks["id"])
    legs = legs[legs["time"] > 0]
    legs = legs[legs["time"] >= legs.groupby("id")["time"].transform("max").clip(upper=LEG) / 2]
    metres, seconds = np.hypot(legs["x"], legs["y"]), legs["time"]
    speeds = pd.DataFrame({"speed": metres / seconds, "least": (metres - slack) / seconds})
    people = speeds.groupby(legs["id"]).quantile(0.5, interpolation="lower")
    sizes = elapsed.groupby(tracks["id"]).agg(rows="size", seconds="max")
    return people.join(sizes).set_axis(ids[people.index])


def warn_of_implausible_speed(
    tracks: pd.DataFrame, name: object = "the readings", noise: float = 0.0
) -> None:
    """Warn of speeds that suggest a wrong unit or frame rate. The table is sorted by time."""
    if "id" not in tracks:
        if "x" in tracks and len(tracks) >= LEAST_ROWS:
            across = np.ptp(tracks[["x", "y"]].to_numpy(), axis=0).max()
            if 0 < across < NARROWEST:
                warn(f"{name}: all positions are within {across:.2g} m{IF_DEGREES}")
        return
    people = walkers(tracks, noise)
    speeds, least = people[["speed", "least"]].to_numpy().repeat(people["rows"], axis=0).T
    if not len(speeds):
        if len(tracks) >= LEAST_ROWS and tracks["time"].nunique() > 1:
            warn(
                f"{name}: no id is read twice; if they only number the rows, give --columns id=none"
            )
        return
    median = np.median(speeds)
    # Most of a queue may stand still, but not nearly all of it.
    if np.median(least) > FASTEST or np.quantile(speeds, 0.9) < SLOWEST:
        degrees = IF_DEGREES if median < 1e-3 else ""
        warn(
            f"{name}: the median speed is {median:.3g} m/s, and people walk at about 1.3; are the "
            f"readings in metres and seconds? Check --fps, --time-unit and --unit{degrees}"
            + ("; if some are vehicles, choose the people with --keep" if median > FASTEST else "")
        )
    elif len(fast := people.query(f"least > {RUNNING} and rows > 3 and seconds >= 1")):
        ids = shlex.quote("id=" + ",".join(map(str, fast.index[:20])))
        warn(
            f"{name}: {len(fast)} track(s) move at {fast['least'].min():.1f} m/s or more, too fast "
            f"for people on foot; choose rows with --keep COLUMN=VALUE, or give --drop {ids}"
        )


def resampled(
    tracks: pd.DataFrame, fps: float, name: object, longest_gap: float = np.inf
) -> pd.DataFrame:
    """`time, id, x, y` at each multiple of `1 / fps`, by straight lines between a person's rows."""
    person = pd.factorize(tracks["id"])[0]
    order = np.lexsort((tracks["time"], person))
    frame, points = tracks["time"].to_numpy()[order] * fps, tracks[["x", "y"]].to_numpy()[order]
    joined = (np.diff(person[order]) == 0) & (np.diff(frame) <= longest_gap * fps)
    following = np.arange(len(frame)) + np.append(joined, False)
    first = np.ceil(frame - ON_THE_FRAME)
    alone = following == np.arange(len(frame))
    counts = np.where(alone, first - frame <= ON_THE_FRAME, first[following] - first)
    ROWS.check(counts.sum(), f"{name}, at {fps:g} frames a second")
    row = np.repeat(np.arange(len(frame)), counts.astype(int))
    frames = first[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    share = (frames - frame[row]) / np.where(alone, np.inf, frame[following] - frame)[row]
    x, y = (points[row] + share[:, None] * (points[following] - points)[row]).T
    ids = tracks["id"].to_numpy()[order][row]
    table = pd.DataFrame({"time": frames / fps + 0.0, "id": ids, "x": x, "y": y})  # never -0
    return table.sort_values("time", kind="stable", ignore_index=True)
