"""With no scene: everyone walks east, turns north at a corner, and leaves."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import torch

from inference import State, real
from ppl_abm import InputError, read_scene, track
from ppl_abm.models import Concourse
from tests.support.shortcuts import tables_only

CORNER, END, OPTIONS = 12, 20, {"noise": 0.1, "forecast": [4.8]}


def walkers(people):
    steps = np.arange(END + 1)
    path = {"x": np.minimum(steps, CORNER), "y": np.maximum(steps - CORNER, 0)}
    tracks = [pd.DataFrame({"time": 0.8 * (steps + 2 * n), "id": n, **path}) for n in range(people)]
    table = pd.concat(tracks).round(1).sort_values(["time", "id"], ignore_index=True)
    table[["x", "y"]] += np.random.default_rng(0).normal(0, 0.1, (len(table), 2))
    return table


def miss_at_the_corner(run, person):
    """From 2 m before it, when the truth is 4 m past it."""
    rows = run.forecasts()
    row = rows[rows["id"] == str(person)].iloc[CORNER - 2]
    return np.hypot(row["x"] - CORNER, row["y"] - 4)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return track(walkers(20), tmp_path_factory.mktemp("day"), **OPTIONS)


def test_later_people_are_expected_to_turn_where_earlier_ones_did(day):
    assert miss_at_the_corner(day, 0) > 4
    assert miss_at_the_corner(day, 19) < 2


@tables_only
def test_no_later_reading_is_used_and_a_resumed_run_gives_the_same_rows(day, tmp_path):
    table = walkers(20)
    early = track(table[table["time"] < 30], tmp_path, **OPTIONS).forecasts()
    pd.testing.assert_frame_equal(early, day.forecasts().head(len(early)))
    resumed = track(table, tmp_path, resume=True, **OPTIONS)
    for name in ("forecasts.csv", "learned-scene.routes.npz"):
        assert (resumed.folder / name).read_bytes() == (day.folder / name).read_bytes()


@tables_only
def test_tomorrow_starts_from_the_routes_and_exits_of_today(day, tmp_path):
    scene = day.folder / "learned-scene.toml"
    assert miss_at_the_corner(track(walkers(1), tmp_path, scene=scene, **OPTIONS), 0) < 2
    places = real([[[CORNER, END - CORNER], [4, 0]]])
    state = State(position=places, velocity=real([[[0, 1.25], [1.25, 0]]]))
    rates = Concourse(read_scene(scene)).learned_routes.leaving_rate(state, torch.tensor(0.03))
    assert rates[0, 0] > 0.2 > 0.01 > rates[0, 1]
    with pytest.raises(InputError, match=r"learned-scene\.toml"):
        track(walkers(1), day.folder, scene=scene, overwrite=True)


@tables_only
def test_detections_teach_routes_too(tmp_path):
    track(walkers(4).drop(columns="id"), tmp_path, noise=0.1, particles=64)
    state = State(position=real([[[CORNER - 1, 0]]]), velocity=real([[[1.25, 0]]]))
    flow = Concourse(read_scene(tmp_path / "learned-scene.toml")).learned_routes.flow(state)
    assert flow[0, 0, 1] > 0.04  # untaught, it is zero


@pytest.mark.filterwarnings("ignore::inference.ApproximationWarning")
@pytest.mark.parametrize(
    "options",
    [{"learn": ["noise"], "settings": {"values": 16, "window": 6}}, {"lag": 2}],
    ids=["replays", "smoothing"],
)
@tables_only
def test_a_step_that_is_taken_again_sees_the_routes_of_its_own_time(options, tmp_path, monkeypatch):
    monkeypatch.setattr("inference.calibration.online.RENEW_BELOW", 2)  # at every chance
    monkeypatch.setattr("inference.calibration.online.MOST_STAGES", 1)
    on_the_way = {"position": real([[[2, 0]]]), "velocity": real([[[1.25, 0]]])}
    seen = defaultdict(list)

    class Watched(Concourse):
        def step(self, state, dt):
            probe = State(time=state.time, **on_the_way)
            seen[round(state.time, 3)].append(float(self.learned_routes.leaving_rate(probe, 1.0)))
            return super().step(state, dt)

    table = walkers(4).query("time < 11")
    track(table[table["time"] < 7], tmp_path, model=Watched, noise=0.1, **options)
    track(table, tmp_path, model=Watched, noise=0.1, resume=True, **options)
    del seen[0]  # trial runs are at this time too
    assert len({rates[0] for rates in seen.values()}) > 4
    assert sum(len(rates) > 1 for rates in seen.values()) > 8
    assert {time: set(rates) for time, rates in seen.items() if len(set(rates)) > 1} == {}
