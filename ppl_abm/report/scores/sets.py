"""Scores for estimates whose ids are not the truth's: GOSPA for places, and IDF1 for identities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ppl_abm.errors import InputError
from ppl_abm.scene.zones import SAME_TIME

CUTOFF = 2.0
SAME_PERSON = 1.0  # metres, as in MOTChallenge's scoring on the ground plane

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


def score_detections(
    estimates: pd.DataFrame, readings: pd.DataFrame, truth: pd.DataFrame
) -> dict[str, dict[str, float]]:
    """The raw detections' scores as `sensor`, and the estimates' as `now`, over the same frames."""
    times = np.union1d(readings["time"], estimates["time"])
    if not any(len(rows) for rows in _frames(truth, times)):
        raise InputError("the truth shares no time with the run")
    return {
        "sensor": gospa(readings, truth, times),
        "now": gospa(estimates, truth, times) | {"idf1": idf1(estimates, truth, times)},
    }


def at_times_of(truth: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    times, stamps = pd.Index(np.unique(truth["time"])), rows["time"].to_numpy(float)
    return rows[times.get_indexer(stamps, method="nearest", tolerance=SAME_TIME) >= 0]


def gospa(
    guesses: pd.DataFrame, truth: pd.DataFrame, times: Floats, cutoff: float = CUTOFF
) -> dict[str, float]:
    """GOSPA of order 1 with alpha 2 (Rahmathullah et al. 2017), as a mean over `times`.

    It is the sum of the distances within the best pairs, plus half the cut-off for each person
    who is `missed` and each guess that is `false`. `error` is the mean distance within a pair.
    """
    guessed, true = _points(guesses), _points(truth)
    distance, pairs, missed, false = 0.0, 0, 0, 0
    for ours, theirs in zip(_frames(guesses, times), _frames(truth, times), strict=True):
        costs = cdist(guessed[ours], true[theirs]).clip(max=cutoff)
        best = costs[linear_sum_assignment(costs)]
        paired = best[best < cutoff]
        distance, pairs = distance + float(paired.sum()), pairs + len(paired)
        missed, false = missed + len(theirs) - len(paired), false + len(ours) - len(paired)
    scores = {
        "gospa": (distance + (missed + false) * cutoff / 2) / len(times),
        "missed": missed / len(times),
        "false": false / len(times),
    }
    return scores | ({"error": distance / pairs} if pairs else {})


def idf1(
    guesses: pd.DataFrame, truth: pd.DataFrame, times: Floats, within: float = SAME_PERSON
) -> float:
    """IDF1 (Ristani et al. 2016): the share of guessed and true rows that agree, under the best
    one-to-one matching of ids. Two rows agree if they are `within` this distance."""
    guessed, true = _points(guesses), _points(truth)
    guessed_ids, true_ids = (pd.factorize(table["id"])[0] for table in (guesses, truth))
    meetings, rows = [], 0
    for ours, theirs in zip(_frames(guesses, times), _frames(truth, times), strict=True):
        near = KDTree(guessed[ours]).sparse_distance_matrix(
            KDTree(true[theirs]), within, output_type="ndarray"
        )
        meetings.append(np.stack([guessed_ids[ours[near["i"]]], true_ids[theirs[near["j"]]]]))
        rows += len(ours) + len(theirs)
    first, second = np.concatenate(meetings, axis=1)
    if not len(first):
        return 0.0
    return 2 * _heaviest_matching(sparse.csr_array((np.ones(len(first)), (first, second)))) / rows


def _heaviest_matching(weights: Any) -> float:
    # The solver matches every row, so each gets a column of its own that is worth nothing.
    # It takes a zero for no edge, so all are raised by one.
    rows, raised = weights.shape[0], weights + (weights > 0)
    padded = sparse.hstack([raised, sparse.identity(rows)], format="csr")
    return float(padded[min_weight_full_bipartite_matching(padded, maximize=True)].sum() - rows)


def _frames(table: pd.DataFrame, times: Floats) -> Iterator[Indices]:
    """The rows at each of the sorted `times`."""
    stamps = table["time"].to_numpy(float)
    order = np.argsort(stamps, kind="stable")
    slack = min(SAME_TIME, np.diff(times).min(initial=np.inf) / 3)
    starts = np.searchsorted(stamps[order], times - slack, "left")
    ends = np.searchsorted(stamps[order], times + slack, "right")
    return (order[start:end] for start, end in zip(starts, ends, strict=True))


def _points(table: pd.DataFrame) -> Floats:
    points: Floats = table[["x", "y"]].to_numpy(float)
    return points
