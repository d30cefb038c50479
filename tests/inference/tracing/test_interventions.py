"""Barred options against their exact conditional law, and common random numbers."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from inference import Choice, Intervention, Sticky, real, seeded
from tests.support.monte_carlo import Disagreement, assert_unbiased

DRAWS, CHANCES = 4000, real([0.5, 0.1, 0.4])
FIRST = torch.tensor([True, False, False])


def drawn(law, **change):
    with seeded(0), Intervention((1,), **change), pyro.plate("draws", DRAWS):
        return pyro.sample("option", law), pyro.sample("later", dist.Normal(0.0, 1.0))


def at(option):
    return torch.full((DRAWS,), option)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (Choice(CHANCES), [0, 0.2, 0.8]),
        (dist.Categorical(CHANCES), [0, 0.2, 0.8]),
        (Choice(real([1, 0, 0])), [0, 0.5, 0.5]),
        (Sticky(at(0), 0.0, CHANCES), [0, 0.2, 0.8]),
        (Sticky(at(1), 0.5, CHANCES), [0, 0.55 / 0.75, 0.2 / 0.75]),
    ],
)
def test_a_barred_option_is_chosen_again_by_the_sites_own_law(law, exact):
    assert_unbiased(
        torch.eye(3)[drawn(law, barred={"option": FIRST})[0]], exact, "shares", within=0.03
    )
    with pytest.raises(Disagreement):
        assert_unbiased(torch.eye(3)[drawn(law)[0]], exact, "shares", within=0.03)


def test_a_change_at_one_site_leaves_all_other_draws_as_they_were():
    option, later = drawn(Choice(CHANCES))
    barred, after_barring = drawn(Choice(CHANCES), barred={"option": FIRST})
    fixed, after_fixing = drawn(Choice(CHANCES), values={"option": torch.tensor(2)})
    assert torch.equal(barred[option > 0], option[option > 0])
    assert torch.equal(fixed, at(2))
    assert torch.equal(after_barring, later)
    assert torch.equal(after_fixing, later)
