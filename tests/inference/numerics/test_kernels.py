"""Each compiled kernel of `inference` against its twin."""

import numpy as np
import pytest
import torch

from inference.distributions import choose
from inference.kalman.sharing import group, lend
from inference.numerics.conditioning import condition
from inference.numerics.indexing import copy_columns, put, taking
from inference.numerics.matrices import cholesky, cholesky_twin, scatter, solve, solve_twin
from inference.numerics.mixing import Jumps, Pruning, mix
from inference.numerics.moments import mixture_moments, moments
from inference.numerics.ranking import heaviest, pruned
from inference.numerics.resampling import systematic
from inference.numerics.segments import draw_within
from inference.numerics.shrinkage import shrink
from inference.numerics.spacing import spacing
from inference.numerics.updating import joseph
from tests.support.twins import (
    choose_twin,
    condition_twin,
    copy_columns_twin,
    draw_within_twin,
    group_twin,
    heaviest_twin,
    joseph_twin,
    lend_twin,
    mix_twin,
    mixture_moments_twin,
    moments_twin,
    pruned_twin,
    put_twin,
    scatter_twin,
    shrink_twin,
    spacing_twin,
    systematic_twin,
    take_twin,
)

pytestmark = pytest.mark.usefixtures("seeded_doubles")


def uneven_weights(particles, columns):
    return (3 * torch.randn(particles, columns)).softmax(0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.long, torch.bool])
@pytest.mark.parametrize("trailing", [(), (2,), (2, 3)])
def test_take_and_put(dtype, trailing):
    field = torch.randint(0, 3, (9, 5, *trailing)).to(dtype)
    slots = torch.tensor([3, 0, 4])
    for rows in (torch.randint(9, (7, 3)), torch.randint(9, (7, 1))):
        assert torch.equal(taking(field.shape, rows, slots)(field), take_twin(field, rows, slots))
    assert torch.equal(put(field, slots, field[:, :3]), put_twin(field, slots, field[:, :3]))


def test_choose():
    chances, uniform = uneven_weights(5, 300), torch.rand(300)
    assert torch.equal(choose(chances, uniform), choose_twin(chances, uniform))


@pytest.mark.parametrize("draws", [1, 17, 50, 200])
def test_systematic(draws):
    weights, offsets = uneven_weights(50, 6), torch.rand(6)
    chosen = systematic(weights, offsets, draws)
    assert torch.equal(chosen, systematic_twin(weights, offsets, draws))
    copies = torch.zeros_like(weights).scatter_add_(0, chosen, torch.ones(chosen.shape))
    assert ((copies - draws * weights).abs() < 1).all()


def test_moments():
    values, weights = 1e6 + torch.randn(80, 4, 3), uneven_weights(80, 4)
    for found, expected in zip(
        moments(values, weights), moments_twin(values, weights), strict=True
    ):
        assert torch.allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_factors_and_solutions(size):
    spread, right = torch.randn(3, 4, size, 9), torch.randn(3, 4, size, 3)
    matrices = spread @ spread.mT
    factors, failed = cholesky(matrices)
    torch.testing.assert_close((factors, failed), cholesky_twin(matrices))
    torch.testing.assert_close(solve(factors, right), solve_twin(factors, right))
    matrices[0, 1], matrices[2, 0, -1, -1] = -matrices[0, 1], torch.nan
    assert cholesky(matrices)[1].nonzero().tolist() == [[0, 1], [2, 0]]


@pytest.mark.parametrize("even", [False, True])
def test_shrink(even):
    weights = torch.randn(60, 4).softmax(0) if even else uneven_weights(60, 4)
    ancestors = systematic(weights, torch.rand(4), 60).T
    given = (torch.randn(4, 60, 3), weights.T, torch.randint(5, (4, 60)), ancestors)
    given += (torch.randn(4, 60, 3), 0.4, torch.tensor([1.2, 3, 0]))
    assert torch.allclose(shrink(*given), shrink_twin(*given), atol=1e-7)


@pytest.mark.parametrize("particles", [1, 2, 3, 100, 300])
def test_spacing(particles):
    values = torch.randn(particles, 3, 2)
    assert torch.allclose(spacing(values), spacing_twin(values))


def test_draws_within_segments():
    random = np.random.default_rng(0)
    edges = np.array([0, 1, 3, 10, 13, 50], np.int32)
    weights = random.random(50) * (random.random(50) < 0.7)
    weights[10:13] = 0
    segments, uniform = random.integers(5, size=(400, 3)).T, random.random((3, 400))
    uniform[0] = 0
    given = weights, edges, segments, uniform
    np.testing.assert_array_equal(draw_within(*given), draw_within_twin(*given))


def normals(hypotheses=7, agents=70, size=5):
    """More agents than one thread takes. The last component of the first is certain."""
    roots = torch.randn(hypotheses, agents, size, size + 2)
    mean = 100 + torch.randn(hypotheses, agents, size)
    roots[:, 0, -1], mean[:, 0, -1] = 0.0, 0.1
    return mean, roots @ roots.mT


def assert_all_close(found, expected):
    for first, second in zip(found, expected, strict=True):
        torch.testing.assert_close(first, second, rtol=1e-9, atol=1e-9)


def test_heaviest():
    weights = uneven_weights(12, 9) * (torch.rand(12, 9) < 0.5)
    weights[3] += 0.01
    assert_all_close(heaviest(weights), heaviest_twin(weights))


def test_pruning_leaves_so_many_in_each_family_and_keeps_every_weight_on_average():
    weights, families = uneven_weights(12, 1), torch.arange(12).view(6, 2).T
    given = weights.expand(-1, 1000), families, 3, (torch.arange(1000) + 0.5) / 1000
    assert_all_close(found := pruned(*given), pruned_twin(*given))
    assert ((found[0][families] > 0).sum(1) == 3).all()
    assert (found[0].mean(1, keepdim=True) - weights).abs().max() < 1 / 1000  # the offsets' spacing


def test_slight_weights_are_resampled_though_there_is_room_and_keep_their_average():
    weights, families = 0.3 ** torch.arange(20.0).unsqueeze(1), torch.arange(20).view(1, -1)
    given = weights.expand(-1, 1000), families, 15, (torch.arange(1000) + 0.5) / 1000, 3
    assert_all_close(found := pruned(*given), pruned_twin(*given))
    assert ((found[0] > 0).sum(0) == 7).all()  # five, and the rest weigh as 1.2
    assert not found[1].any()
    assert (found[0].mean(1, keepdim=True) - weights).abs().max() < 1e-5


def test_joseph():
    given = normals()[1], torch.randn(5, 2), torch.randn(7, 70, 2, 5), normals(size=2)[1]
    assert_all_close([joseph(*given, share := torch.rand(70))], [joseph_twin(*given, share)])


@pytest.mark.parametrize(("most", "families"), [(5, 1), (20, 1), (2, 3)])
def test_mix(most, families):
    columns = torch.cartesian_prod(torch.arange(4), 4 + torch.arange(3))
    allowed = (torch.rand(12, 70) < 0.6) | (torch.arange(12) == 5).unsqueeze(1)
    members = torch.randint(families, (7, 70)).index_fill(0, torch.tensor(0), 1 % families)
    pruning = Pruning(torch.arange(12).view(families, -1), members, torch.rand(70), most, most)
    given = torch.rand(7, 70, 7), columns, allowed, uneven_weights(7, 70), *normals(), pruning
    assert_all_close(found := mix(*given), mix_twin(*given))
    assert (found.mean[:, 0, -1] == 0.1).all()
    assert not found.covariance[:, 0, -1].any()


def test_a_jump_leads_into_each_family_as_a_copy_of_its_source_would():
    columns, allowed = (torch.arange(12) % 4).view(-1, 1), torch.ones(12, 70, dtype=torch.bool)
    table, weights, (mean, covariance) = torch.rand(7, 70, 4), uneven_weights(7, 70), normals()
    pruning = Pruning(torch.arange(12).view(3, 4), torch.randint(3, (7, 70)), torch.rand(70), 4, 4)
    jumps = Jumps(torch.randint(7, (2, 70)), torch.rand(2, 70, 3))
    found = mix(table, columns, allowed, weights, mean, covariance, pruning, jumps)
    rows = torch.cat([torch.arange(7).view(-1, 1).expand(-1, 70), jumps.sources.repeat(3, 1)])
    copied = (rows, torch.arange(70))
    members = torch.arange(3).repeat_interleave(2).view(-1, 1).expand(-1, 70)
    numbers, masses, sources, *rest = mix_twin(
        table[copied],
        columns,
        allowed,
        torch.cat([weights, jumps.flows.movedim(-1, 0).flatten(0, 1)]),
        mean[copied],
        covariance[copied],
        pruning._replace(members=torch.cat([pruning.members, members])),
    )
    assert_all_close(found, (numbers, masses, rows.gather(0, sources), *rest))


def test_long_columns_are_ordered_as_short_ones_are():
    weights = uneven_weights(400, 5) * (torch.rand(400, 5) < 0.5)
    assert_all_close(heaviest(weights), heaviest_twin(weights))


def test_condition():
    noise, seen = normals(1, size=2)[1][0] + 0.1 * torch.eye(2), torch.rand(70) < 0.8
    given = *normals(), range(1, 3), noise, 100 + 5 * torch.randn(70, 2), seen, 3.0
    assert_all_close(found := condition(*given), condition_twin(*given))
    assert found.used[:, seen].unique().tolist() == [0, 2]


def test_group_and_lend():
    kinds = torch.randint(3, (7, 70))
    weights = uneven_weights(7, 70) ** 3
    assert_all_close(loans := group(kinds, weights, 3), group_twin(kinds, weights, 3))
    centres, before = normals()
    before[-1] *= 100  # too wide to borrow as it is
    cross = torch.randn(3, 70, 5, 5) @ before[loans.lenders, torch.arange(70)]
    given = loans, before, centres, *normals(3), cross
    assert_all_close(lend(*given), lend_twin(*given))


@pytest.mark.parametrize("columns", [1, 70])
def test_scatter(columns):
    given = normals()[1], torch.randint(7, (6, columns)), torch.randn(3, 70, 5)
    assert_all_close([scatter(*given)], [scatter_twin(*given)])


def test_mixture_moments():
    given = *normals(), uneven_weights(7, 70), range(1, 4)
    assert_all_close(mixture_moments(*given), mixture_moments_twin(*given))


def test_copy_columns():
    source, found, expected = torch.randn(4, 9, 5), torch.zeros(4, 9, 3), torch.zeros(4, 9, 3)
    copy_columns(source, 2, found, 1, 2)
    copy_columns_twin(source, 2, expected, 1, 2)
    assert torch.equal(found, expected)
