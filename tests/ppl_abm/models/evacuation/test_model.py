import numpy as np
import pyro
import pytest
import torch
from pyro import poutine

from inference import unroll
from ppl_abm import InputError, InputWarning, simulate
from ppl_abm.models import Evacuation
from ppl_abm.models.evacuation.model import EVACUATE, EXITED, RENDEZVOUS, STAY
from ppl_abm.models.evacuation.timers import StayTimer
from tests.support.monte_carlo import assert_unbiased
from tests.support.streets import street

pytestmark = pytest.mark.usefixtures("seeded_doubles")


def walked(model, starts, steps, particles=1):
    given = {"start": torch.tensor(starts).expand(particles, -1)}
    states = poutine.condition(unroll, given)(model, len(starts), steps, particles)
    return [torch.stack([state[name] for state in states]) for name in ("node", "behaviour")]


def test_a_group_waits_for_its_last_member_and_then_leaves_for_the_nearest_exit():
    scene = street(9, exits=["0", "8"], rendezvous=["2"], group_sizes=[0, 1], idle=0)
    node, behaviour = (part[:, 0].T.tolist() for part in walked(Evacuation(scene), [1, 6], 7))
    assert node == [[1, 2, 2, 2, 2, 1, 0, 0], [6, 5, 4, 3, 2, 1, 0, 0]]
    out = [EVACUATE, EVACUATE, EXITED, EXITED]
    assert behaviour == [[RENDEZVOUS, STAY, STAY, STAY, *out], [RENDEZVOUS] * 4 + out]


@pytest.mark.parametrize(
    ("stride", "nodes"), [(40, [5, 5, 4, 4, 3]), (60, [5, 5, 4, 3, 2]), (200, [5, 3, 0, 0, 0])]
)
def test_a_street_takes_time_in_proportion_to_its_length(stride, nodes):
    node, _ = walked(Evacuation(street(stride=stride, idle=0)), [5], 4)
    assert node.flatten().tolist() == nodes


def test_people_idle_at_the_scenes_rate():
    node, _ = walked(Evacuation(street(12, idle=0.2)), [11], 10, particles=2000)
    assert_unbiased(node[-1], 11 - 10 * 0.8, "the node after ten steps", within=0.1)


def test_the_papers_timer_follows_its_recurrence():
    model = StayTimer(street(rendezvous=["5"], group_sizes=[0, 1]))
    _, behaviour = walked(model, [5, 5], 5, particles=2000)
    threshold, waiting = 0.0, [1.0]
    for _ in range(5):
        waiting.append(waiting[-1] * (1 - threshold))
        threshold = threshold * 0.8 + 0.2
    assert_unbiased(
        (behaviour == STAY).flatten(1).T, waiting, "the share who still wait", within=0.035
    )


def test_it_is_a_plain_pyro_program():
    model = Evacuation(street(rendezvous=["2", "4"], group_sizes=[1, 1]))
    trace = poutine.trace(unroll).get_trace(model, 6, 4, 3)
    again = poutine.replay(unroll, trace=trace)(model, 6, 4, 3)
    assert torch.equal(again[-1].node, trace.nodes["_RETURN"]["value"][-1].node)
    assert trace.log_prob_sum().isfinite()
    idle = poutine.do(unroll, {"1/idles": torch.ones(3, 6)})(model, 6, 1, 3)
    assert torch.equal(idle[0].node, idle[1].node)
    source = pyro.render_model(unroll, (model, 2, 1)).source
    assert all(name in source for name in ("start", "rendezvous", "1/idles", "agents"))


def test_the_default_world_is_the_papers():
    made = simulate("evacuation", seed=1)
    graph, people = made.scene.graph, made.agents
    assert (len(graph.names), np.bincount(graph.edges.ravel()).min()) == (100, 4)
    assert (len(made.scene.roads.exits), len(made.scene.roads.rendezvous)) == (2, 3)
    assert made.observations.groupby("time").size().to_dict() == dict.fromkeys(range(21), 8)
    assert list(made.truth) == ["time", "id", "node", "behaviour"]
    assert len(made.truth) == 21 * 100
    groups = people.groupby("group")
    assert groups.size().value_counts().to_dict() == {1: 50, 2: 10, 3: 6, 4: 3}
    assert (groups["rendezvous"].nunique() == 1).all()
    assert ((groups["rendezvous"].first() == "") == (groups.size() == 1)).all()
    assert people["age"].min() < 18 <= groups["age"].max().min()
    nodes = made.truth.pivot(index="time", columns="id", values="node").to_numpy(int)
    hops = {tuple(sorted(hop)) for hop in zip(nodes[:-1].flat, nodes[1:].flat, strict=True)}
    assert {hop for hop in hops if hop[0] != hop[1]} <= set(map(tuple, graph.edges))


def test_a_seed_gives_one_evacuation_under_every_layout():
    layouts = ("random", "exit", "rendezvous", "both")
    made = [simulate("evacuation", agents=10, steps=3, sensors=name) for name in layouts]
    roads = made[0].scene.roads
    wanted = [[], roads.exits, roads.rendezvous, roads.exits + roads.rendezvous]
    for each, nodes in zip(made, wanted, strict=True):
        assert each.truth.equals(made[0].truth)
        assert set(nodes) <= set(each.scene.counters.places)
        assert len(each.scene.counters.places) == 8


def test_nobody_starts_on_a_piece_with_no_exit():
    with pytest.warns(InputWarning, match=r"2 pieces: 2 node\(s\), such as '4', have no way"):
        made = simulate("evacuation", scene=street(gaps=[3]), agents=40)
    assert set(made.truth["node"]) == {"0", "1", "2", "3"}


def test_a_group_that_cannot_meet_still_gets_out():
    scene = street(gaps=[2], exits=["0", "5"], rendezvous=["1"])
    with pytest.warns(InputWarning, match="no way to their rendezvous"):
        truth = simulate("evacuation", scene=scene, agents=40).truth
    assert set(truth["behaviour"][truth["time"] == truth["time"].max()]) == {"exited"}


@pytest.mark.parametrize(
    ("scene", "options", "cause"),
    [
        (street(gaps=[3], rendezvous=["5"]), {}, "the rendezvous '5' has no way to an exit"),
        (street(), {"sensors": "doors"}, "must be random, exit, rendezvous, both, not 'doors'"),
        (street(), {"counters": 7}, "takes from 0 to 6 counters here, not 7"),
        (street(idle=1), {}, "idle"),
        (street(group_sizes=[0]), {}, "group_sizes must not all be zero"),
    ],
)
def test_a_world_that_cannot_be_is_refused(scene, options, cause):
    with pytest.raises(InputError, match=cause):
        simulate("evacuation", scene=scene, **options)
