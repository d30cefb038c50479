"""Pooling chains that ran apart, against mixtures that are worked by hand."""

import numpy as np
import pytest

from inference import Numbers
from ppl_abm.estimation.summary import Ahead, People, Positions, Summary


def chain(ids, x, present, exits, occupancy=(1.0,), ahead=0.0):
    """Everyone is at `x` with a variance of 1, and will leave at `(x, 9)`."""
    count = len(ids)
    spread = Positions(np.tile([x, 0.0], (count, 1)), np.tile(np.eye(2), (count, 1, 1)))
    choices, points = {"exit": np.tile(exits, (count, 1))}, np.tile([x, 9.0], (count, 1))
    people = People(list(ids), np.full(count, present), spread, {2.0: spread}, choices, points)
    numbers = Numbers(["floor"], np.array([ahead]), np.ones(1), np.zeros(1))
    return Summary(
        0.0,
        people if ids else None,
        {"floor": np.array(occupancy)},
        Ahead({2.0: numbers}, {}, {}),
        [],
    )


def test_a_person_is_the_mixture_of_the_chains_given_presence():
    people = Summary.pool([chain("a", 0.0, 0.3, [1, 0]), chain("a", 4.0, 0.9, [0, 1])]).people
    assert people.present == pytest.approx([0.6])
    for spread in (people.now, people.ahead[2.0]):
        assert spread.centre[0] == pytest.approx([3, 0])
        assert spread.covariance[0] == pytest.approx(np.diag([1 + 0.25 * 3**2 + 0.75 * 1**2, 1]))
    assert people.choices["exit"][0] == pytest.approx([0.25, 0.75])
    assert people.exit_point[0] == pytest.approx([4, 9])


def test_people_are_matched_by_id_and_need_half_of_the_chains():
    chains = [chain(ids, x, 1.0, [1, 0]) for ids, x in (("ab", 0), ("cb", 2), ("b", 7), ("a", 4))]
    people = Summary.pool(chains).people
    assert people.ids == ["a", "b"]
    assert people.now.centre[:, 0] == pytest.approx([2, 3])
    assert Summary.pool([chains[0], *[chain("", 0, 1.0, [1, 0])] * 2]).people.ids == []


def test_numbers_are_the_mixture_of_the_chains():
    laws = ((0.5, 0.5), 2.0), ((0.0, 0.2, 0.8), 6.0)
    pooled = Summary.pool([chain("", 0.0, 1.0, [1, 0], *each) for each in laws])
    assert pooled.people is None
    assert pooled.occupancy["floor"] == pytest.approx([0.25, 0.35, 0.4])
    assert (pooled.ahead.numbers[2.0].mean, pooled.ahead.numbers[2.0].variance) == (4, 1 + 2**2)
