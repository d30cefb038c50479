import itertools

import numpy as np
import pytest
import torch
from pyro import poutine

from experiments.benchmarks.station_table import AUTHORS, SEEDS
from inference import LocalSMC, Reading, Tracker, draw_agents, run_step, seeded, unroll
from inference.distributions import real
from ppl_abm.models import Station, station
from ppl_abm.space.overtaking import overtake
from tests.support.monte_carlo import Disagreement, assert_same_mean_as_published, assert_unbiased


def crowd_figures(sizes, runs):
    """The measures of `station_table`, `[sizes, runs, 4]`. Each crowd is a particle of one run."""
    model, slots = Station(), max(sizes)
    taken = torch.arange(slots) < torch.tensor(sizes).repeat_interleave(runs).unsqueeze(1)
    sidestepping = model.behaviours.index("sidestepping")
    with seeded(0):
        entries = model.entry_steps(taken.numel()).view_as(taken)
        people, _ = draw_agents(model, slots, len(taken))
        state, sidesteps, steps_inside = people.replace(present=taken & False), 0, 0
        for step in itertools.count(1):
            state = state.replace(present=state.present | (taken & (entries == step)))
            if step > entries.max() and not state.present.any():
                break
            inside, state = state.present, run_step(model, state, model.time_step)
            steps_inside += inside.long()
            sidesteps += (inside & (state.behaviour == sidestepping)).long()
    distance = (model.exit_point(people) - people.position).norm(dim=-1)
    delay = steps_inside - (distance - model.parameters.exit_radius) / people.speed
    measures = (
        state.collisions.sum(1),
        sidesteps.sum(1),
        (entries + steps_inside).amax(1),
        (delay * taken).sum(1) / taken.sum(1),
    )
    return np.stack(measures, -1).reshape(len(sizes), runs, -1)


def compare_with_the_authors(sizes, runs):
    for agents, ours in zip(sizes, crowd_figures(sizes, runs), strict=True):
        means, sds = np.transpose(AUTHORS[agents])
        what = f"collisions, sidesteps, steps and delay of {agents}"
        # The authors' 20 seeds alone leave a doubt of one deviation, and rare jams add to it.
        assert_same_mean_as_published(ours, means, sds, SEEDS, what, within=2.5 * sds)


def test_it_matches_the_authors_program():
    compare_with_the_authors(list(AUTHORS), runs=60)


def test_judging_who_is_ahead_from_the_start_of_the_step_is_caught(monkeypatch):
    def all_at_once(position, target, speed, shift, present, rules):
        moved, blocked, stuck = position.clone(), torch.zeros_like(present).long(), present & False
        # Each agent leads a row of its neighbours, and so moves before any of them has.
        near = torch.cdist(position, position) <= rules.separation + speed.unsqueeze(-1)
        near &= present.unsqueeze(1)
        crowd, agent = present.nonzero().T
        nearness = near[crowd, agent].long() + (agent.unsqueeze(1) == torch.arange(near.shape[1]))
        nearness, order = nearness.topk(int(near[crowd, agent].sum(1).max()))
        rows = (value[crowd.unsqueeze(1), order] for value in (position, target, speed, shift))
        first = [result[:, 0] for result in overtake(*rows, nearness > 0, rules)]
        moved[present], blocked[present], stuck[present] = first
        return moved, blocked, stuck

    monkeypatch.setattr(station, "overtake", all_at_once)
    with pytest.raises(Disagreement):
        compare_with_the_authors([40], runs=20)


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
