"""The correspondence sampler, against enumeration."""

import itertools

import arviz as az
import numpy as np
import pytest
from scipy import sparse, stats

from inference.correspondence.mixing import has_mixed, mixing
from inference.correspondence.moves import Moves, Target, walk
from inference.correspondence.sampler import PrintedSampler, Sampler
from inference.correspondence.sightings import Sightings, Sorted
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.twins import total_laws_twin, walk_twin

# Six agents' chances of being at no counter, at the first, and at the second.
CHANCES = np.random.default_rng(0).dirichlet([3, 2, 2], 6)
VECTORS = np.array(list(itertools.product(range(3), repeat=6)))
PAPER_FLIPS = {"informed": False, "most_thinning": 1}


def counts(*read, detection=0.9):
    return lambda totals: stats.binom.logpmf(read, totals, detection)


def by_option(seen_by, counters, units, weights):
    """`seen_by` is `[agents, particles]`: a counter, or -1."""
    seen = seen_by.T.reshape(-1, 1) == np.arange(counters)
    return Sorted.by_option(sparse.csr_array(seen.astype(int)), units, weights)


def enumerated(read, detection):
    """Equation 12 for each of `VECTORS`."""
    totals = np.stack([(counter == VECTORS).sum(1) for counter in (1, 2)], -1)
    joint = CHANCES[np.arange(6), VECTORS].prod(1) * stats.binom.pmf(read, totals, detection).prod(
        1
    )
    return joint / joint.sum()


def assert_frequencies_match(sampler, read=(2, 1), detection=0.9):
    """Each agent's marginal, and each vector that is common enough to judge."""
    sightings, exact = Sightings.of_agents(CHANCES), enumerated(read, detection)
    found = sampler.sample(sightings, counts(*read, detection=detection), np.random.default_rng(1))
    codes = sightings.keys[found.vectors] @ 3 ** np.arange(5, -1, -1)
    shares = np.array([np.bincount(chain, minlength=len(VECTORS)) / len(chain) for chain in codes])
    assert not shares[:, exact == 0].any()
    marginals = (VECTORS[..., None] == np.arange(3)).reshape(len(VECTORS), -1)
    assert_unbiased(shares @ marginals, exact @ marginals, "marginals", within=0.04)
    assert exact[exact > 0.002].sum() > 0.7
    assert_unbiased(shares[:, exact > 0.002], exact[exact > 0.002], "vectors", within=0.02)
    np.testing.assert_allclose(found.chances, exact @ marginals, atol=0.01)


@pytest.mark.parametrize("moves", [{}, PAPER_FLIPS, PAPER_FLIPS | {"swaps": False}], ids=str)
def test_six_agents_and_two_counters_match_enumeration(moves):
    assert_frequencies_match(Sampler(chains=24, draws=6000, **moves))


@pytest.mark.parametrize("swaps", [True, False])
def test_they_do_not_without_the_hastings_factor(swaps):
    with pytest.raises(Disagreement):
        assert_frequencies_match(Sampler(24, 6000, swaps=swaps, hastings=False, **PAPER_FLIPS))


def test_exact_counts_need_swaps_and_a_chain_without_them_says_so():
    assert_frequencies_match(Sampler(chains=24, draws=6000), detection=1.0)
    for swaps in (True, False):
        found = Sampler(swaps=swaps).sample(
            Sightings.of_agents(CHANCES), counts(2, 1, detection=1.0), np.random.default_rng(0)
        )
        assert (found.totals == [2, 1]).all()
        assert found.statistics["unmixed"] == (not swaps)
        assert (found.statistics["r_hat"] > 1.05) == (not swaps)


def test_the_printed_sampler_stays_near_its_prior():
    sightings, random = (
        Sightings.of_agents(np.tile([0.9, 0.05, 0.05], (100, 1))),
        np.random.default_rng(0),
    )
    printed, ours = (
        s.sample(sightings, counts(12, 1), random) for s in (PrintedSampler(draws=50), Sampler())
    )
    assert (printed.vectors != printed.starts).sum() <= 70
    assert printed.totals[..., 0].mean() < 7
    assert printed.statistics["unmixed"]
    assert ours.totals[..., 0].min() == 12


def test_the_evidence_of_a_count_is_its_chance_under_the_prior():
    found = Sampler().sample(Sightings.of_agents(CHANCES), counts(2, 1), np.random.default_rng(0))
    prior = CHANCES[np.arange(6), VECTORS].prod(1)
    each = [prior @ stats.binom.pmf(n, (at == VECTORS).sum(1), 0.9) for at, n in ((1, 2), (2, 1))]
    assert found.statistics["log_evidence"] == pytest.approx(np.log(each).sum())


@pytest.mark.parametrize(("read", "aside"), [((7, 1), 1), ((4, 4), 1), ((9, 9), 2), ((3, 3), 0)])
def test_counts_that_are_impossible_alone_or_together_are_set_aside(read, aside):
    found = Sampler().sample(Sightings.of_agents(CHANCES), counts(*read), np.random.default_rng(0))
    assert found.set_aside.sum() == found.statistics["unexplained"] == aside
    assert (found.totals >= read)[..., ~found.set_aside].all()
    assert np.isfinite(found.chances).all()


def test_a_model_gains_nothing_by_having_a_count_set_aside():
    def evidence(agents):
        sightings, random = Sightings.of_agents(CHANCES[:agents]), np.random.default_rng(0)
        return Sampler().sample(sightings, counts(6, 0), random).statistics["log_evidence"]

    assert evidence(agents=5) < evidence(agents=6)


@pytest.fixture
def groups():
    """Units of one to three agents, each with eight weighted particles over three counters."""
    random = np.random.default_rng(2)
    seen_by, units = random.integers(-1, 3, (7, 8)), np.array([0, 1, 1, 2, 3, 3, 3])
    weights = random.dirichlet(np.full(8, 5), 4)
    return by_option(seen_by, 3, units, weights), seen_by, units, weights


def test_groups_match_enumeration_of_their_particles(groups):
    by_option, seen_by, units, weights = groups
    rows = np.array(list(itertools.product(range(8), repeat=4)))
    totals = (seen_by[np.arange(7), rows[:, units]][..., None] == np.arange(3)).sum(1)
    joint = weights[np.arange(4), rows].prod(1) * stats.binom.pmf([1, 3, 0], totals, 0.9).prod(1)
    exact = np.array([np.bincount(row, joint) for row in rows.T]) / joint.sum()
    random, weighed, drawn = np.random.default_rng(0), [], []
    for _ in range(20):
        found = Sampler(draws=500).sample(by_option.sightings, counts(1, 3, 0), random)
        weighed.append(by_option.reweighted(found.chances))
        particles = by_option.particles(found.vectors, random)
        drawn.append((particles[..., None] == np.arange(8)).mean((0, 1)))
    common = exact > 0.01
    for runs in (np.array(weighed), np.array(drawn)):
        assert_unbiased(runs[:, common], exact[common], "weights", within=0.04)
        with pytest.raises(Disagreement):
            assert_unbiased(runs[:, common], weights[common], "the prior", within=0.04)


def test_under_exact_counts_a_pair_trades_places_with_those_who_are_alone():
    # Two are counted: the pair, or one of the pair and a single, or both singles.
    seen_by = np.array([[0, 0, -1, -1], [0, -1, -1, -1], [0, -1, -1, -1], [0, 0, -1, -1]])
    units = by_option(seen_by, 1, np.array([0, 0, 1, 2]), np.full((3, 4), 0.25)).sightings
    exact = np.array([2 * 1 * 2, 1 * (1 * 2 + 3 * 2), 1 * 3 * 2]) / 18
    found = Sampler(20, 2000).sample(units, counts(2, detection=1), np.random.default_rng(0))
    of_the_pair = units.heads.toarray()[found.vectors[..., 0]]
    shares = (of_the_pair == np.arange(3)).mean(1)
    assert shares.min() > 0.1
    assert_unbiased(shares, exact, "how many of the pair are counted", within=0.035)


@pytest.mark.parametrize(
    "moves", [(9, 9, True, True, 40), (9, 9, False, True), (9, 0, False, False)]
)
@pytest.mark.parametrize("grouped", [True, False])
def test_the_compiled_walk_equals_its_twin(moves, grouped, groups):
    sightings = groups[0].sightings if grouped else Sightings.of_agents(CHANCES)
    random, moves = np.random.default_rng(3), Moves(*moves)
    table = random.normal(size=(sightings.heads.shape[1], sightings.agents + 1))
    vector, visited = sightings.draw(1, random)[0], set()
    for seed in range(30):
        compiled = walk(Target.of(sightings, table), moves, vector, 1, np.random.default_rng(seed))
        vector = walk_twin(sightings, table, moves, vector, np.random.default_rng(seed))
        assert compiled.vectors[0].tolist() == vector.tolist()
        assert compiled.totals[0].tolist() == sightings.heads.toarray()[vector].sum(0).tolist()
        visited.add(tuple(vector))
    assert len(visited) > 5


def test_the_laws_of_the_totals_equal_their_twin(groups):
    for sightings in (groups[0].sightings, Sightings.of_agents(CHANCES)):
        np.testing.assert_allclose(sightings.total_laws(), total_laws_twin(sightings), atol=1e-12)


@pytest.mark.parametrize(
    ("memory", "apart", "mixed"), [(0, 0, 1), (0.6, 0, 1), (0.98, 0, 0), (0, 1, 0)]
)
def test_r_hat_and_ess_agree_with_arviz(memory, apart, mixed):
    draws = np.random.default_rng(4).normal(size=(4, 400))
    for draw in range(1, 400):
        draws[:, draw] += memory * draws[:, draw - 1]
    draws = np.round(draws + apart * np.arange(4)[:, None])  # totals have ties
    r_hat, ess = mixing(draws[..., None])
    assert r_hat == pytest.approx(float(az.rhat(draws, method="z_scale")), abs=1e-6)
    assert ess == pytest.approx(float(az.ess(draws, method="bulk")), rel=0.05)
    assert has_mixed(r_hat, ess) == mixed
