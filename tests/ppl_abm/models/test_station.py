import itertools

import numpy as np
import pytest
import torch
from pyro import poutine

from experiments.benchmarks.station_table import AUTHORS, SEEDS, crowd_figures
from inference import LocalSMC, Reading, Tracker, unroll
from inference.distributions import real
from ppl_abm.models import Station, station
from tests.support.monte_carlo import Disagreement, assert_same_mean_as_published, assert_unbiased


def compare_with_the_authors(agents):
    runs = [crowd_figures(Station(), agents, seed) for seed in range(SEEDS)]
    means, sds = np.transpose(AUTHORS[agents])
    assert_same_mean_as_published(
        runs, means, sds, SEEDS, "collisions, sidesteps, steps, delay", within=1.6 * sds
    )


@pytest.mark.parametrize("agents", AUTHORS)
def test_it_matches_the_authors_program(agents):
    compare_with_the_authors(agents)


def test_judging_who_is_ahead_from_the_start_of_the_step_is_caught(monkeypatch):
    right = station.overtake

    def all_at_once(position, target, speed, shift, present, rules):
        if len(position) > 1:  # the engine is only inspecting the program
            return right(position, target, speed, shift, present, rules)
        # Row i moves agent i alone, while the others stand still.
        alone = torch.eye(present.shape[1])
        crowd = [v.expand(len(alone), *v.shape[1:]) for v in (position, target, present)]
        results = right(*crowd[:2], speed * alone, shift * alone, crowd[2], rules)
        return [value.diagonal().movedim(-1, 0).unsqueeze(0) for value in results]

    monkeypatch.setattr(station, "overtake", all_at_once)
    with pytest.raises(Disagreement):
        compare_with_the_authors(40)


def compare_exits_with_enumeration(filter_noise):
    """A lone walker's path is fixed by entry and exit, so there are six cases to weigh."""
    model, times, noise = Station(), (4, 8, 12), 2.0
    attributes = {"speed": 1.0, "entry_offset": 0.0}
    read = real([[4.5, 99.0], [7.0, 101.5], [12.5, 101.0]])
    exact = torch.zeros(2).double()
    for entry, exit in itertools.product(range(3), range(2)):
        given = {"entry": entry, "exit": exit, **attributes}
        walk = poutine.condition(unroll, {k: torch.tensor([[v]]) for k, v in given.items()})
        states = walk(model, agents=1, steps=max(times))
        path = torch.cat([states[time].position[0] for time in times])
        exact[exit] += (-0.5 * ((path - read) / noise).square().sum()).exp()

    sensor = Station(model.scene.with_noise(filter_noise)).sensor()
    known = {"a": {"entry_time": 0.0, **attributes}}
    # Jitter would add noise that the enumerated model does not have.
    tracker = Tracker(model, sensor, LocalSMC(2000, jitter=0.0), known=known, chains=20)
    for time, place in zip(times, read, strict=True):
        estimate = tracker.update(Reading(time, ["a"], place[None]))
    found = [chain.probabilities("exit", 2)[0] for chain in estimate.chains]
    assert_unbiased(found, exact / exact.sum(), "exit probabilities", within=0.02)


def test_exit_posteriors_match_enumeration():
    compare_exits_with_enumeration(filter_noise=2.0)


def test_a_filter_with_the_wrong_noise_is_caught():
    with pytest.raises(Disagreement):
        compare_exits_with_enumeration(filter_noise=1.6)
