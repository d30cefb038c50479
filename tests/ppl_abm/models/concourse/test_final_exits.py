"""Stated chances of exits, against where the model's own people go."""

import pytest
import torch

from inference import Cloud, real, seeded
from inference.tracing.program import run_start, run_step
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.final_exits import WALKS, keeping_table

PEOPLE = 4000


def test_with_no_network_the_stated_chance_allows_for_a_change_of_mind():
    model = Concourse(Concourse.example_scene())
    with seeded(0):
        state = first = run_start(model, (PEOPLE, 1))  # each walks alone
        taken = first.exit
        for _ in range(150):
            state, walking = run_step(model, state, model.time_step), state.present
            taken = torch.where(walking, state.exit, taken)
    known = Cloud(first.map(lambda value: value.transpose(0, 1)), real([[1]]), exact=True)
    stated, likeliest = model.departure(known, torch.tensor(False)).chances.max(-1)
    true = (likeliest == taken[:, 0]).double()
    assert true.mean() < 0.9
    for group in (stated < 0.6, stated >= 0.6):  # wanderers, and the rest
        assert float((stated - true)[group].mean()) == pytest.approx(0, abs=0.05)


def test_time_spent_waiting_brings_nobody_nearer_to_their_gate():
    # Walkers stop at the rate 0.1, and half of those who stop choose again before they go on.
    table = keeping_table(real([[0, 0.1], [0.3, 0]]), real([0, 0.3]), real([1, 0]))
    walking = (-0.05 * WALKS).exp()
    long = WALKS > 1
    torch.testing.assert_close(table[long, 0], walking[long], atol=0.005, rtol=0)
    torch.testing.assert_close(table[long, 1], walking[long] / 2, atol=0.005, rtol=0)
