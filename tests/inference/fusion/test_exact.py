"""Several sources, against a Kalman filter and against enumeration."""

import itertools

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

from inference import (
    Chance,
    Gaussian,
    LocalEnKF,
    LocalRJUKF,
    LocalSMC,
    LocalUKF,
    Model,
    Reading,
    State,
    Tracker,
    Unseen,
    real,
    simulate,
)
from inference.fusion import origins, unseen
from inference.fusion.source import SourceState
from inference.fusion.unseen import UnseenCrowd
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import Direct, Drift, drift_system

NOISES = {"near": 0.3, "far": 0.8}


def two_sources(seed=0):
    """One agent under two ids. `far` reads at every step, and `near` at every second."""
    truth, _ = simulate(Drift(), Direct(), 1, 7, seed=seed)
    random = np.random.default_rng(seed)
    return [
        Reading(s.time, [name[0]], s.place[0] + real(random.normal(0, noise, (1, 2))), source=name)
        for s in truth
        for name, noise in NOISES.items()
        if name == "far" or s.time % 2 == 0
    ]


def kalman(readings):
    mean, covariance = np.zeros(5), np.diag([Drift.START**2] * 2 + [1, 1, Drift.WIND**2])
    time, evidence = 0.0, 0.0
    for reading in readings:
        if reading.time > time:
            move, added = drift_system(1.0)
            mean, covariance, time = move @ mean, move @ covariance @ move.T + added, reading.time
        total = covariance[:2, :2] + NOISES[reading.source] ** 2 * np.eye(2)
        gain, read = covariance[:, :2] @ np.linalg.inv(total), reading.values[0].numpy()
        evidence += stats.multivariate_normal(mean[:2], total).logpdf(read)
        mean, covariance = mean + gain @ (read - mean[:2]), covariance - gain @ covariance[:2]
    return mean, covariance, evidence


def followed(readings, method=None, model=None, noises=NOISES, **options):
    sensors = {name: Direct(noise) for name, noise in noises.items()}
    tracker = Tracker(model or Drift(), sensors, method, **options)
    return [tracker.update(reading) for reading in readings]


def by_time(readings):
    return [list(same) for _, same in itertools.groupby(readings, lambda each: each.time)]


ORDERS = {
    "in turn": lambda readings: readings,
    "reversed": lambda readings: [each for same in by_time(readings) for each in same[::-1]],
    "together": lambda readings: [*map(Reading.together, by_time(readings))],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("seed", range(3))
def test_two_sources_of_one_linear_agent_give_the_kalman_filter_in_any_order(order, seed):
    mean, covariance, _ = kalman(readings := two_sources(seed))
    last = (estimates := followed(ORDERS[order](readings)))[-1]
    assert {tuple(each.ids) for each in estimates} == {("1",)}
    assert last.fused.links == {("far", "f"): "1", ("near", "n"): "1"}
    assert last.cloud.mean("place")[0] == pytest.approx(mean[:2], abs=0.01)
    assert last.cloud.mean("wind")[0] == pytest.approx(mean[4], abs=0.01)
    assert last.cloud.covariance("place")[0].numpy() == pytest.approx(covariance[:2, :2], abs=0.01)


def test_the_evidence_is_that_of_both_sources():
    estimates = followed(ORDERS["together"](readings := two_sources()))
    evidence = sum(each.statistics[0]["log_evidence"] for each in estimates)
    assert evidence == pytest.approx(kalman(readings)[2], abs=0.1)


class Coloured(Drift):
    """With a site for the RJUKF to jump between, which changes nothing."""

    def start(self, midway):
        return super().start(midway).replace(colour=pyro.sample("colour", Chance(0.5)))


def last_places(method, order, noises=NOISES):
    readings, model = ORDERS[order](two_sources()), Coloured() if "RJ" in str(method) else Drift()
    runs = [followed(readings, method, model, noises, seed=seed)[-1] for seed in range(8)]
    return [each.cloud.mean("place")[0].numpy() for each in runs]


@pytest.mark.parametrize("order", ["in turn", "reversed"])
@pytest.mark.parametrize(
    "method", [LocalSMC(), LocalEnKF(), LocalRJUKF()], ids=["smc", "enkf", "rj"]
)
def test_every_local_method_gives_it_within_monte_carlo_error(method, order):
    assert_unbiased(last_places(method, order), kalman(two_sources())[0][:2], "place", within=0.25)


def test_sources_with_each_others_noise_are_caught():
    with pytest.raises(Disagreement):
        wrong = last_places(LocalSMC(), "in turn", {"near": 0.8, "far": 0.3})
        assert_unbiased(wrong, kalman(two_sources())[0][:2], "place", within=0.25)


PACE, WOBBLE, LEAVING, NOISE, PICKUP, STRANGERS = 1.3, 0.7, 0.1, 0.2, 0.9, 0.02
FIRST, LATER, EAST = (-1.2, -0.4), (3.2, 4.1), 2.5
GRID = np.linspace(-8, 12, 1001)


class Line(Model):
    def start(self, midway):
        return State(place=pyro.sample("place", Gaussian(torch.zeros(1), 30.0)))

    def step(self, state, dt):
        stays = pyro.sample("leaves", Chance(LEAVING)) == 0
        place = pyro.sample("place", Gaussian(state.place + PACE * dt, WOBBLE))
        return state.replace(place=place, present=state.present & stays)


def enumerated():
    """Two agents go out of the west's view, and three steps later two come into the east's. Each
    one's chance of presence just before, and of being each of those."""
    kernel = stats.norm.pdf(GRID[:, None], GRID + PACE, WOBBLE) * (GRID[1] - GRID[0])
    missed, presence, found, unfound = 1 - PICKUP * ((GRID < 0) | (GRID > EAST)), [], [], []
    for first in FIRST:
        here, gone = (
            stats.norm.pdf(GRID, first, NOISE) / stats.norm.pdf(GRID, first, NOISE).sum(),
            0,
        )
        for step in range(3):
            stays = (1 - LEAVING) * (1 - unseen.UNFORESEEN_END * bool(step))
            gone, moved = gone + (1 - stays) * here.sum(), stays * kernel @ here
            here = moved * missed
            presence += [here.sum() / (here.sum() + gone)] * (step == 1)
        found.append([moved @ stats.norm.pdf(row, GRID, NOISE) for row in LATER])
        unfound.append(here.sum() + gone)
    chances, total = np.zeros((2, 2)), 0.0
    for rows in itertools.product((0, 1, None), repeat=2):
        if rows[0] is None or rows[0] != rows[1]:
            terms = [
                unfound[a] * STRANGERS if r is None else found[a][r] for a, r in enumerate(rows)
            ]
            total += (weight := np.prod(terms))
            for agent, row in enumerate(rows):
                chances[agent] += weight * (np.arange(2) == row)
    return [*presence, *(chances / total).ravel()]


def inferred(monkeypatch):
    monkeypatch.setattr(SourceState, "pickup", PICKUP)
    monkeypatch.setattr(origins, "FALSE_ROW", 0.0)  # each agent is read only once, and is real
    monkeypatch.setattr(SourceState, "stranger_intensity", lambda *_: STRANGERS)
    sensors = {"west": Direct(NOISE), "east": Direct(NOISE)}
    sensors["west"].field_of_view = lambda places: places[..., 0] < 0
    sensors["east"].field_of_view = lambda places: places[..., 0] > EAST
    frames, runs = [(FIRST, ()), ((), ()), ((), ()), ((), LATER)], []
    for seed in range(24):
        tracker = Tracker(Line(), sensors, LocalUKF(), seed=seed, unseen=Unseen(arrival_rate=0))
        *_, before, last = (
            tracker.update(
                Reading.together(
                    [
                        Reading(time, ["a", "b"][: len(rows)], real(rows).view(-1, 1), source=name)
                        for name, rows in zip(sensors, frame, strict=True)
                    ]
                )
            )
            for time, frame in enumerate(frames)
        )
        assert before.ids == before.fused.inferred == ["1", "2"]
        rows = [last.fused.origins[last.fused.links["east", own]] for own in "ab"]
        runs.append([*before.cloud.presence, *(row[agent] for agent in "12" for row in rows)])
    return runs


def test_the_chances_of_presence_and_of_each_association_are_those_of_enumeration(monkeypatch):
    assert 0.2 < min(enumerated()) < max(enumerated()) < 0.85
    assert_unbiased(inferred(monkeypatch), enumerated(), "chances", within=0.08)


def test_ignoring_that_nobody_was_read_is_caught(monkeypatch):
    monkeypatch.setattr(UnseenCrowd, "missed", lambda *_: None)
    with pytest.raises(Disagreement):
        assert_unbiased(inferred(monkeypatch), enumerated(), "chances", within=0.08)
