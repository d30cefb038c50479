"""Tables by agent and by time, in every part of the library."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from scipy import stats

from inference import (
    Chance,
    JointEnKF,
    JointSMC,
    JointUKF,
    Learning,
    Likelihood,
    LocalEnKF,
    LocalRJUKF,
    LocalSMC,
    LocalUKF,
    Model,
    ModelError,
    Reading,
    Smoother,
    State,
    Tracker,
    calibrate,
    clock,
    draw_agents,
    draw_trajectories,
    fix,
    real,
    simulate,
)
from tests.support.monte_carlo import assert_unbiased
from tests.support.shared_toys import NOISE, Blurred

FIRST_DAY, DAYS, AGENTS = 20_000, 4, 11
LEVELS = real(range(AGENTS)) / 2
WEATHER = {FIRST_DAY + day: heat for day, heat in enumerate([1.0, -1.0, 0.5, 2.0])}


class Tabled(Model):
    """Each agent has a level of its own, and all feel the day's weather. The last day's is never
    needed by a step."""

    gain = PyroSample(dist.Normal(1.0, 0.5))
    levels, coupling = LEVELS, 0.5 * torch.eye(AGENTS).double()

    def start(self, midway):
        return State(x=pyro.sample("x", dist.Normal(self.levels + WEATHER[clock()], 0.5)))

    def step(self, state, dt):
        expected = state.x @ self.coupling + self.levels + self.gain * WEATHER[state.time]
        return state.replace(x=pyro.sample("x", dist.Normal(expected, 0.5)))


def fixed(kind=Tabled):
    fix(model := kind(), {"gain": 1.0})
    return model


READINGS = simulate(fixed(), Blurred(), AGENTS, DAYS - 1, start=FIRST_DAY).readings


def kalman(gain=1.0, coupling=Tabled.coupling):
    """The last mean, and the log evidence."""
    mean, covariance, total = LEVELS.numpy() + WEATHER[FIRST_DAY], 0.25 * np.eye(AGENTS), 0.0
    for reading in READINGS:
        if reading.time > FIRST_DAY:
            move = coupling.numpy().T
            mean = move @ mean + LEVELS.numpy() + gain * WEATHER[reading.time - 1]
            covariance = move @ covariance @ move.T + 0.25 * np.eye(AGENTS)
        spread, read = covariance + NOISE**2 * np.eye(AGENTS), reading.values.numpy()
        total += stats.multivariate_normal(mean, spread).logpdf(read)
        weight = covariance @ np.linalg.inv(spread)
        mean, covariance = mean + weight @ (read - mean), covariance - weight @ covariance
    return mean, total


def last(tracker, readings=READINGS):
    return [tracker.update(reading) for reading in readings][-1]


def test_a_simulation_has_the_real_clock_and_each_agents_row():
    assert [reading.time for reading in READINGS] == [*WEATHER]
    firsts = [
        simulate(fixed(), Blurred(), AGENTS, 0, start=FIRST_DAY, seed=n).truth[0] for n in range(8)
    ]
    assert_unbiased([each.x[0] for each in firsts], LEVELS + 1, "levels", within=2)


@pytest.mark.parametrize("agents", [None, AGENTS])
@pytest.mark.parametrize("method", [None, LocalUKF(), JointUKF()], ids=str)
def test_the_kalman_filters_are_exact(method, agents, audited):
    tracker = Tracker(fixed(), Blurred(), method, agents=agents)
    assert last(tracker).cloud.mean("x").numpy() == pytest.approx(kalman()[0])
    assert tracker.approximations == []


@pytest.mark.parametrize(
    "method",
    [LocalSMC(), LocalEnKF(), JointEnKF(2000), JointSMC(30_000)],
    ids=lambda m: type(m).__name__,
)
def test_the_sampled_filters_are_right(method):
    chains = last(Tracker(fixed(), Blurred(), method, chains=6)).chains
    assert_unbiased([each.mean("x") for each in chains], kalman()[0], "mean", within=1)


def test_the_rjukf_runs_on_a_table():
    class Moody(Tabled):
        def start(self, midway):
            return super().start(midway).replace(mood=pyro.sample("mood", Chance(0.5)))

    chains = last(Tracker(fixed(Moody), Blurred(), LocalRJUKF(), chains=6)).chains
    assert_unbiased([each.mean("x") for each in chains], kalman()[0], "mean", within=0.25)


def test_a_contact_matrix_couples_the_right_agents_whatever_the_order_of_the_rows():
    class Ring(Tabled):
        coupling = 0.6 * torch.eye(AGENTS).double().roll(1, 0)

    shuffled = [Reading(r.time, r.ids[::-1], r.values.flip(0)) for r in READINGS]
    found = last(Tracker(fixed(Ring), Blurred(), JointUKF()), shuffled).cloud.mean("x")
    assert found.numpy() == pytest.approx(kalman(coupling=Ring.coupling)[0])


def test_calibration_learning_and_trajectories_use_the_tables():
    likelihood = Likelihood(Tabled(), Blurred(), READINGS)
    assert likelihood({"gain": [0.5, 1.2]}).tolist() == pytest.approx(
        [kalman(0.5)[1], kalman(1.2)[1]]
    )
    grid = np.linspace(0, 2, 41)
    exact = np.average(
        grid, weights=np.exp([kalman(g)[1] for g in grid]) * stats.norm(1, 0.5).pdf(grid)
    )
    tree = calibrate(likelihood, chains=1, draws=60)
    assert float(tree["posterior"]["gain"].mean()) == pytest.approx(exact, abs=0.05)
    assert np.isfinite(tree["prior_predictive"]["reading"]).all()
    values, weights = last(Tracker(Tabled(), Blurred(), Learning(LocalUKF(), 64))).shared
    assert float(weights @ values["gain"]) == pytest.approx(exact, abs=0.05)
    for method in (LocalUKF(), LocalSMC()):
        paths = draw_trajectories(fixed(), Blurred(), READINGS, method, draws=100)["x"]
        assert_unbiased(paths[:, -1], kalman()[0], "paths", within=0.3)


def test_a_large_crowd_joins_whole():
    class Large(Tabled):
        levels, coupling = real(range(300)), 0.5 * torch.eye(300).double()

    (first,) = simulate(fixed(Large), Blurred(), 300, 0, start=FIRST_DAY).readings
    found = Tracker(fixed(Large), Blurred()).update(first).cloud.mean("x")
    assert found == pytest.approx((Large.levels + 1 + first.values) / 2)


def renamed(names):
    return [Reading(reading.time, names, reading.values) for reading in READINGS]


def test_names_take_the_order_of_known_and_need_it():
    names = [*"zyxwvutsrqp"]
    estimate = last(Tracker(fixed(), Blurred(), known={n: {} for n in names}), renamed(names))
    assert estimate.ids == names and estimate.cloud.mean("x").numpy() == pytest.approx(kalman()[0])
    with pytest.raises(ModelError, match=r"no row for p, q, r.*list every id in `known`"):
        last(Tracker(fixed(), Blurred()), renamed(names))


def test_someone_who_is_first_read_later_keeps_their_row():
    late = [Reading(FIRST_DAY, READINGS[0].ids[2:], READINGS[0].values[2:]), *READINGS[1:]]
    with pytest.raises(ModelError, match=r"tried on 9 agents.*give `agents`"):
        last(Tracker(fixed(), Blurred()), late)
    estimate = last(Tracker(fixed(), Blurred(), agents=AGENTS), late)
    assert estimate.cloud.mean("x")[2:].numpy() == pytest.approx(kalman()[0][2:])
    assert Likelihood(Tabled(), Blurred(), late)({"gain": [1.0]}) > kalman()[1]


def test_a_crowd_that_changes_is_refused_with_the_remedy():
    with pytest.raises(ModelError, match=r"must all be there at the start.*known attribute"):
        simulate(fixed(), Blurred(), AGENTS, 2, entry_steps=range(AGENTS), start=FIRST_DAY)
    stranger = Reading(FIRST_DAY + 1, ["99"], real([0.0]))
    with pytest.raises(ModelError, match="'99' is one too many"):
        last(Tracker(fixed(), Blurred()), [READINGS[0], stranger])


def test_a_snapshot_goes_on_in_a_tracker_that_has_seen_nothing():
    first, second = Tracker(fixed(), Blurred()), Tracker(fixed(), Blurred())
    first.update(READINGS[0])
    second.restore(first.snapshot())
    assert last(second, READINGS[1:]).cloud.mean("x").numpy() == pytest.approx(kalman()[0])


def test_a_smoother_runs_on_the_real_clock():
    class Placed(Model):
        def start(self, midway):
            return State(x=pyro.sample("x", dist.Normal(LEVELS[:, None], 1.0).to_event(1)))

        def step(self, state, dt):
            return state.replace(x=state.x + WEATHER[state.time])

    class Seen(Blurred):
        measures, noise = "x", NOISE

        def distribution(self, state):
            return super().distribution(state).to_event(1)

    _, readings = simulate(Placed(), Seen(), AGENTS, 2, start=FIRST_DAY)
    smoother = Smoother(Placed(), Seen(), LocalUKF(), lag=2)
    (first,) = [each for reading in readings for each in smoother.update(reading)]
    assert first.covariances["3"].item() == pytest.approx(1 / (1 + 3 / NOISE**2), rel=0.05)


class Routed(Model):
    """A crowd that changes, in which each agent's row is a known attribute."""

    attributes = ("row",)

    def start(self, midway):
        row = pyro.sample("row", dist.Categorical(torch.ones(AGENTS)))
        return State(row=row, x=pyro.sample("x", dist.Normal(100 * LEVELS[row] + clock(), 0.01)))

    def step(self, state, dt):
        return state.replace(x=pyro.sample("x", dist.Normal(state.x, 0.01)))


def test_known_attributes_and_entry_times_are_simulated_and_filtered():
    known = {"ann": {"row": 6, "entry_time": 52.0}, "bo": {"row": 2}}
    truth, readings = simulate(Routed(), Blurred(), 2, 3, known=known, start=50)
    assert [[*reading.ids] for reading in readings] == [["bo"]] * 2 + [["bo", "ann"]] * 2
    assert truth[-1].x[0].tolist() == pytest.approx([150, 352], abs=0.1)
    for method in (LocalUKF(), LocalSMC()):
        estimate = last(Tracker(Routed(), Blurred(), method, known=known), readings)
        found = dict(zip(estimate.ids, estimate.cloud.mean("x").tolist(), strict=True))
        assert found == pytest.approx({"ann": 352, "bo": 150}, abs=0.1)


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(ModelError, match="no attribute 'age'"):
        simulate(Routed(), Blurred(), 2, 1, known={"0": {"age": 3}})
    with pytest.raises(ValueError, match="more than the 1 agents"):
        simulate(Routed(), Blurred(), 1, 1, known={"a": {}, "b": {}})
    with pytest.raises(ModelError, match="reads the clock"):
        draw_agents(Routed(), 2)


@pytest.mark.parametrize("ids", [[*"abcdefghij"], [101, 102]])
def test_made_up_ids_never_shift_the_rows(ids):
    with pytest.raises(ModelError, match=f"only {len(ids)} of its 11 ids are given"):
        simulate(fixed(), Blurred(), AGENTS, 1, known={a: {} for a in ids}, start=FIRST_DAY)


def test_ids_may_be_numbers_and_values_a_list_with_gaps():
    listed = [Reading(r.time, range(AGENTS), [None, *r.values[1:].tolist()]) for r in READINGS]
    estimate = last(Tracker(fixed(), Blurred(), known={0: {}}), listed)
    assert estimate.cloud.mean("x")[1:].numpy() == pytest.approx(kalman()[0][1:])


def test_a_table_that_ends_early_is_an_error_that_has_the_time():
    longer = [*READINGS, Reading(FIRST_DAY + 9, READINGS[0].ids, READINGS[0].values)]
    with pytest.raises(ModelError, match=r"KeyError: .* at time 20004"):
        calibrate(Likelihood(Tabled(), Blurred(), longer))


def test_a_table_with_as_many_rows_as_the_usual_trial_is_still_a_table():
    class Seven(Tabled):
        levels, coupling = 10 * real(range(7)), torch.eye(7).double()

    tracker = Tracker(fixed(Seven), Blurred(), known={name: {} for name in "zyxwvut"})
    estimate = tracker.update(Reading(FIRST_DAY, ["t"], real([61.0])))
    assert dict(zip(estimate.ids, estimate.cloud.mean("x").tolist(), strict=True))[
        "z"
    ] == pytest.approx(1)


def test_a_first_reading_of_a_few_is_audited_without_complaint(audited):
    tracker = Tracker(fixed(), Blurred(), agents=AGENTS)
    last(tracker, [Reading(FIRST_DAY, ["3"], real([2.0])), *READINGS[1:]])
    assert tracker.approximations == []


def test_a_simulation_has_the_slots_that_a_tracker_gives():
    known = {name: {"row": row} for row, name in enumerate("zyx")}
    (reading,) = simulate(Routed(), Blurred(), 3, 0, known=known).readings
    assert Tracker(Routed(), Blurred(), known=known, agents=3).update(reading).ids == reading.ids
