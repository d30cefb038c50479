"""Each compiled kernel of `space` against its torch twin, on crowds dense enough to matter."""

import pytest
import torch

from inference import State
from ppl_abm.models.concourse import queues
from ppl_abm.models.concourse.exit_choice import exits_ahead, exits_ahead_twin
from ppl_abm.space import crowding, streams
from ppl_abm.space.avoidance import avoidance, avoidance_twin
from ppl_abm.space.floor import blocked_before, stop_at_walls, stop_at_walls_twin
from ppl_abm.space.gates import bumps, points_along, points_along_twin, short_of, short_of_twin
from ppl_abm.space.grid import Grid, interpolate, interpolate_twin, nearest_values
from ppl_abm.space.hard_discs import Arena, move_discs, move_discs_twin
from ppl_abm.space.overtaking import Rules, overtake, overtake_twin
from tests.support.twins import bumps_twin, nearest_values_twin

pytestmark = pytest.mark.usefixtures("seeded_doubles")

PARTICLES = 30
SIZES = [1, 5, 60]


def crowd(agents, side):
    """Some stand at negative coordinates, and some have left."""
    return torch.rand(PARTICLES, agents, 2) * side - 2, torch.rand(PARTICLES, agents) < 0.85


def assert_same(found, expected):
    for first, second in zip(found, expected, strict=True):
        torch.testing.assert_close(first, second, rtol=0, atol=1e-10)


@pytest.mark.parametrize("agents", SIZES)
def test_overtaking(agents):
    position, present = crowd(agents, 60)
    speed = 0.2 + 2 * torch.rand(present.shape)
    target = torch.tensor([400.0, 20.0]).expand_as(position)
    given = (position, target, speed, torch.randn(present.shape), present)
    rules = Rules(0.0, 0.0, 400.0, 200.0, 5.0, 0.2, 0.8 / 3)
    found = overtake(*given, rules)
    assert_same(found, overtake_twin(*given, rules))
    if agents == max(SIZES):
        _, blocked, stuck = found
        assert stuck.any()
        assert ((blocked > 0) & ~stuck).any()


@pytest.mark.parametrize("agents", SIZES)
def test_hard_discs(agents):
    position, present = crowd(agents, 14)
    stride = 0.05 + 0.4 * torch.rand(present.shape)
    given = (position, crowd(agents, 14)[0], stride, torch.randn(present.shape), present)
    arena = Arena(-1.5, -1.5, 11.5, 11.5, 5.0, 5.0, 2.0, 1.0)
    found = move_discs(*given, arena)
    assert_same(found, move_discs_twin(*given, arena))
    if agents == max(SIZES):
        assert found[1][present].unique().tolist() == [0, 1, 2]


@pytest.mark.parametrize("agents", SIZES)
def test_avoidance(agents):
    position, present = crowd(agents, 40 if agents > 5 else 3)
    given = (position, torch.randn(position.shape), present)
    assert_same([avoidance(*given)], [avoidance_twin(*given)])
    assert avoidance(*given).any() == (agents > 1)


@pytest.mark.parametrize("agents", SIZES)
def test_crowd_ahead(agents):
    position, present = crowd(agents, 6 if agents > 5 else 2)
    heading = torch.nn.functional.normalize(torch.randn(position.shape), dim=-1)
    given = (position, torch.randn(position.shape), 0.9 * heading, present)
    assert_same(crowding.crowd_ahead(*given), crowding.crowd_ahead_twin(*given))
    assert crowding.crowd_ahead(*given).oncoming.any() == (agents > 1)


@pytest.mark.parametrize("agents", SIZES)
def test_making_room(agents):
    position, present = crowd(agents, 4 if agents > 5 else 1)
    position[:, -1] = position[:, 0]
    given = (position, present, 0.5 * torch.rand(PARTICLES, 1))
    found = crowding.make_room(*given)
    torch.testing.assert_close(found, crowding.make_room_twin(*given), rtol=0, atol=1e-6)
    assert found.any() == (agents > 1)


def test_following_the_stream():
    position, present = crowd(60, 7)
    wish = torch.randn(position.shape)
    ahead = crowding.crowd_ahead(position, wish.flip(0), streams.heading_of(wish), present)
    following, *others = torch.rand(6, PARTICLES, 1)
    manners = streams.Manners(0.8, following, 2.5, *others)
    given = wish, ahead, torch.rand(present.shape), manners
    assert_same(found := streams.follow_stream(*given), streams.follow_stream_twin(*given))
    assert (ahead.density > manners.jam_density).any()
    assert (found[1] == 0).any()


def test_leaving_and_turning():
    (_, present), distances = crowd(80, 1), 20 * torch.rand(PARTICLES, 80, 3)
    exit, speed = torch.randint(3, present.shape), 0.5 + torch.rand(present.shape)
    state = State(exit=exit, speed=speed, present=present)
    capacity, rate = 0.1 + 2 * torch.rand(PARTICLES, 3), torch.rand(PARTICLES, 1)
    given = state, distances[..., 0], 8 * rate, 0.4, capacity
    assert_same([queues.leaving(*given)], [queues.leaving_twin(*given)])
    given = state, distances, capacity, rate, torch.tensor([[1, 1, 0], [1, 1, 1], [0, 1, 1]]) > 0
    assert_same([found := queues.turning(*given)], [queues.turning_twin(*given)])
    assert 0.1 < found.any(-1).double().mean() < 0.9


def test_admission():
    inside, arriving = 4 * torch.rand(20, 2) - 2, 4 * torch.rand(80, 2) - 2
    found = crowding.admitted(inside, arriving, 0.45)
    assert torch.equal(found, crowding.admitted_twin(inside, arriving, 0.45))
    assert 0 < found.sum() < 40


def test_targets():
    gate, offset = torch.randint(3, (PARTICLES, 40)), 2 * torch.rand(40) - 1
    given = (5 * torch.rand(3, 2), torch.randn(3, 2), gate, offset)
    assert_same([target := points_along(*given)], [points_along_twin(*given)])
    given = (crowd(40, 9)[0], target, 2.0)
    assert_same([short := short_of(*given)], [short_of_twin(*given)])
    assert short.any()
    assert not short.all()


GRID = Grid(-1.0, 0.5, 0.5, 12, 9)


def test_interpolation_inside_and_beyond_the_grid():
    position, _ = crowd(40, 9)
    given = (torch.randn(3, *GRID.shape, 2), GRID, torch.randint(3, (PARTICLES, 40)), position)
    assert_same([interpolate(*given)], [interpolate_twin(*given)])


def test_nearest_values_inside_and_beyond_the_grid():
    given = (torch.randn(*GRID.shape, 3).numpy(), GRID, crowd(40, 9)[0])
    assert_same([nearest_values(*given)], [nearest_values_twin(*given)])


def test_exits_ahead():
    given = (crowd(40, 9)[0], 9 * torch.randn(40, 2), torch.tensor([0.3, 0, 0.7]), torch.rand(3, 2))
    assert_same([exits_ahead(*given)], [exits_ahead_twin(*given)])


def test_walls():
    free = torch.zeros(GRID.shape, dtype=torch.bool)
    free[1:-1, 1:-1] = torch.rand(10, 7) < 0.8
    start, _ = crowd(40, 8)
    end = start + torch.randn(start.shape)
    reached = stop_at_walls(blocked_before(free.numpy()), GRID, start, end)
    assert_same([reached], [stop_at_walls_twin(free, GRID, start, end)])
    assert (reached != end).any()


def test_bumps():
    places = crowd(40, 9)[0].repeat_interleave(2, 0)
    given = (places, 5 * torch.rand(3, 2), 2 * torch.randn(3, 2, 2), torch.rand(3))
    assert_same([found := bumps(*given)], [bumps_twin(*given)])
    assert (found == 0).any()
    assert (found > 0.01).any()
