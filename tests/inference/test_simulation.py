import numpy as np
import pyro
import pytest
import torch

from inference import JointUKF, LocalUKF, Tracker, draw_agents, simulate, walk
from tests.support.monte_carlo import assert_unbiased
from tests.support.toys import NOISE, Direct, Drift, Fading, Total, drift_system, kalman


def test_truth_and_readings_have_the_programs_laws():
    truth, readings = simulate(Drift(), Direct(), agents=4000, steps=4, every=2)
    covariance = np.diag([Drift.START**2] * 2 + [1, 1, Drift.WIND**2])
    move, added = drift_system(1.0)
    for _ in range(4):
        covariance = move @ covariance @ move.T + added
    assert [reading.time for reading in readings] == [state.time for state in truth] == [0, 2, 4]
    assert_unbiased(truth[-1].place[0].square(), covariance.diagonal()[:2], "spread", within=1.5)
    assert_unbiased(
        (readings[-1].values - truth[-1].place[0]).square(), NOISE**2, "noise", within=0.05
    )


def test_a_seed_gives_one_walk_however_it_is_read():
    first, again, other = (simulate(Drift(), Direct(), 3, 4, seed=seed) for seed in (1, 1, 2))
    counted = simulate(Drift(), Total(), 3, 4, seed=1)
    assert torch.equal(first.readings[-1].values, again.readings[-1].values)
    assert torch.equal(first.truth[-1].place, counted.truth[-1].place)
    assert not torch.equal(first.truth[-1].place, other.truth[-1].place)


def test_a_tracker_takes_the_readings_as_they_are():
    readings = simulate(Drift(), Direct(), agents=2, steps=5).readings
    tracker = Tracker(Drift(), Direct(), LocalUKF())
    estimate = [tracker.update(reading) for reading in readings][-1]
    exact = kalman(readings, "1")[0][-1, :2]
    assert estimate.cloud.mean("place")[1].numpy() == pytest.approx(exact, abs=1e-6)


def test_channels_are_read_once_each_even_with_nobody_inside():
    truth, readings = simulate(Drift(), Total(), agents=3, steps=3, entry_steps=[1, 1, 2])
    assert {(tuple(reading.ids), reading.values.shape) for reading in readings} == {
        (("total",), (1, 2))
    }
    known = {str(agent): {"entry_time": time} for agent, time in enumerate([1.0, 1.0, 2.0])}
    tracker = Tracker(Drift(), Total(), JointUKF(), known=known)
    estimate = [tracker.update(reading) for reading in readings][-1]
    assert (estimate.cloud.mean("place") - truth[-1].place[0]).sum(0).abs().max() < 4 * NOISE


def test_agents_are_read_from_their_entry_until_they_leave():
    entries = torch.arange(40) % 5 + 1
    truth, readings = simulate(Fading(), Direct(1e-3), 40, 60, entry_steps=entries)
    present = torch.cat([state.present for state in truth])
    assert len(readings) == 61 and not present[-1].any()
    assert torch.equal(present.long().argmax(0), entries)
    for state, reading in zip(truth, readings, strict=True):
        slots = [int(agent) for agent in reading.ids]
        assert slots == state.present[0].nonzero().flatten().tolist()
        assert torch.allclose(reading.values, state.place[0, slots], atol=0.01)


def test_a_walk_ends_when_the_last_has_left_or_stayed_its_longest():
    entering, _ = draw_agents(Drift(), 2)
    frames = list(walk(Drift(), entering, torch.tensor([3, 0]), longest_stay=2))
    assert [slots.tolist() for slots, _ in frames] == [[1], [1], [1], [0], [0], [0]]


@pytest.mark.parametrize("program", ["start", "step"])
def test_a_factor_is_named_since_it_cannot_be_simulated(program):
    def weighted(self, *given):
        state = getattr(Drift, program)(self, *given)
        pyro.deterministic("harmless", state.wind, event_dim=0)
        pyro.factor("dislike", -state.wind.abs())
        return state

    with pytest.warns(
        UserWarning, match="Fussy is simulated without the weights of 'dislike',"
    ) as said:
        simulate(type("Fussy", (Drift,), {program: weighted})(), Direct(), 2, 3)
    assert len(said) == 1


@pytest.mark.parametrize("entries", [[0], [0, -1], [0, 0.5]])
def test_entry_steps_that_cannot_be_used_are_refused(entries):
    with pytest.raises(ValueError, match="entry_steps"):
        simulate(Drift(), Direct(), 2, 3, entry_steps=entries)
