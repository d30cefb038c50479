"""People in `concourse` take up room: real flows, RiMEA's tests, and queues in forecasts."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from experiments import rimea
from experiments.bottlenecks import (
    QUEUES,
    RUNS,
    clearing,
    corridor,
    crossings,
    flow,
    joined,
    packing,
    room,
    scene_of,
    two_streams,
    walked,
)
from experiments.real_data import RealData
from inference import State, real
from ppl_abm import simulate, track
from ppl_abm.commands.what_if import page
from ppl_abm.models import Concourse
from ppl_abm.models.concourse import queues
from ppl_abm.models.concourse.defaults import ConcourseParameters
from ppl_abm.models.concourse.exit_choice import Rethink
from ppl_abm.scene import Gate

# The flows of the real runs, in the order of `RUNS`, so that this needs no data.
REAL_FLOWS = dict(zip(RUNS, (1.63, 1.75, 2.31, 2.81, 1.17, 14.91, 4.72), strict=True))


@pytest.mark.parametrize("name", RUNS)
def test_the_flow_is_near_the_real_one(name):
    _, scene, line, people, _ = RUNS[name]
    crowds = [walked(scene(), people, seed, seconds=150) for seed in range(3)]
    flows = [flow(crossings(tracks, line)) for tracks in crowds]
    assert np.mean(flows) == pytest.approx(REAL_FLOWS[name], rel=0.2)
    close, most = packing(crowds[0])
    assert close <= 0.01
    assert most <= (12 if name == "Door of 0.5 m" else 10)  # 12 is the real figure there


def test_those_are_the_flows_of_the_real_runs(shared):
    data = RealData(shared)
    found = {name: flow(crossings(data.juelich(s.run, 1.0), s.line)) for name, s in RUNS.items()}
    assert found == pytest.approx(REAL_FLOWS, abs=0.005)


@pytest.mark.filterwarnings("ignore::inference.ApproximationWarning")
@pytest.mark.parametrize("run", QUEUES.values())
def test_a_real_queue_clears_when_what_if_says(run, shared, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render", lambda *_: "")  # the pictures are slow
    seconds, found = clearing(RealData(shared), run, tmp_path, draws=64)
    assert found["median"] == pytest.approx(seconds, rel=0.15)
    assert found["low"] <= seconds <= found["high"]


def test_the_ways_to_a_wide_door_use_its_middle():
    routes = Concourse(room(5.0, 1.0, beyond=6)).routes
    position = real([[[x, 11.0] for x in (-8, -5, 5, 8)]])
    for _ in range(200):
        flow, _ = routes.toward(torch.zeros(1, 4).long(), position)
        position = position + 0.1 * flow * (position[..., 1:] > 0)
    # The shortest ways would all meet at the posts, at 2.5 m from the middle.
    assert position[0, :, 0].diff().min() > 0.25
    assert position.abs().max() < 2.1


def test_a_way_goes_round_a_thin_wall_however_far():
    floor = joined((0, 0, 60, 2), (58, 0, 60, 4), (0, 2.05, 60, 4))
    routes = Concourse(scene_of(floor, [((0, 0), (0, 2))], [((0, 2.6), (0, 4))], 1.0)).routes
    flow, _ = routes.toward(torch.zeros(1, 2).long(), real([[[3, 1.5], [3, 2.6]]]))
    assert flow[0, :, 0].tolist() == pytest.approx([1, -1], abs=0.1)


def test_people_with_no_bodies_fail_that_check():
    tracks = walked(corridor(0.7, time_gap=0.0, body_width=0.0, crowd_density=1e3), 200)
    assert flow(crossings(tracks, -4)) > 2 * 1.62
    assert packing(tracks)[0] > 0.05


@pytest.mark.parametrize(("door", "step"), [(0.8, 0.8), (1.6, 0.8), (1.6, 0.25)])
def test_a_gate_in_a_wall_lets_its_capacity_through_at_any_step(door, step):
    tracks = walked(room(door, 0.0, time_step=step), 200)
    capacity = ConcourseParameters().gate_capacity * door
    assert flow(crossings(tracks, None)) == pytest.approx(capacity, rel=3 / np.sqrt(120))


def test_two_streams_that_fill_a_narrow_corridor_get_past_each_other():
    tracks = walked(two_streams(1.8, 8.0), 250)
    assert tracks["time"].max() < 250


def test_arrivals_wait_outside_until_there_is_room():
    crowd = simulate("concourse", scene=corridor(0.7, arrival_rate=500.0), agents=120, steps=20)
    firsts = crowd.truth.groupby("id").first()
    assert 20 < len(firsts) < 120
    assert crowd.agents.set_index("id")["entry_time"].to_dict() == firsts["time"].to_dict()
    for time, new in firsts.groupby("time"):
        everyone = crowd.truth.loc[crowd.truth["time"] == time, ["x", "y"]]
        assert KDTree(everyone).query(new[["x", "y"]], 2)[0][:, 1].min() > 0.4


def test_rimea_1_a_lone_walker_keeps_their_speed():
    assert 26 <= rimea.corridor_time() <= 34


def test_rimea_4_speed_falls_with_density():
    free, busy, dense, jammed = map(rimea.speed_at, (0.5, 2, 3, 5))
    assert free > 1 > busy > dense > 0.25 > jammed


def test_rimea_6_nobody_cuts_a_corner():
    assert rimea.round_a_corner() == (20, 0)


def test_rimea_9_half_the_exits_take_twice_the_time():
    assert rimea.time_to_empty(2, 600) / rimea.time_to_empty(4, 600) == pytest.approx(2, abs=0.35)


def test_rimea_11_some_take_the_further_exit_but_only_from_a_jam():
    assert 0.2 < rimea.share_by_further_exit(400) < 0.5
    assert rimea.share_by_further_exit(15) == 0


def test_rimea_12_only_the_first_of_two_bottlenecks_jams():
    first, second = rimea.queues_at_two_bottlenecks()
    assert first > 3
    assert second < 2  # below the density at which a real corridor's flow peaks


def test_nobody_gives_up_a_queue_for_the_way_that_they_came_in():
    scene = two_streams(2.0, 1.0)
    side = Gate(name="side", ends=((0, 4), (0, 5)), role="exit")
    model = Concourse(scene.model_copy(update={"gates": [*scene.gates, side]}))
    south, north, _ = model.alternatives.tolist()
    assert (south, north) == ([True, False, True], [False, True, True])


def test_a_gate_rations_each_particle_by_its_own_capacity():
    exit = torch.tensor([[0, 0, 0, 1]] * 2)
    state = State(exit=exit, present=torch.tensor([[True, True, False, True]] * 2))
    to_gate = -(-torch.log1p(-real([[0.6, 0.2, 0.9, 0.5]] * 2))).log()  # these are the chances
    found = queues.leaving(state, to_gate, 1.0, 1.0, real([[0.4, 0.6], [1, 0.1]]))
    assert found[:, [0, 1, 3]].flatten().tolist() == pytest.approx([0.3, 0.1, 0.5, 0.6, 0.2, 0.1])


@pytest.mark.usefixtures("seeded_doubles")
def test_turning_and_rethinking_are_drawn_as_their_density_says():
    count, shares = 40_000, real([0.2, 0.3, 0.5])
    still = torch.zeros(count, 1, 2)
    exit, turns = torch.zeros(count, 1).long(), real([0, 0.2, 0]).expand(count, 1, 3)
    state = State(exit=exit, position=still, velocity=still, present=exit == 0)
    law = Rethink(
        state, real(0.5), 3, lambda at, _: shares.expand(*at.shape[:-1], 3), lambda: turns
    )
    exact = [0.8 * 0.6, 0.2 + 0.8 * 0.15, 0.8 * 0.25]
    assert [law.log_prob(state.exit + k).exp()[0].item() for k in range(3)] == pytest.approx(exact)
    assert law.chances()[0, 0].tolist() == pytest.approx(exact)
    drawn = law.sample().flatten().bincount() / count
    assert drawn.tolist() == pytest.approx(exact, abs=3.5 * 0.5 / np.sqrt(count))


@pytest.mark.parametrize("method", ["ukf", "smc", "enkf"])
def test_a_filter_forecasts_a_queue_that_it_reads_seldom(method, tmp_path):
    crowd = simulate(
        "concourse", tmp_path, scene=room(0.6, 1.0), agents=95, steps=24, every=3, noise=0.1
    )
    options = {"scene": crowd.scene, "method": method, "forecast": [4.8]}
    run = track(tmp_path / "observations.csv", tmp_path / "run", **options)
    now, ahead = (
        table.set_index(["time", "id"])["y"] for table in (run.estimates(), run.forecasts())
    )
    at_the_back = now[19.2][now[19.2].between(1.5, 3)].index
    assert len(at_the_back) > 10
    # Unhindered, all would be at the gate, which is at y = -1.
    assert ahead[19.2][at_the_back].median() > 0.5
