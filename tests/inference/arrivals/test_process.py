"""The model of arrivals, on counts whose law is known."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from pyro.nn import PyroSample
from scipy import stats

from inference import ArrivalProcess, ArrivalProgram, Model, ModelError, Scheduled, State
from inference.arrivals import cycles, levels
from ppl_abm.runs.plain import from_plain, to_plain
from tests.support.monte_carlo import Disagreement, assert_unbiased

DAY = 86_400


def taught(counts, gap, process=None, start=0):
    counts = np.reshape(counts, (len(counts), -1)).astype(float)
    process, notices = process or ArrivalProcess([1.0] * counts.shape[1]), []
    for number, row in enumerate(counts, 1):
        notices += process.learn(start + number * gap, row, np.full(len(row), float(gap)))
    return process, notices


def ahead(process, edges, draws=512, seed=0):
    """`[bins, draws, sources]`."""
    return process.draw(np.array(edges, float), draws, np.random.default_rng(seed)).means


def pulses(starts, sizes, end, gap, length=60, rate=0.02, seed=0):
    random = np.random.default_rng(seed)
    came = np.repeat(starts, sizes) + random.uniform(0, length, np.sum(sizes))
    came = np.append(came, random.uniform(0, end, random.poisson(rate * end)))
    return np.histogram(came, np.arange(0, end + 1, gap))[0]


def test_a_steady_rate_has_the_exact_gamma_posterior(monkeypatch):
    monkeypatch.setattr(levels, "SPREADS", 0 * levels.SPREADS + 1e-6)
    monkeypatch.setattr(levels, "TIMES", 0 * levels.TIMES + 1e14)
    monkeypatch.setattr(levels, "PARTY", np.ones_like(levels.PARTY))
    counts, belief = np.random.default_rng(0).poisson(7, 30), levels.Levels.at_first(1, 0.5)
    for number, count in enumerate(counts):
        belief = belief.ahead(number, np.ones(1)).given(np.array([count]), np.array([2.0]))
    prior = 1 / np.expm1(0.25)
    shape, rate = prior + counts.sum(), prior / 2 + len(counts)
    exact = stats.nbinom(shape, rate / (rate + 1))
    found = belief.ahead(30, np.ones(1)).moments(np.array([2.0]))
    assert np.ravel(found) == pytest.approx([exact.mean(), exact.var()], rel=1e-4)


def held(seed, widen=1.0):
    """How often the 80% interval holds the next minute's count, when the rate has bursts."""
    random, logs, hits = np.random.default_rng(seed), [0.0], []
    for shock in random.standard_normal(720):
        logs.append(0.92 * logs[-1] + 0.6 * shock * (1 - 0.92**2) ** 0.5)
    counts, process = random.poisson(10 * np.exp(logs)), ArrivalProcess([1.0])
    for start in range(0, 714, 6):
        taught(counts[start : start + 6], 10, process, 10 * start)
        expected = process.draw(10.0 * (start + np.array([6, 12])), 256, random)
        drawn = random.poisson(expected.in_parties(random)).ravel()
        low, high = np.quantile(drawn.mean() + widen * (drawn - drawn.mean()), [0.1, 0.9])
        hits += [low <= counts[start + 6 : start + 12].sum() <= high] * (start > 120)
    return np.mean(hits)


def test_the_intervals_of_a_bursty_rate_hold():
    assert_unbiased([held(seed) for seed in range(8)], 0.8, "coverage", within=0.2)
    with pytest.raises(Disagreement):
        assert_unbiased([held(seed, 0.3) for seed in range(8)], 0.8, "coverage", within=0.2)


@pytest.mark.parametrize(("period", "gap"), [(600, 30), (437, 30), (90, 2), (3600, 300)])
def test_a_cycle_is_found_and_carried_on(period, gap):
    end, length = 9 * period // gap * gap, period / 8
    starts = period * (np.arange(9) + 0.3)
    process, _ = taught(pulses(starts, [150] * 9, end, gap, length, 5 / period), gap)
    assert process.periods == [pytest.approx(period, rel=0.01)]
    due = starts[-1] + 2 * period
    means = ahead(process, [end, due - period / 2, due - period / 4, due + period / 3]).mean((1, 2))
    assert means[1] < 8 and means[2] == pytest.approx(152, abs=15)


@pytest.mark.parametrize("kind", ["steady", "wandering", "random pulses"])
def test_no_cycle_is_found_where_there_is_none(kind, monkeypatch):
    def share_with_one():
        found = []
        for seed in range(8):
            random, times = np.random.default_rng(seed), 30.0 * np.arange(361)
            counts = random.poisson(np.full(360, 20))
            if kind == "wandering":
                counts = random.poisson(20 * np.exp(0.1 * random.standard_normal(360).cumsum()))
            elif kind == "random pulses":
                counts = pulses(random.uniform(0, 10_800, 18), [200] * 18, 10_800, 30, seed=seed)
            totals = np.append(0, counts.cumsum())
            found += [cycles.cycle_in(times[:n], totals[:n], times[:n]) for n in range(20, 361, 20)]
        return np.mean([each is not None for each in found])

    assert share_with_one() < 0.02
    monkeypatch.setattr(cycles, "SURE", 0.0)
    assert share_with_one() > 0.1


@pytest.mark.parametrize("closed", [(2, 3), (1,)], ids=["weekends", "fridays"])
def test_the_time_of_day_and_the_kind_of_day_are_learned(closed):
    hours = np.arange(24 * 28)
    rates = 100.0 * np.exp(-((hours % 24 - 12) ** 2) / 8) * ~np.isin(hours // 24 % 7, closed) + 0.5
    counts, process, errors = np.random.default_rng(0).poisson(rates), ArrivalProcess([1.0]), []
    process.clock = lambda time: time
    taught(counts[: 24 * 21], 3600, process)
    for day in range(21, 28):
        means = ahead(process, DAY * day + 3600 * np.arange(25)).mean((1, 2))
        errors.append(np.abs(means - rates[24 * day : 24 * day + 24]).max())
        taught(counts[24 * day : 24 * day + 24], 3600, process, DAY * day)
    assert max(errors) < 15  # with one kind of day, the peak of a closed one would be 70 off


def timetabled(delays, stated=None, gap=15, end=None):
    due = 600.0 * np.arange(1, len(delays) + 1)
    process = ArrivalProcess([0.02])
    process.timetable = [Scheduled(600.0 * n, 0, stated) for n in range(1, len(delays) + 3)]
    came = np.isfinite(delays)
    counts = pulses((due + delays)[came], [200] * came.sum(), end or int(due[-1] + 450), gap)
    return taught(counts, gap, process)


@pytest.mark.parametrize(("stated", "gap"), [(None, 15), (400, 15), (None, 4)])
def test_the_delay_spread_and_size_of_events_are_learned(stated, gap):
    process, notices = timetabled(np.full(12, 90.0), stated, gap)
    assert [each.state for each in notices[-8:]] == ["arrived"] * 8
    assert [each.delay for each in notices[-8:]] == pytest.approx([90] * 8, abs=10)
    before, during = np.median(ahead(process, [7650, 7860, 7980]), 1)[:, 0]
    assert before < 10 and during == pytest.approx(200, rel=0.12)


def test_a_late_event_and_a_cancelled_one_are_noticed():
    delays = np.array([30.0] * 6 + [270, 30, np.inf, 30, 30, 30])
    states = {}
    for notice in timetabled(delays)[1]:
        states.setdefault(notice.event.time // 600 - 1, []).append(notice.state)
    assert states.pop(6) == ["late", "arrived"] and states.pop(8) == ["late", "cancelled"]
    assert [*states.values()] == [["arrived"]] * 10


def test_a_late_event_is_still_expected_and_one_that_is_struck_off_is_not():
    process, _ = timetabled(np.array([30.0] * 6 + [np.inf]), end=4320)
    assert 80 < ahead(process, [4320, 4740]).mean() < 200
    process.timetable = [each for each in process.timetable if each.time != 4200]
    taught([0], 15, process, 4320)
    assert ahead(process, [4335, 4740]).mean() < 30


def test_several_events_within_one_count_are_all_found():
    process = ArrivalProcess([0.01])
    process.timetable = [Scheduled(300.0 * n + 100, 0) for n in range(60)]
    starts = [each.time + 20 for each in process.timetable[:48]]
    _, notices = taught(pulses(starts, [100] * 48, 14_400, 900, rate=0.01), 900, process)
    assert {each.state for each in notices[-24:]} == {"arrived"}
    assert ahead(process, [14_400, 15_300]).mean() == pytest.approx(309, rel=0.15)


def test_it_goes_on_exactly_from_a_snapshot_whose_size_is_bounded():
    counts = pulses(600.0 * np.arange(1, 90), [100] * 89, 54_000, 15)
    first, _ = taught(counts[:2400], 15)
    tree, arrays = to_plain(first.snapshot(), ["inference"])
    second = ArrivalProcess([1.0])
    second.restore(from_plain(tree, arrays, ["inference"]))
    for process in (first, second):
        taught(counts[2400:], 15, process, 36_000)
    assert (ahead(first, [54_000, 54_600]) == ahead(second, [54_000, 54_600])).all()
    later = to_plain(first.snapshot(), ["inference"])[1]
    assert sum(a.size for a in later.values()) <= sum(a.size for a in arrays.values()) + 5


class Ramp(Model):
    """The rate grows with time, by an unknown factor."""

    time_step = 10.0
    slope = PyroSample(dist.Gamma(2.0, 200.0))

    def start(self, midway):
        return State(rate=0 * pyro.sample("idle", dist.Normal(0.0, 1.0)))

    def step(self, state, dt):
        return state.replace(rate=self.slope * (state.time + dt) + 0 * state.rate)


def test_a_users_program_has_its_exact_posterior():
    times = 10.0 * np.arange(1, 13)
    counts = np.random.default_rng(0).poisson(0.02 * times * 10) * (times > 10)
    exact = (2 + counts.sum()) / (200 + 10 * times[1:].sum()) * 300 * 20
    found = [
        ahead(taught(counts, 10, ArrivalProgram(Ramp(), 1, seed))[0], [120, 290, 310])[1].mean()
        for seed in range(5)
    ]
    assert_unbiased(found, exact, "the mean", within=0.15 * exact)
    with pytest.raises(Disagreement):
        assert_unbiased(found, 0.01 * 300 * 20, "the prior's", within=0.15 * exact)


def test_a_program_with_no_rate_is_refused():
    class Idle(Ramp):
        def start(self, midway):
            return State(level=pyro.sample("level", dist.Normal(0.0, 1.0)))

        def step(self, state, dt):
            return state

    with pytest.raises(ModelError, match="no field 'rate'"):
        ArrivalProgram(Idle(), 1)
