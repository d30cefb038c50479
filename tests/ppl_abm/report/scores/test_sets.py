import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppl_abm.errors import InputError
from ppl_abm.report.scores.sets import gospa, idf1, score_detections
from ppl_abm.sensors.detections import detect


def table(rows):
    return pd.DataFrame(rows, columns=["time", "id", "x", "y"])


def walk(name, times, y):
    return [(float(time), name, float(time), y) for time in times]


def test_gospa_of_a_case_worked_by_hand():
    truth = table([(0, "a", 0, 0), (0, "b", 1, 0), (0, "c", 9, 9), (1, "a", 0, 0)])
    # Pairing the nearest two first would cost 0.4 + 1.7; the third guess is past the cut-off.
    guesses = table([(0, 1, 0.6, 0), (0, 2, 1.7, 0), (0, 3, 9, 11.5), (2, 1, 0, 0)])
    assert gospa(guesses, truth, np.arange(3.0)) == pytest.approx(
        {"gospa": (0.6 + 0.7 + 2 + 1 + 1) / 3, "missed": 2 / 3, "false": 2 / 3, "error": 0.65}
    )


@pytest.mark.parametrize(("guessed", "true"), [(7, 7), (3, 9), (9, 3), (0, 4), (4, 0)])
def test_gospa_equals_stone_soups(guessed, true):
    metrics = pytest.importorskip("stonesoup.metricgenerator.ospametric")
    from stonesoup.types.state import State

    random, now = np.random.default_rng(guessed), datetime.datetime(2000, 1, 1)
    sets = [random.uniform(0, 6, (count, 2)) for count in (guessed, true)]
    states = [[State(point, timestamp=now) for point in points] for points in sets]
    theirs, _ = metrics.GOSPAMetric(p=1, c=2).compute_gospa_metric(*states)
    ours = gospa(*(table([(0, 0, *point) for point in points]) for points in sets), np.zeros(1))
    assert ours["gospa"] == pytest.approx(theirs.value["distance"])


@pytest.mark.parametrize(
    ("guesses", "expected"),
    [
        (walk(7, range(10), 0.5) + walk(8, range(10), 5), 1.0),
        (walk(7, range(10), 0), 2 * 10 / 30),
        (walk(7, range(6), 0) + walk(8, range(6, 10), 0) + walk(9, range(10), 5), 2 * 16 / 40),
        # The two ids change places after seven frames.
        (
            walk(7, range(7), 0)
            + walk(7, range(7, 10), 5)
            + walk(8, range(7), 5)
            + walk(8, range(7, 10), 0),
            2 * 14 / 40,
        ),
        # Id 7 is longest with a, but must go to b to leave a for id 8.
        (walk(7, range(6), 0) + walk(7, range(6, 10), 5) + walk(8, range(6, 10), 0), 2 * 8 / 34),
        (walk(7, range(10), 1.1), 0.0),
        ([], 0.0),
    ],
)
def test_idf1_of_cases_worked_by_hand(guesses, expected):
    truth = table(walk("a", range(10), 0) + walk("b", range(10), 5))
    assert idf1(table(guesses), truth, np.arange(10.0)) == pytest.approx(expected)


def test_only_the_runs_frames_are_scored_and_times_may_be_rounded():
    truth = table(walk("a", np.arange(0, 4, 0.5), 0))
    guesses = table(walk(1, [1, 2, 3], 0.25)).assign(time=[1.00001, 1.99999, 3])
    scores = score_detections(guesses, guesses.drop(columns="id")[:2], truth)
    assert scores["now"] == {"gospa": 0.25, "missed": 0, "false": 0, "error": 0.25, "idf1": 1}
    assert scores["sensor"]["gospa"] == pytest.approx(1.5 / 3)
    with pytest.raises(InputError, match="shares no time"):
        score_detections(guesses, guesses, truth.assign(time=truth["time"] + 50))


def test_detections_have_the_stated_misses_noise_and_clutter():
    frames = 2000
    truth = table([(t, who, 100.0 * who, 0.0) for t in range(frames) for who in (1, 2)])
    found = detect(truth, 0.3, 0.8, 1.5, seed=1, bounds=(0, 50, 10, 60))
    real, false = found[found["y"] < 25], found[found["y"] > 25]
    assert list(found) == ["time", "x", "y"]
    assert found["time"].is_monotonic_increasing
    assert stats.binomtest(len(real), 2 * frames, 0.8).pvalue > 1e-3
    assert stats.kstest(real["y"], stats.norm(0, 0.3).cdf).pvalue > 1e-3
    assert abs(len(false) - 1.5 * frames) < 3.3 * (1.5 * frames) ** 0.5
    assert stats.kstest(false["y"], stats.uniform(50, 10).cdf).pvalue > 1e-3
    both = real.groupby("time")["x"].diff().dropna()
    assert stats.binomtest(int((both > 0).sum()), len(both)).pvalue > 1e-3


def test_only_the_given_frames_are_detected_even_if_nobody_is_in_them():
    found = detect(table(walk("a", range(4), 0)), 0.1, 1.0, 30.0, times=[0, 2, 9])
    assert set(found["time"]) == {0, 2, 9}
