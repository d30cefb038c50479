import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputError, Scene
from ppl_abm.scene.schema import CounterSettings, FloorPlan, Gate, rectangle
from ppl_abm.scene.zones import grid_zones, true_occupancy
from ppl_abm.sensors.counts import count_tracks
from tests.support.monte_carlo import assert_unbiased

HALVES = Scene(zones={"left": rectangle(0, 0, 5, 5), "wedge": [(0, 0), (10, 0), (10, 5)]})
TRACKS = pd.DataFrame(
    [(0.0, 1, 4), (0.0, 4, 1), (0.0, 20, 20), (0.8, 9, 1)], columns=["time", "x", "y"]
)


def test_a_grid_covers_the_floor_plan_and_keeps_other_zones():
    outline = [(0, 0), (12, 0), (12, 3), (4, 3), (4, 6), (0, 6)]
    scene = grid_zones(Scene(floor=FloorPlan(outline=outline), zones=HALVES.zones), "3x2")
    assert list(scene.zones) == ["left", "wedge", "A1", "A2", "B1", "C1"]
    assert scene.zones["B1"] == rectangle(4, 0, 8, 3)


def test_without_a_plan_it_covers_the_gates():
    gates = [Gate(name="a", ends=((0, 0), (0, 2))), Gate(name="b", ends=((9, 4), (9, 5)))]
    assert grid_zones(Scene(gates=gates), "1X1").zones == {"A1": rectangle(-1, -1, 10, 6)}
    with pytest.raises(InputError, match="floor plan or gates"):
        grid_zones(Scene(), "2x2")


@pytest.mark.parametrize("grid", ["4", "4x", "-1x2", "0x4", "2.5x2", "13x12", "27x1", "9" * 5000])
def test_a_bad_grid_is_refused(grid):
    with pytest.raises(InputError, match="grid"):
        grid_zones(HALVES, grid)


def test_true_occupancy_allows_overlaps_rounded_times_and_an_empty_floor():
    rows = true_occupancy(TRACKS, HALVES, np.array([0.0, 0.80001, 1.6]))
    people = rows.pivot(index="place", columns="time", values="people").T.to_dict("list")
    assert people == {"floor": [3, 1, 0], "left": [2, 0, 0], "wedge": [1, 1, 0]}
    assert true_occupancy(TRACKS[:0], HALVES, np.array([0.0]))["people"].tolist() == [0, 0, 0]


def test_counts_come_from_the_listed_counters_with_their_errors():
    counters = CounterSettings(detection=0.6, false_alarms=0.5, places={"a": "left", "b": "left"})
    tracks = pd.DataFrame({"time": np.arange(4000) // 10, "x": 1.0, "y": 4.0})
    counts = count_tracks(tracks, HALVES.model_copy(update={"counters": counters}))
    assert counts["sensor"].tolist() == ["a", "b"] * 400
    errors = counts["count"] - 6.5
    assert_unbiased(
        np.column_stack([errors, errors**2]), [0, 2.4 + 0.5], "counts", within=[0.25, 0.6]
    )


def test_counting_needs_zones():
    with pytest.raises(InputError, match="--zones 4x4"):
        count_tracks(TRACKS, Scene())
