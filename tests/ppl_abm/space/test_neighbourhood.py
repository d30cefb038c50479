import pytest
import torch

from inference import State
from ppl_abm.models import neighbours
from tests.support.twins import near_pairs_twin


def crowd(particles, agents):
    torch.manual_seed(agents)
    return State(
        position=12 * torch.rand(particles, agents, 2, dtype=torch.float64) - 6,
        mass=torch.rand(particles, agents, dtype=torch.float64),
        present=torch.rand(particles, agents) < 0.8,
    )


@pytest.mark.parametrize("shape", [(1, 0), (1, 1), (2, 2), (13, 7), (3, 200)])
def test_sums_over_neighbours_equal_sums_over_all_pairs(shape):
    state, reach = crowd(*shape), 0.5 + torch.rand(shape[0], 1, dtype=torch.float64)
    near, pairs = neighbours(state, 3.0), near_pairs_twin(state.position, state.present, 3.0)
    offset = state.position.unsqueeze(2) - state.position.unsqueeze(1)
    distance = offset.norm(dim=-1)
    strength = torch.where(pairs, torch.exp(-distance / reach.unsqueeze(-1)) / distance, 0.0)
    push = near.sum(near.direction * torch.exp(-near.distance / reach))
    torch.testing.assert_close(push, (offset * strength.unsqueeze(-1)).sum(2))
    torch.testing.assert_close(near.sum(1.0), pairs.sum(2).double())
    heavier = near.sum(near.other(state.mass) > near.own(state.mass))
    expected = pairs & (state.mass.unsqueeze(1) > state.mass.unsqueeze(2))
    torch.testing.assert_close(heavier, expected.sum(2).double())


def test_each_particle_may_have_its_own_radius():
    state, radii = crowd(3, 50), torch.tensor([[0.5], [4.0], [2.0]])
    counts = neighbours(state, radii).sum(1.0)
    for row, radius in enumerate(radii):
        assert torch.equal(counts[row], neighbours(state, float(radius)).sum(1.0)[row])


def test_two_at_one_point_are_neighbours_with_no_direction():
    present = torch.tensor([[True, True], [True, False]])
    near = neighbours(State(position=torch.ones(2, 2, 2), present=present), 1.0)
    assert near.sum(1.0).tolist() == [[1, 1], [0, 0]]
    assert not near.sum(near.direction).any()
    assert near.sum(1 / near.distance)[1].tolist() == [0, 0]


@pytest.mark.parametrize("radius", [0.0, -1.0, float("inf"), float("nan")])
def test_a_radius_that_cannot_be_used_is_refused(radius):
    with pytest.raises(ValueError, match="radius"):
        neighbours(crowd(1, 3), radius)
