"""Undoes a tracker's faults with ids: one walk in several pieces, or two people under one id."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from inference import Array
from ppl_abm.errors import warn
from ppl_abm.models.concourse.fit.gates import find_gates
from ppl_abm.models.concourse.fit.walks import FASTEST, Walks, check_speed, prepare_walks

LONGEST_BREAK = 6.0  # seconds
PACE_OVER = 3  # steps, over which the velocity at an end is measured
# How far a piece may begin from where the last would have led: metres, and more for each second.
REACH, DRIFT = 0.6, 0.4
TURN = 0.9  # metres a second by which the two velocities may differ
MOSTLY = 0.5  # of a gate's tracks; if more go on under another id, it is no gate
LEAP = 5.0  # metres beyond anyone's reach, which no glitch or swap of neighbours explains


def one_id_each(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The tracks, with a new id from wherever one leaps away and does not come back."""
    rows = table.sort_values(["id", "time"], ignore_index=True)
    same, places = rows["id"].eq(rows["id"].shift()), rows[["x", "y"]]
    gaps = rows["time"].diff()

    def moved(back: int, on: int) -> pd.Series:
        way = places.groupby(rows["id"]).shift(-on) - places.groupby(rows["id"]).shift(back)
        return np.hypot(way["x"], way["y"])

    usual = (moved(1, 0) / gaps)[same].median()
    reach = max(FASTEST, 4 * usual) * gaps + LEAP * max(1, usual / FASTEST)
    leaps = (moved(1, 0) > reach) & (moved(3, 2) > reach) & (moved(2, 1) > reach)
    if not leaps.any():
        return table
    first = rows[leaps].iloc[0]
    warn(
        f"{name}: id {first['id']} leaps too far for a walker at time {first['time']:.10g}"
        f", so it is taken to be used again for another person; {leaps.sum()} such leap(s) in all"
    )
    return rows.assign(id=(leaps | ~same).cumsum().astype(str)).sort_values("time", kind="stable")


def mended_walks(table: pd.DataFrame, noise: float | None) -> Walks:
    """As `prepare_walks`, with pieces joined if their ends would otherwise make a gate.

    In a crowd a few tracks begin by chance where another ended, so they are otherwise left alone.
    """
    walks = prepare_walks(table, noise)
    check_speed(walks)
    before, after = _continuations(walks)
    found, people = find_gates(walks), len(walks.first)
    for gate, users, broken in (
        (found.exit, found.took_exit, before),
        (found.entrance, found.took_entrance, after),
    ):
        share = pd.Series(np.isin(np.arange(people), broken))[users].groupby(gate[users]).mean()
        if (share > MOSTLY).any():
            break
    else:
        return walks
    warn(f"{len(before)} track(s) end where another soon goes on, and are joined to it")
    links = coo_array((np.ones(len(before)), (before, after)), (people, people))
    whole = pd.Series(connected_components(links)[1], index=walks.ids)
    rows = table[table["id"].isin(walks.ids)]
    rows = rows.assign(id=rows["id"].map(whole)).drop_duplicates(["id", "time"])
    return prepare_walks(rows, noise)


def _continuations(walks: Walks) -> tuple[Array, Array]:
    """Pairs of tracks in which the second goes on where the first was heading, nearest first."""
    first, last, time, position = walks.first, walks.last, walks.time, walks.position

    def pace(start: Array, end: Array) -> Array:
        seconds = (time[end] - time[start]).clip(min=walks.step)
        return np.asarray((position[end] - position[start]) / seconds[:, None])

    leaving = pace(np.maximum(first, last - PACE_OVER), last)
    arriving = pace(first, np.minimum(last, first + PACE_OVER))
    # A piece of one row has no velocity of its own.
    known, order = first < last, np.argsort(time[first])
    begins, noise, pairs = time[first][order], 3 * walks.noise, []
    for one, end in enumerate(last):
        soon = np.searchsorted(begins, time[end] + np.array([0, LONGEST_BREAK]), side="right")
        others = order[slice(*soon)]
        others = others[known[others] | known[one]]
        ours = leaving[one] if known[one] else arriving[others]
        theirs = np.where(known[others, None], arriving[others], ours)
        gap = time[first[others]] - time[end]
        led_to = position[end] + gap[:, None] * (ours + theirs) / 2
        miss = np.linalg.norm(position[first[others]] - led_to, axis=1) / (
            REACH + noise + DRIFT * gap
        )
        turn = np.linalg.norm(ours - theirs, axis=1) / (TURN + noise / 2)
        cost = miss + turn + gap / LONGEST_BREAK
        pairs += [(cost[at], one, others[at]) for at in np.flatnonzero((miss < 1) & (turn < 1))]
    onward: dict[int, int] = {}
    taken = set()
    for _, one, other in sorted(pairs):
        if one not in onward and other not in taken:
            onward[one] = other
            taken.add(other)
    return np.array(list(onward), dtype=int), np.array(list(onward.values()), dtype=int)
