"""Forecasts of minutes and of days, and timetables, through the commands."""

import io
import math
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

from experiments.benchmarks.minutes_ahead import Terminus, regular_trains
from inference import Model, Paths, State, real
from inference.arrivals import cycles
from ppl_abm import InputError, InputWarning, ReadOptions, simulate, track, what_if
from ppl_abm.commands.what_if import page
from tests.support.paths import ROOT
from tests.support.shortcuts import tables_only
from tests.support.stayers import HAZARD, SCENE, Stayers, standing

pytestmark = [tables_only, pytest.mark.filterwarnings("ignore:.*(the median speed|no counts)")]
SITES = ROOT / "tests/support/sites"
STAYERS = {"scene": SCENE, "model": Stayers}


def test_regular_trains_are_forecast_and_announced(tmp_path):
    errors, (overloads, announced, _, false) = regular_trains(SITES, tmp_path)
    assert (errors["error"] < 10).all() and errors["held"].between(0.85, 0.97).all()
    assert announced >= 0.8 * overloads == 0.8 * 18 and false <= 1


def test_uneven_trains_are_forecast_nearly_as_well_as_by_one_who_knows(tmp_path):
    errors, told = Terminus(seed=0, hours=4).scores(tmp_path)
    assert (errors["error"] < 1.3 * errors["knowing"]).all()
    assert set(told.query("train == 'punctual'")["said"]) == {"arrived"}
    assert all("cancelled" in said for said in told.query("train == 'cancelled'")["said"])


def trains_of(people, period, end):
    """Each brings its people within 10 s, with stays spread evenly over their law."""
    entries = np.add.outer(np.arange(20, end, period), np.linspace(0, 10, people)).ravel()
    stays = -np.log((0.5 + np.arange(len(entries)) * 0.618034) % 1) / HAZARD
    return entries, stays


def error_of_a_cycle(kind, folder):
    entries, stays = trains_of(30, 100, 700)
    inside = lambda time: ((entries <= time) & (time < entries + stays)).sum()  # noqa: E731
    if kind == "tracks":
        readings = standing([*entries, 0], [*stays, 999], 500).query("time % 4 == 0")
    else:
        rows = [(t, "west", inside(t) + 1) for t in range(0, 500, 4)]
        readings = pd.DataFrame(rows, columns=["time", "sensor", "count"])
        readings = pd.concat([readings, readings.assign(sensor="east", count=0)]).sort_values(
            "time"
        )
    settings = {"arrival_rate": 0.3, "particles": 1024} if kind == "counts" else {}
    scene = SCENE.model_validate(SCENE.model_dump() | {"counters": {"detection": 1}})
    run = track(readings, folder, scene=scene, model=Stayers, forecast=[140], settings=settings)
    rows = run.occupancy_forecasts().query("place == 'west' and time >= 400")
    return np.abs(rows["mean"] - [inside(time + 140) + 1 for time in rows["time"]]).mean()


@pytest.mark.parametrize("kind", ["tracks", "counts"])
def test_a_cycle_is_learned_from_any_readings(kind, tmp_path, monkeypatch):
    assert error_of_a_cycle(kind, tmp_path / "found") < 3
    monkeypatch.setattr(cycles, "SURE", math.inf)
    assert error_of_a_cycle(kind, tmp_path / "blind") > 4.5


def test_a_far_horizon_steps_nobody_and_still_has_its_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(Paths, "advance", None)
    readings = standing([0] * 100, [9] * 100, 2)
    run = track(readings, tmp_path, **STAYERS, forecast=[20, 86_400], paths=10, method="ukf")
    floor = run.occupancy_forecasts().query("place == 'floor' and time == 0")["mean"]
    assert floor.tolist() == pytest.approx([100 * math.exp(-20 * HAZARD), 0], abs=3)
    assert len(run.forecasts()) == 400 and (run.forecasts()["sd_x"] > 10).all()


def test_stays_that_the_model_has_wrong_are_learned(tmp_path):
    """Each stays for 60 s, and not for 20, so 30 are inside."""
    readings = standing(np.arange(-60, 600, 2), [60] * 330, 600).query("time % 6 == 0")
    run = track(readings, tmp_path, **STAYERS, forecast=[300], method="ukf")
    last = run.occupancy_forecasts().set_index("place").iloc[-3:]["mean"]
    assert last.to_dict() == pytest.approx({"floor": 30, "west": 30, "east": 0}, abs=4.5)


def doors(times):
    return pd.DataFrame({"time": times, "gate": "w", "in": 1, "out": 1})


def with_timetable(text, readings, folder, **options):
    (path := folder / "trains.csv").write_text(text)
    given = {"forecast": [600], "particles": 64, "overwrite": True} | options
    return track(readings, folder / "run", **STAYERS, timetable=path, **given)


def coming(run):
    rows = run.arrival_forecasts().query("gate == 'e'")
    return rows["mean"].iloc[-1]


SECONDS = doors(np.arange(0, 100, 10))
DATED = doors([f"2025-07-01 08:00:{second}0" for second in range(6)])
BERLIN = {"read": ReadOptions(time_zone="Europe/Berlin")}


@pytest.mark.parametrize(
    ("text", "readings", "options"),
    [
        ("time,gate,people\n300,e,200\n", SECONDS, {}),
        ("Trains\nGate; Time; Count\ne; 300,0; 150\ne; 300; 50\n", SECONDS, {}),
        ("time,gate,people\n2025-07-01 08:05,e,200\n", DATED, {}),
        ("date,time,gate,people\n2025-07-01,08:05,e,200\n", DATED, {}),
        ("time,gate,people\n08:05,e,200\n09:05,e,\n", DATED, {}),
        ("time,gate,people\n08:05,e,200\n", DATED, BERLIN),
        ("time,gate,people\n2025-07-01T06:05:00Z,e,200\n", DATED, BERLIN),
    ],
)
def test_a_timetable_is_read_on_the_readings_clock(text, readings, options, tmp_path):
    run = with_timetable(text, readings, tmp_path, **options)
    assert 150 < coming(run) < 200  # it may be cancelled, or late
    copy = (run.folder / "run-timetable.csv").read_text()
    assert coming(with_timetable(copy, readings, tmp_path, **options)) == coming(run)


@pytest.mark.parametrize(
    ("text", "readings", "cause"),
    [
        ("time,gate\n30,e\n60,north\n", SECONDS, "line 3: 'north' is no entrance; .* w, e"),
        ("time,gate\n2025-07-01 08:05,e\n", SECONDS, "line 2: this is a clock time"),
        ("time,gate\n300,e\n", DATED, "line 2: this time is a plain number"),
        (
            "time,gate\n2024-07-01 08:05,e\n",
            DATED,
            "line 2: this time is not on the readings' clock",
        ),
        (
            "time,gate\n30,e\n1751357100,e\n",
            SECONDS,
            "line 3: this time is not on the readings' clock",
        ),
        ("time,gate\n2025-07-01T08:05Z,e\n", DATED, "line 2: this time states a zone.*--time-zone"),
        ("time,gate\n30,e\nsoon,e\n", SECONDS, "line 3: time is 'soon'"),
        ("time,gate\n30,e\n,e\n", SECONDS, "line 3: has no time"),
        ("time,gate,people\n30,e,-5\n", SECONDS, "line 2: people is -5"),
        ("time,people\n30,5\n", SECONDS, "line 1: missing column 'gate'"),
    ],
)
def test_a_bad_timetable_is_refused_with_its_line(text, readings, cause, tmp_path):
    with pytest.raises(InputError, match=f"trains.csv, {cause}"):
        with_timetable(text, readings, tmp_path)
    assert not list((tmp_path / "run").glob("*.csv"))


class Rewriting(io.RawIOBase):
    """A feed that changes the timetable before some of its lines."""

    def __init__(self, path, changes):
        self.lines = iter(enumerate(SECONDS.to_csv(index=False).encode().splitlines(True)))
        self.path, self.changes = path, changes

    def read(self, _):
        number, line = next(self.lines, (-1, b""))
        if number in self.changes:
            self.path.write_text(self.changes[number])
        return line


def test_a_live_run_follows_its_timetable_and_keeps_the_last_good_one(tmp_path):
    changes = {5: "time,gate,people\n300,e,1000\n", 8: "time,gate,people\n300,nowhere,10\n"}
    with pytest.warns(InputWarning, match="line 2: 'nowhere' .* keeps the last good") as caught:
        feed = Rewriting(tmp_path / "trains.csv", changes)
        run = with_timetable("time,gate,people\n300,e,100\n", feed, tmp_path)
    means = run.arrival_forecasts().query("gate == 'e'")["mean"]
    assert means.iloc[0] < 110 and means.iloc[-1] > 750
    assert sum("timetable" in str(each.message) for each in caught) == 1
    assert "1000" in (run.folder / "run-timetable.csv").read_text()


def test_a_timetable_whose_events_never_come_is_doubted(tmp_path):
    text = "time,gate,people\n" + "".join(f"{600 * n},w,100\n" for n in range(1, 9))
    with pytest.warns(InputWarning, match="5 of the timetable's events have brought nobody"):
        with_timetable(text, doors(np.arange(0, 6000, 60)), tmp_path, forecast=[])


def test_a_run_with_a_timetable_resumes_to_the_same_rows(tmp_path):
    readings = doors(np.arange(0, 600, 20))
    readings.loc[[11, 12], "in"] = 60
    text = "time,gate\n200,w\n700,w\n"
    whole = with_timetable(text, readings, tmp_path)
    tables = whole.occupancy_forecasts(), whole.events()
    with_timetable(text, readings[:12], tmp_path)
    run = with_timetable(text, readings, tmp_path, resume=True, overwrite=False)
    assert run.occupancy_forecasts().equals(tables[0]) and run.events().equals(tables[1])
    assert tables[1][["due", "state"]].values.tolist() == [[200, "arrived"]]
    with pytest.raises(InputError, match="another timetable"):
        track(readings, run.folder, **STAYERS, forecast=[600], particles=64, resume=True)


def test_what_if_has_the_runs_timetable_or_another(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render", lambda *_: "")
    run = with_timetable(
        "time,gate,people\n30,e,40\n", standing([0], [9], 5), tmp_path, forecast=[]
    )
    (other := tmp_path / "more.csv").write_text("time,gate,people\n30,e,120\n")

    def left(**options):
        found = what_if(run, tmp_path / "out", 600, model=Stayers, draws=20, **options).summary
        return found.query("measure == 'left' and place == 'e'")["median"].tolist()

    assert left(at=2) == pytest.approx([40, 40], rel=0.25)
    assert left(timetable=other) == pytest.approx([40, 120], rel=0.25)
    assert left(timetable=other, surge=2) == pytest.approx([120, 240], rel=0.25)


def test_a_simulation_has_the_people_of_its_timetable(tmp_path):
    (path := tmp_path / "trains.csv").write_text("time,gate,people\n20,metro,25\n")
    scene = simulate("concourse", agents=1, steps=0).scene
    scene = scene.model_copy(update={"parameters": {"arrival_rate": 1e-4}})
    agents = simulate("concourse", scene=scene, timetable=path, steps=200).agents
    assert agents["entry"].tolist() == ["metro"] * 25
    assert agents["entry_time"].between(20, 145).all()


class Opening(Model):
    """Nobody comes before 60 s, and then about two a second, by each gate."""

    def start(self, midway):
        level = pyro.sample("level", dist.LogNormal(real(math.log(2)), real(0.01)))
        return State(level=level, rate=0 * level)

    def step(self, state, dt):
        return state.replace(rate=state.level * (state.time + dt > 60))


class Shoppers(Stayers):
    def arrival_model(self):
        return Opening()


def test_a_users_program_replaces_the_model_of_arrivals(tmp_path):
    run = track(standing([0], [9], 9), tmp_path, scene=SCENE, model=Shoppers, forecast=[10, 400])
    floor = run.occupancy_forecasts().query("place == 'floor' and time == 8")["mean"]
    assert floor.tolist() == pytest.approx([0.6, 4 / HAZARD], rel=0.1)
    times = simulate(Shoppers, scene=SCENE, steps=110).agents["entry_time"]
    assert times.min() >= 60 and len(times) == pytest.approx(204, abs=4 * 204**0.5)


def test_a_day_ahead_follows_the_sites_clock_through_its_change(tmp_path):
    """The rush is from 08:00 to 09:00 by the clock, which goes forward on the last night."""
    hours = [datetime(2025, 3, 26) + timedelta(hours=n) for n in range(24 * 4 + 8)]
    hours.remove(datetime(2025, 3, 30, 2))
    readings = doors([f"{hour:%Y-%m-%d %H:%M}" for hour in hours])
    readings["in"] = readings["out"] = [300 if hour.hour == 9 else 2 for hour in hours]
    run = track(readings, tmp_path, **STAYERS, **BERLIN, forecast=[3600, 7200], particles=64)
    by_eight, by_nine = run.arrival_forecasts().query("gate == 'floor'")["mean"].iloc[-2:]
    assert by_eight < 10 and by_nine == pytest.approx(300 / 0.9, rel=0.25)
