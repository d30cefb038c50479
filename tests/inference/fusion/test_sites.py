"""A corridor with a camera at each end, a blind middle, and counters."""

import re
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from inference import (
    ApproximationWarning,
    Balance,
    Chance,
    CountingSensor,
    Gaussian,
    JointSMC,
    Model,
    ModelError,
    Places,
    Reading,
    State,
    Tracker,
    Unseen,
    real,
    simulate,
)
from tests.support.toys import Direct

pytestmark = pytest.mark.filterwarnings("error::inference.ApproximationWarning")
LENGTH, NOISE = 30.0, 0.1


class Corridor(Model):
    def start(self, midway):
        where = Gaussian(real([15.0, 0.0]), 15.0) if midway else Gaussian(real([0.0, 0.0]), 2.0)
        speed = pyro.sample("speed", dist.Normal(real(1.0), 0.15))
        return State(place=pyro.sample("place", where), speed=speed)

    def step(self, state, dt):
        stays = pyro.sample("leaves", Chance((state.place[..., 0] > LENGTH).double())) == 0
        ahead = state.place + dt * state.speed.unsqueeze(-1) * real([1.0, 0.0])
        place = pyro.sample("place", Gaussian(ahead, 0.1 * dt**0.5))
        return state.replace(place=place, present=state.present & stays)


def between(low, high):
    return lambda places: (low <= places[..., 0]) & (places[..., 0] < high)


def zones(**spans):
    tests = [between(*span) for span in spans.values()]
    return Places([*spans], lambda state: torch.stack([t(state.place) for t in tests], -1))


class Tally(CountingSensor):
    def __init__(self, channels, census=None):
        self.channels, self.census = channels, census

    def distribution(self, state):
        return dist.Normal(self.census(state).double(), 0.3)


def cameras(offset_spread=0.0, **spans):
    sensors = {name: Direct(NOISE) for name in spans}
    for name, span in spans.items():
        sensors[name].field_of_view, sensors[name].offset_spread = between(*span), offset_spread
    return sensors


@pytest.fixture(scope="module")
def truth():
    """About one agent in two steps, in bursts."""
    entries = np.sort(np.random.default_rng(0).integers(0, 12, 45)) * 7
    return simulate(Corridor(), Direct(), 45, 90, entry_steps=entries.tolist(), seed=0).truth


def read(state, sensors, error=lambda name, count: 0.0, silent=()):
    """Each camera has ids of its own."""
    parts, random = [], np.random.default_rng(int(state.time))
    for name, sensor in sensors.items():
        if sensor.channels is None and name not in silent:
            who = (state.present[0] & sensor.field_of_view(state.place[0])).nonzero().flatten()
            rows = state.place[0, who] + real(random.normal(0, NOISE, (len(who), 2)))
            ids = [f"{name}{agent}" for agent in who.tolist()]
            parts.append(Reading(state.time, ids, rows + error(name, who), source=name))
    return parts


def misses(truth, sensors, places, more=lambda state: [], after=30, **options):
    """The error at the first place, whether its 90% interval holds, and the estimates."""
    tracker = Tracker(Corridor(), sensors, unseen=Unseen(places=places, **options))
    estimates = [tracker.update(Reading.together(read(s, sensors) + more(s))) for s in truth]
    true = np.array([int(places(state)[0, 0]) for state in truth])[after:]
    laws = [each.numbers.chances()[0].cumsum() for each in estimates[after:]]
    low, high = np.transpose([law.searchsorted([0.05, 0.95]) for law in laws])
    means = np.array([each.numbers.mean[0] for each in estimates[after:]])
    return np.abs(means - true).mean(), ((low <= true) & (true <= high)).mean(), estimates


def test_agents_are_counted_in_the_blind_part_and_keep_their_ids_beyond_it(truth):
    sensors = cameras(west=(-20, 10), east=(20, 40))
    error, held, estimates = misses(truth, sensors, zones(middle=(10, 20)))
    assert error < 0.3 and held > 0.9  # it holds about 5
    names = {own: name for each in estimates for (_, own), name in each.fused.links.items()}
    both = [agent for agent in range(45) if f"east{agent}" in names]
    assert len(both) > 25
    assert np.mean([names[f"east{agent}"] == names[f"west{agent}"] for agent in both]) > 0.85


def test_a_door_and_a_zone_count_each_tell_of_those_whom_no_camera_has_seen(truth):
    sensors, hall = cameras(east=(20, 40)), zones(hall=(-20, 20))
    came = np.diff([0, *torch.cat([s.present for s in truth]).cummax(0).values.sum(1)])

    def door(state):
        return [Reading(state.time, ["in"], real([came[int(state.time)]]), source="door")]

    def zone(state):
        return [Reading(state.time, ["hall"], hall(state)[0].double(), source="zone")]

    alone = misses(truth, sensors, hall)
    doors = {"doors": {"in": (None, True)}}
    by_door = misses(truth, sensors | {"door": Tally(["in"])}, hall, door, **doors)
    by_zone = misses(truth, sensors | {"zone": Tally(["hall"], hall)}, hall, zone)
    assert max(by_door[0], by_zone[0]) < alone[0] / 3
    assert min(by_door[1], by_zone[1]) > 0.85 and alone[1] > 0.75


@pytest.mark.parametrize(("stay", "inside"), [(None, 32), (20, 32), (60, 60)])
def test_the_unseen_stay_as_long_as_agents_are_known_to(stay, inside):
    """One comes in at each step, and the model's walk takes about 32."""
    sensors = cameras(far=(90, 99)) | {"door": Tally(["in"])}
    unseen = Unseen(32, 1.0, doors={"in": (None, True)}, stay=stay)
    tracker = Tracker(Corridor(), sensors, unseen=unseen)
    for time in range(0, 120, 2):
        estimate = tracker.update(Reading(time, ["in"], real([2]), source="door"))
    assert estimate.numbers.mean[0] == pytest.approx(inside, rel=0.1)


def test_a_silent_camera_has_gone_blind_and_its_agents_have_not_left(truth):
    sensors, east = cameras(west=(-20, 12), east=(12, 40)), zones(east=(12, 30))
    tracker, found = Tracker(Corridor(), sensors, unseen=Unseen(places=east)), []
    for state in truth:
        parts = read(state, sensors, silent=["east"] * (45 <= state.time < 70))
        found.append(tracker.update(Reading.together(parts)))
    silent = [each.time for each in found if each.fused.sources["east"].silent]
    assert silent == [*range(47, 70)]
    true = [int(east(state)[0, 0]) for state in truth[45:]]
    assert [each.numbers.mean[0] for each in found[45:]] == pytest.approx(true, abs=2)
    variances = np.array([each.numbers.variance[0] for each in found])
    assert variances[55:70].mean() > 3 * variances[75:].mean()


def test_offsets_and_errors_that_lean_and_linger_are_learned_from_the_overlap(truth):
    sensors, shift = cameras(0.3, west=(-20, 25), east=(5, 40)), real([0.5, -0.3])
    leans = real(np.random.default_rng(1).normal(0, 0.3, (45, 1))) * real([1.0, 0.0])
    tracker = Tracker(Corridor(), sensors)
    for state in truth:
        parts = read(state, sensors, lambda name, who: (shift + leans[who]) * (name == "east"))
        health = tracker.update(Reading.together(parts)).fused.sources
    apart = np.subtract(health["east"].offset, health["west"].offset)
    assert apart == pytest.approx(shift + leans.mean(0), abs=0.08)
    errors, widening = tracker._fusion._cameras.faults.errors
    assert errors.sum(0).diagonal() == pytest.approx(
        [0.02 + float(leans[:, 0].var()), 0.02], rel=0.35
    )
    assert (widening > 3).all()
    assert len(tracker.latest.ids) == pytest.approx(int(truth[-1].present.sum()), abs=1)


def test_cameras_that_never_share_anyone_are_said_to_disagree(truth):
    sensors = cameras(0.3, west=(-20, 40), east=(-20, 40))
    tracker = Tracker(Corridor(), sensors)
    with pytest.warns(ApproximationWarning, match="sources disagree: .* counted twice"):
        for state in truth[:40]:
            parts = read(state, sensors, lambda name, _: real([0.0, 30.0]) * (name == "east"))
            tracker.update(Reading.together(parts))


@pytest.mark.parametrize(("lag", "said"), [(3, "ahead"), (-9, "behind")])
def test_a_camera_whose_clock_is_off_is_named_with_its_lag(truth, lag, said):
    sensors = cameras(0.3, one=(-20, 15), two=(-20, 15), odd=(5, 20))
    tracker = Tracker(Corridor(), sensors)
    with pytest.warns(ApproximationWarning):
        for time in range(10, 55):
            odd = read(truth[time - lag], sensors, silent=["one", "two"])[0]
            parts = read(truth[time], sensors, silent=["odd"])
            last = tracker.update(Reading.together([*parts, replace(odd, time=time)]))
            if time == 50:
                snapshot, tracker = tracker.snapshot(), Tracker(Corridor(), sensors)
                tracker.restore(snapshot)
    [found] = [each for each in tracker.approximations if each.cause == "clock"]
    [seconds] = re.findall(rf"clock seems about (\S+) s {said}", found.message)
    assert found.site == "odd" and float(seconds) == pytest.approx(abs(lag), abs=0.25)
    assert last.fused.sources["odd"].disagrees


def test_an_offset_along_a_one_way_flow_is_not_taken_for_a_clock(truth):
    sensors = cameras(0.3, west=(-20, 20), east=(5, 40))
    tracker = Tracker(Corridor(), sensors)
    for state in truth[:40]:
        parts = read(state, sensors, lambda name, _: real([0.8, 0.0]) * (name == "east"))
        tracker.update(Reading.together(parts))


def test_a_source_that_swaps_two_ids_does_not_swap_the_agents():
    sensors = cameras(west=(-20, 40), east=(-20, 40))
    tracker = Tracker(Corridor(), sensors)
    for time in range(12):
        rows = real([[time, -2.0], [time, 2.0]])
        east = Reading(time, "ab" if time < 6 else "ba", rows, source="east")
        last = tracker.update(Reading(time, "pq", rows, east, source="west"))
    links = last.fused.links
    assert len(last.ids) == 2 and links["east", "b"] == links["west", "p"] == "1"
    assert last.cloud.mean("place")[:, 1] == pytest.approx([-2, 2], abs=0.1)


def test_detections_are_one_more_source(truth):
    sensors = cameras(west=(-20, 20), east=(12, 40))
    tracker, errors = Tracker(Corridor(), sensors), []
    for state in truth[:60]:
        west, east = read(state, sensors)
        found = tracker.update(Reading(state.time, (), east.values, west, source="east"))
        errors.append(found.numbers.mean[0] - int(state.present.sum()))
    assert np.abs(errors[30:]).mean() < 1
    assert len({name for (source, _), name in found.fused.links.items() if source == "east"}) > 5


def test_a_snapshot_goes_on_exactly(truth):
    sensors = cameras(0.3, west=(-20, 10), east=(8, 15))
    readings = [Reading.together(read(state, sensors)) for state in truth[:30]]
    one, other = Tracker(Corridor(), sensors), Tracker(Corridor(), sensors)
    for reading in readings[:20]:
        one.update(reading)
    snapshot = one.snapshot()
    last = [one.update(reading) for reading in readings[20:]][-1]
    other.restore(snapshot)
    again = [other.update(reading) for reading in readings[20:]][-1]
    assert again.ids == last.ids and (again.numbers.mean == last.numbers.mean).all()
    assert set(other.to_datatree()["posterior"]) >= {"people", "place", "speed"}


ROW = torch.zeros(1, 2)


@pytest.mark.parametrize(
    ("readings", "cause"),
    [
        ([Reading(0, "a", ROW, source="north")], "source 'north'; use one of west, east"),
        ([Reading(0, "a", ROW)], "source None"),
        ([Reading(0, "a", ROW, source="west")] * 2, "times must increase"),
        ([Reading(1, "a", ROW, source="west"), Reading(0, "a", ROW, source="east")], "increase"),
    ],
)
def test_a_reading_needs_a_source_of_the_tracker_and_a_new_time_for_it(readings, cause):
    tracker = Tracker(Corridor(), {"west": Direct(), "east": Direct()})
    with pytest.raises(ValueError, match=cause):
        [tracker.update(reading) for reading in readings]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": JointSMC()}, "need a local filter"),
        ({"method": Balance({})}, "one source of counts and one of named"),
        ({"agents": 3}, "need one source"),
    ],
)
def test_what_several_sources_cannot_do_is_refused(options, cause):
    with pytest.raises((ValueError, ModelError), match=cause):
        Tracker(Corridor(), {"west": Direct(), "east": Direct()}, **options)


def unruly(truth, sensors, seed):
    """Frames that fail to come, rows that are dropped or wild, and ids that change."""
    random = np.random.default_rng(seed)
    for state in truth:
        parts = [each for each in read(state, sensors) if random.random() > 0.2]
        for number, part in enumerate(parts):
            kept = random.random(len(part.ids)) > 0.2
            wild = real(
                random.normal(0, 4, (len(kept), 2)) * (random.random((len(kept), 1)) < 0.05)
            )
            ids = random.permutation(part.ids) if random.random() < 0.1 else np.array(part.ids)
            ids = [f"{own}-{int(state.time // 9)}" for own in ids[kept]]
            parts[number] = Reading(part.time, ids, (part.values + wild)[kept], source=part.source)
        yield from parts if seed % 2 or not parts else [Reading.together(parts)]


@pytest.mark.filterwarnings("ignore::inference.ApproximationWarning")
@pytest.mark.parametrize("seed", range(4))
def test_unruly_sources_never_give_an_id_twice_or_lose_the_count(truth, seed):
    sensors = cameras(0.3, west=(-20, 10), middle=(6, 16), east=(20, 40))
    tracker, errors = Tracker(Corridor(), sensors, seed=seed), []
    for reading in unruly(truth[:60], sensors, seed):
        found = tracker.update(reading)
        assert len(set(found.ids)) == len(found.ids) == found.cloud.state.shape[1]
        assert set(found.fused.links.values()) <= set(found.ids)
        errors.append(found.numbers.mean[0] - int(truth[int(found.time)].present.sum()))
    assert np.abs(errors[len(errors) // 2 :]).mean() < 3  # of about 17
