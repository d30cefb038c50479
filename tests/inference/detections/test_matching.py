"""The assignment of detections to agents, against enumeration."""

import itertools

import numpy as np
import pytest

from inference.correspondence.moves import Moves, Target, walk
from inference.correspondence.sampler import Sampler
from inference.detections.matching import (
    MISSED,
    Candidates,
    as_sightings,
    at_most_one,
    committed,
    likeliest,
    sample_matchings,
    weigh_matchings,
)
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.twins import walk_twin

DETECTIONS = 4


def contest(seed):
    """Five agents with up to three candidates each, in no order."""
    random = np.random.default_rng(seed)
    rows = np.array([random.permutation(DETECTIONS)[:3] for _ in range(5)])
    return Candidates(rows, random.lognormal(0.5, 1.2, rows.shape) * (random.random((5, 3)) < 0.8))


def enumerated(candidates):
    """Every matching as `[matchings, agents]` rows, and its probability."""
    options = [
        [(MISSED, 1.0), *zip(rows, odds, strict=True)]
        for rows, odds in zip(*candidates, strict=True)
    ]
    table = np.array(list(itertools.product(*options)))
    rows, weights = table[..., 0].astype(int), table[..., 1].prod(1)
    weights *= ((rows[..., None] == np.arange(DETECTIONS)).sum(1) <= 1).all(1)
    return rows, weights / weights.sum()


def runs_of(sampler, candidates):
    streams = map(np.random.default_rng, range(24))
    return [sample_matchings(sampler, candidates, DETECTIONS, random) for random in streams]


def assert_exact(candidates, chances, spare):
    rows, exact = enumerated(candidates)
    holds = rows[..., None] == candidates.rows
    assert_unbiased(chances, np.tensordot(exact, holds, 1), "chances", within=0.01)
    assert_unbiased(
        spare, exact @ (rows[..., None] != np.arange(DETECTIONS)).all(1), "spare", within=0.01
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_chances_match_enumeration(seed):
    runs = runs_of(Sampler(draws=1000), contest(seed))
    assert_exact(contest(seed), [run.chances for run in runs], [run.spare for run in runs])
    assert not any(run.statistics["unmixed"] for run in runs)


@pytest.mark.parametrize("seed", range(3))
def test_those_of_a_small_frame_are_exact(seed):
    (rows, exact), candidates = enumerated(contest(seed)), contest(seed)
    found = weigh_matchings(Sampler(), candidates, DETECTIONS, np.random.default_rng(0))
    holds, spare = rows[..., None] == candidates.rows, rows[..., None] != np.arange(DETECTIONS)
    assert found.chances == pytest.approx(np.tensordot(exact, holds, 1), abs=1e-12)
    assert found.spare == pytest.approx(exact @ spare.all(1), abs=1e-12)


def test_sampled_ones_do_not_without_the_hastings_factor():
    wrong = Sampler(draws=1000, informed=False, hastings=False, most_thinning=1)
    runs = runs_of(wrong, contest(0))
    with pytest.raises(Disagreement):
        assert_exact(contest(0), [run.chances for run in runs], [run.spare for run in runs])


def test_nor_if_two_agents_may_share_a_detection(monkeypatch):
    monkeypatch.setattr(
        "inference.detections.matching.at_most_one",
        lambda sightings: np.zeros_like(at_most_one(sightings)),
    )
    runs = runs_of(Sampler(draws=1000), contest(0))
    with pytest.raises(Disagreement):
        assert_exact(contest(0), [run.chances for run in runs], [run.spare for run in runs])


def test_agents_who_are_never_missed_trade_only_by_swaps_and_stuck_chains_say_so():
    pair = Candidates(np.array([[0, 1], [0, 1]]), 1e12 * np.array([[2.0, 1], [1, 1]]))
    runs = runs_of(Sampler(), pair)
    assert_unbiased(
        [run.chances[0, 0] for run in runs], 2 / 3, "the first agent's chance", within=0.03
    )
    stuck = sample_matchings(Sampler(16, swaps=False), pair, 2, np.random.default_rng(0))
    assert stuck.statistics["unmixed"]


def test_the_kernel_equals_its_twin_on_swaps_between_rivals():
    sightings, _ = as_sightings(contest(1), DETECTIONS)
    table, moves = at_most_one(sightings).clip(min=-200), Moves(2, 6, True, True)
    assert len(sightings.rivals)
    for seed, start in enumerate(sightings.draw(40, np.random.default_rng(0))):
        found = walk(Target.of(sightings, table), moves, start, 1, np.random.default_rng(seed))
        expected = walk_twin(sightings, table, moves, start, np.random.default_rng(seed))
        assert found.vectors[0].tolist() == expected.tolist()


@pytest.mark.parametrize("seed", range(10))
def test_the_likeliest_matching_is_that_of_enumeration(seed):
    rows, exact = enumerated(contest(seed))
    assert likeliest(contest(seed)).tolist() == rows[exact.argmax()].tolist()


def test_commitment_settles_contests_and_leaves_lone_agents_exact():
    rows, odds = np.array([[0], [0], [1], [2]]), np.array([[9.0], [4], [3], [0.25]])
    found = sample_matchings(Sampler(), Candidates(rows, odds), 3, np.random.default_rng(0))
    settled = committed(found, Candidates(rows, odds), 1.0)
    assert settled.chances.ravel() == pytest.approx([0.9, 0, 0.75, 0.2])
    assert settled.spare == pytest.approx([0.1, 0.25, 0.8])
    assert np.array_equal(committed(found, Candidates(rows, odds), 0.0).chances, found.chances)
