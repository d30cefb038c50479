"""Past tracks, prepared for fitting: thinned to the model's step, cut at gaps, and smoothed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from inference import Array
from ppl_abm.errors import InputError, warn

# About one stride: shorter steps would fit the sway of the body, not the walk.
STEP = 0.8
FASTEST = 5.0  # metres a second, above which a move is a jump of the track
LONGEST_GAP = 15.0  # seconds; someone unseen for longer has left, and come back
RECORDINGS_APART = 1e6  # seconds, when several files are laid on one clock
SLOWEST_WALK = 0.35  # of the usual speed; anything slower says nothing about a route
PLAUSIBLE_SPEEDS = (0.2, 3.0)
TYPICAL_ACCELERATION = 0.3  # metres a second squared; it sets only the smoothing
FEWEST_PEOPLE, FEWEST_STEPS = 3, 30


@dataclass(frozen=True, eq=False)
class Walks:
    """Rows sorted by person and time. A stretch is a run of rows with no gap or jump."""

    step: float
    noise: float
    """A first guess at the noise per axis."""
    person: Array
    time: Array
    read: Array
    position: Array
    velocity: Array
    """The velocity over the step to each row or, at a stretch's start, the step from it."""
    stretch: Array
    jumps: Array
    """The lengths of the moves that were too fast to be walked."""
    ids: Array
    """Each person's id in the table."""

    @property
    def first(self) -> Array:
        return np.flatnonzero(np.diff(self.person, prepend=-1))

    @property
    def last(self) -> Array:
        return np.flatnonzero(np.diff(self.person, append=-1))

    @property
    def recorded(self) -> tuple[Array, Array]:
        """For each row, the times at which its recording begins and ends."""
        times = np.unique(self.time)
        cuts = np.flatnonzero(np.diff(times) > RECORDINGS_APART / 2)
        begins, ends = times[np.append(0, cuts + 1)], times[np.append(cuts, -1)]
        number = np.searchsorted(ends, self.time)
        return begins[number], ends[number]

    @property
    def continues(self) -> Array:
        """Whether the next row is in the same stretch."""
        return np.append(np.diff(self.stretch) == 0, False)

    @property
    def speed(self) -> Array:
        speed: Array = np.linalg.norm(self.velocity, axis=1)
        return speed

    @property
    def moving(self) -> Array:
        return self.speed > SLOWEST_WALK * float(np.quantile(self.speed, 0.8))

    def ahead(self, rows: int) -> Array:
        """The index of the row so many steps later, or of the last in the stretch."""
        ends = np.searchsorted(self.stretch, self.stretch, side="right") - 1
        later: Array = np.minimum(np.arange(len(ends)) + rows, ends)
        return later


def on_one_clock(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Several recordings as one table, in which they share no id and no time."""
    parts, people = [tables[0].assign(id=pd.factorize(tables[0]["id"])[0])], 0
    for table in tables[1:]:
        people += parts[-1]["id"].nunique()
        time = table["time"] - table["time"].min() + parts[-1]["time"].max() + RECORDINGS_APART
        parts.append(table.assign(id=people + pd.factorize(table["id"])[0], time=time))
    return pd.concat(parts, ignore_index=True)


def prepare_walks(table: pd.DataFrame, noise: float | None) -> Walks:
    codes, ids = pd.factorize(table["id"])
    table = table.assign(id=codes).sort_values(["id", "time"])
    table = table[table.groupby("id")["time"].transform("size") > 1]
    if (people := table["id"].nunique()) < FEWEST_PEOPLE:
        raise InputError(f"fitting needs {FEWEST_PEOPLE} people read twice or more, not {people}")
    interval = float(table.groupby("id")["time"].diff().median())
    step = round(interval * max(1, round(STEP / interval)), 6)
    table = _thinned(table, step, interval)
    (person, kept), time = pd.factorize(table["id"]), table["time"].to_numpy()
    read = table[["x", "y"]].to_numpy()

    gaps, moves = np.diff(time), np.linalg.norm(np.diff(read, axis=0), axis=1)
    unbroken = (np.diff(person) == 0) & (gaps < 2.5 * step)
    if unbroken.sum() < FEWEST_STEPS:
        found = f"{unbroken.sum()}; are the times in seconds?"
        raise InputError(f"fitting needs {FEWEST_STEPS} steps of {step:g} s, but found {found}")
    guess = _noise_guess(read, unbroken) if noise is None else noise
    fastest = max(FASTEST, 4 * float(np.median(moves[unbroken] / gaps[unbroken])))
    jumped = unbroken & (moves > fastest * gaps + 5 * guess)
    joined = unbroken & ~jumped
    position = _smoothed(read, gaps, joined, (guess / TYPICAL_ACCELERATION) ** 2)
    onward = np.diff(position, axis=0) / np.where(joined, gaps, np.inf)[:, None]
    arriving, leaving = np.vstack([[0, 0], onward]), np.vstack([onward, [0, 0]])
    velocity = np.where(np.append(False, joined)[:, None], arriving, leaving)
    stretch = np.append(0, np.cumsum(~joined))
    walks = Walks(
        step,
        guess,
        person,
        time,
        read,
        position,
        velocity,
        stretch,
        moves[jumped],
        np.asarray(ids)[kept],
    )
    if not walks.moving.any():
        raise InputError("nobody in the tracks moves")
    return walks


def _thinned(table: pd.DataFrame, step: float, interval: float) -> pd.DataFrame:
    """Keep one row a step, counting back from each track's end so that its exit is kept."""
    until_end = table.groupby("id")["time"].transform("max") - table["time"]
    slot = np.floor((until_end + interval / 2) / step)
    return table[~table.assign(slot=slot).duplicated(["id", "slot"], keep="last")]


def _noise_guess(read: Array, unbroken: Array) -> float:
    """Guess the noise from third differences, whose variance is twenty times white noise's."""
    whole = unbroken[:-2] & unbroken[1:-1] & unbroken[2:]
    third = np.diff(read, n=3, axis=0)[whole]
    return float(np.median(np.abs(third)) / 0.6745 / np.sqrt(20)) if len(third) else 0.0


def _smoothed(read: Array, gaps: Array, joined: Array, penalty: float) -> Array:
    """Least squares with a penalty on acceleration, for all stretches in one sparse system."""
    middle = np.flatnonzero(joined[:-1] & joined[1:]) + 1
    before, after = gaps[middle - 1], gaps[middle]
    weights = np.stack([1 / before, -1 / before - 1 / after, 1 / after]) * 2 / (before + after)
    rows, columns = np.tile(np.arange(len(middle)), 3), np.r_[middle - 1, middle, middle + 1]
    acceleration = sparse.csc_array((weights.ravel(), (rows, columns)), (len(middle), len(read)))
    system = sparse.eye_array(len(read), format="csc") + penalty * acceleration.T @ acceleration
    centre = read.mean(0)
    smoothed: Array = spsolve(system, read - centre, permc_spec="NATURAL") + centre
    return smoothed


def check_speed(walks: Walks) -> None:
    usual = float(np.median(walks.speed[walks.moving]))
    if not PLAUSIBLE_SPEEDS[0] <= usual <= PLAUSIBLE_SPEEDS[1]:
        warn(f"people walk at {usual:.3g} m/s; are the tracks in metres and seconds?")


def personal_speeds(walks: Walks, pace: Array) -> tuple[Array, float, float]:
    """Each person's speed, and the median and log spread in the population.

    `pace` is the share of that speed to expect at each row.
    A mean of few steps is drawn towards the population's, and its noise is not counted as spread.
    """
    moving = walks.moving
    people, logs = walks.person[moving], np.log((walks.speed / pace)[moving])
    steps = np.bincount(people, minlength=len(walks.first))
    own = np.bincount(people, logs, minlength=len(steps)) / steps.clip(min=1)
    centre = own[steps > 0].mean()
    # Steps in a row are alike, so about three count as one.
    doubt = max(np.var(logs - own[people]), 1e-6) * 3 / steps.clip(min=1e-9)
    variance = max(np.var(own[steps > 0]) - np.median(doubt[steps > 0]), 0.05**2)
    shrunk = centre + (own - centre) * variance / (variance + doubt)
    return np.exp(shrunk), float(np.exp(centre)), float(np.sqrt(variance))
