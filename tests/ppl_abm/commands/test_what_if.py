"""`what-if`: against a crowd whose law is known, and then on the shipped models."""

import html
import itertools
import math
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform

from experiments.benchmarks.what_if import room
from inference import Chance, ModelError, carried, real
from ppl_abm import InputError, InputWarning, read_scene, simulate, track, what_if, write_scene
from ppl_abm.commands.what_if import belief, page
from ppl_abm.commands.what_if.comparison import Question, answer
from ppl_abm.commands.what_if.differences import paired
from ppl_abm.commands.what_if.measures import Measures
from ppl_abm.estimation.follower import Follower
from ppl_abm.models.concourse.model import DOORWAY_ROOM
from ppl_abm.report.checks.findings import Check
from ppl_abm.runs.folder import OpenRun
from ppl_abm.scene.schema import FloorPlan, PosteriorDraws, rectangle
from tests.support.shortcuts import tables_only
from tests.support.stayers import HAZARD, SCENE, Stayers, standing

pytestmark = [tables_only, pytest.mark.filterwarnings("ignore:.*the median speed")]
VARIANT = """
from ppl_abm.models import Concourse

class Rooted(Concourse):
    def leaves(self, state, to_gate, dt):
        return super().leaves(state, to_gate + 99, dt)
"""


@pytest.fixture(scope="module")
def stayers(tmp_path_factory):
    """Forty are there from the start, and two more come each second. Nobody has left yet."""
    entries = [0] * 40 + [*np.arange(1, 41) / 2]
    readings = standing(entries, [99] * 80, 21)
    return track(readings, tmp_path_factory.mktemp("run"), scene=SCENE, model=Stayers, method="ukf")


@pytest.fixture
def ask(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render", lambda *_: "")  # the pictures are slow

    def asked(run, seconds, **options):
        found = what_if(run, tmp_path / "out", seconds, **{"draws": 32, **options})
        summary = found.summary.set_index(["scenario", "measure", "place"]).sort_index()
        return found.occupancy.set_index(["scenario", "place", "time"]).sort_index(), summary

    return asked


def test_the_time_to_clear_has_its_exact_law(stayers, ask):
    _, summary = ask(stayers, 200, at=0, arrivals=0, model=Stayers, draws=1000)
    gone = -np.expm1(-HAZARD * np.arange(201))
    for measure, allowed in (("time_to_clear", 2), ("time_to_empty", 0)):
        reached = stats.binom.cdf(allowed, 40, 1 - gone)
        times = summary.loc["baseline", measure, "floor"].astype(int)
        for level, time in zip((0.5, 0.05, 0.95), times, strict=True):
            error = 4 * math.sqrt(level * (1 - level) / 1000)
            assert reached[time - 1] - error < level < reached[time] + error


def test_arrivals_come_at_the_learned_rate_and_a_surge_multiplies_only_them(stayers, ask):
    occupancy, _ = ask(stayers, 10, surge=3, model=Stayers, draws=1000)
    kept = math.exp(-HAZARD)
    came = 2 * (1 - kept**10) / (1 - kept)
    for scenario, factor in (("baseline", 1), ("changed", 3)):
        mean = occupancy.loc[(scenario, "floor", 30), "mean"]
        assert mean == pytest.approx(80 * kept**10 + factor * came, abs=0.6 * factor)


def test_the_scenarios_share_their_random_numbers(hall, hall_run, ask):
    occupancy, summary = ask(hall_run, 4, at=12, scene=hall / "scene.toml")
    assert occupancy.loc["baseline"].equals(occupancy.loc["changed"])
    assert summary.loc["baseline"].equals(summary.loc["changed"])
    other, _ = ask(hall_run, 4, at=12, seed=1)
    assert not other.loc["baseline"].equals(occupancy.loc["baseline"])


def test_a_surge_changes_nothing_for_those_whom_it_does_not_meet(stayers, ask):
    _, summary = ask(stayers, 90, at=10, surge=2, model=Stayers)
    clearing = summary.xs("time_to_clear", level="measure")
    assert clearing.loc["baseline"].equals(clearing.loc["changed"])
    assert clearing["median"].notna().all()


@pytest.mark.parametrize("method", ["ukf", "smc"])
def test_those_bound_for_a_closed_gate_leave_by_another(method, hall, ask, tmp_path):
    early = pd.read_csv(hall / "observations.csv").query("time < 14")
    run = track(early, tmp_path / "run", scene=hall / "scene.toml", method=method)
    occupancy, summary = ask(run, 100, close=["platform-1"], arrivals=0)
    left = summary.xs("left", level="measure")
    assert left.loc[("baseline", "platform-1"), "median"] >= 2
    assert left.loc[("changed", "platform-1"), "high"] == 0
    floor = occupancy.loc["changed", "floor"]["mean"]
    assert floor.iloc[-1] < 0.1 * floor.iloc[0]


def test_nobody_comes_in_by_a_closed_gate(stayers, ask):
    class Leavers(Stayers):
        def start(self, midway):
            return super().start(midway).replace(exit=pyro.sample("exit", Chance(0.5)))

    with pytest.warns(InputWarning, match="made with Stayers"):
        occupancy, _ = ask(stayers, 5, close="w", model=Leavers, draws=200)
    end = occupancy.xs(25, level="time")["mean"]
    assert end["changed", "floor"] == pytest.approx(end["baseline", "floor"], abs=0.8)
    assert end["changed", "west"] == pytest.approx(80 * math.exp(-5 * HAZARD), abs=1)


def test_a_model_with_no_rule_for_choosing_again_takes_the_nearest_exit(ask, tmp_path):
    simulate("station", tmp_path, agents=6, steps=30)
    files = {"scene": tmp_path / "scene.toml", "known": tmp_path / "agents.csv"}
    run = track(tmp_path / "observations.csv", tmp_path / "run", particles=16, **files)
    left = ask(run, 400, close=["3"], arrivals=0, draws=20)[1].xs("left", level="measure")["median"]
    assert left["baseline", "3"] > 0
    assert (left["changed", "3"], left["changed", "4"]) == (0, left["baseline"].sum())


def test_the_belief_is_the_runs_own_and_knows_no_later_reading(hall, hall_run, ask, tmp_path):
    early = pd.read_csv(hall / "observations.csv").query("time <= 12")
    short = track(early, tmp_path / "short", scene=hall / "scene.toml", chains=2)
    rebuilt = belief.StoredRun(hall_run.folder).belief(12.3, None, None, None, False).estimate
    recorded = hall_run.estimates().query("time == 12")
    assert np.allclose(rebuilt.cloud.mean("position"), recorded[["x", "y"]], atol=1e-5)
    from_checkpoint = ask(short, 4)[0]
    assert ask(hall_run, 4, at=12)[0].equals(from_checkpoint)
    (short.folder / "run.json").unlink()  # as while it is still going
    assert ask(short.folder, 4)[0].equals(from_checkpoint)


@pytest.mark.parametrize("columns", [["time", "id", "x", "y"], ["time", "x", "y"]])
def test_it_needs_no_scene_and_no_ids(columns, hall, ask, tmp_path):
    early = pd.read_csv(hall / "observations.csv").query("time < 8")[columns]
    run = track(early, tmp_path / "run", noise=0.5)
    floor = ask(run, 8, at=6.1, surge=4, draws=200)[0].xs("floor", level="place")["mean"]
    stayed = ask(run, 8, at=6.1, arrivals=0, draws=200)[0]["mean"]["baseline", "floor", 14.1]
    now = run.occupancy().set_index("time")["mean"]
    assert floor["baseline", 6.1] == pytest.approx(now[5.6], abs=1.5)
    usual, surging = floor["baseline", 14.1] - stayed, floor["changed", 14.1] - stayed
    assert usual > 3 and surging > 1.5 * usual  # not 4, since some find no room to come in


def test_calibrated_draws_widen_the_answer_and_a_value_set_by_hand_is_kept(hall, ask, tmp_path):
    scene = read_scene(hall / "scene.toml")
    early = pd.read_csv(hall / "observations.csv").query("time < 14")

    def scene_with(rate, draws):
        parameters = scene.parameters | {"vanishing_rate": rate}
        drawn = draws and PosteriorDraws({"vanishing_rate": np.array(draws * 10)})
        return scene.model_copy(update={"parameters": parameters, "draws": drawn or None})

    draws = [1e-6, 0.2, 5.0]
    run = track(early, tmp_path / "run", scene=scene_with(0.2, draws))
    occupancy, _ = ask(run, 1.6, arrivals=0, scene=scene_with(0.21, draws), draws=60)
    floor = occupancy.xs("floor", level="place").groupby("scenario")
    first, last = floor.first(), floor.last()
    assert last.loc["baseline", "low"] == 0
    assert last.loc["baseline", "high"] >= first.loc["baseline", "low"] - 1
    assert last.loc["changed", "low"] > 0


def test_a_run_that_learns_passes_on_its_doubt(hall, tmp_path):
    early = pd.read_csv(hall / "observations.csv").head(6)
    options = {"scene": hall / "scene.toml", "settings": {"values": 16}}
    run = track(early, tmp_path, learn=["speed_median"], **options)
    believed = belief.StoredRun(run.folder).belief(None, None, None, None, False)
    found = answer(believed, Question(2, ["metro"], scene=run.scene(), draws=20))
    assert set(found.doubted) == {"speed_median", "time_gap", "gate_capacity"}
    for measures in found.measures.values():
        assert carried(measures.world.state)["speed_median"].std() > 0.05


@pytest.fixture(scope="module")
def full_room(tmp_path_factory):
    spots = [(11.5 - 0.6 * (n // 14), 1.1 + 0.6 * (n % 14)) for n in range(70)]
    readings = pd.DataFrame(spots, columns=["x", "y"]).assign(time=0, id=range(70))
    return track(readings, tmp_path_factory.mktemp("room"), scene=room("south", "north"))


def test_one_door_lets_out_fewer_than_two(full_room, ask):
    occupancy, _ = ask(full_room, 16, close="north", arrivals=0, draws=20)
    floor = occupancy.xs("floor", level="place")["mean"]
    assert 1.4 < (70 - floor["changed", 16]) / 16 < 2.3  # a second, through a door of 1 m
    assert floor["baseline", 16] < floor["changed", 16] - 10


def test_a_surge_waits_for_room_and_the_peak_density_is_that_of_the_draws(
    full_room, ask, monkeypatch
):
    steps, step = defaultdict(list), Measures.step

    def watched(measures, seconds, stepped, joined):
        steps[measures].append((stepped.present, joined))
        step(measures, seconds, stepped, joined)

    monkeypatch.setattr(Measures, "step", watched)
    occupancy, summary = ask(full_room, 4, surge=100, draws=20)
    assert 90 < occupancy.loc[("changed", "floor", 4), "mean"] < 270  # 400 have come to the door

    _, surged = steps.values()
    room_found, most_near = [], np.zeros(20)
    for (stayed, state), draw in itertools.product(surged, range(20)):
        slots = state.present[draw].nonzero().flatten().numpy()
        apart = squareform(pdist(state.position[draw, slots]))
        most_near[draw] = max(most_near[draw], (apart <= 1).sum(1).max())
        np.fill_diagonal(apart, np.inf)
        new = ~np.isin(slots, np.flatnonzero(stayed[draw]))
        room_found += apart[new].min(1).tolist()
    # Nobody is let in with less room than the model asks for, and nobody is made to wait for more.
    assert DOORWAY_ROOM < min(room_found) < DOORWAY_ROOM + 0.005
    densities = np.quantile(most_near / np.pi, [0.5, 0.05, 0.95], method="inverted_cdf")
    peak = summary.loc["changed", "peak_density", "floor"]
    assert peak.tolist() == pytest.approx(densities.tolist(), abs=1e-3)
    # Real people reach 8.3 at a narrow door. Only bodies that overlap could pass 10.
    assert peak["high"] < 10


def test_a_variant_is_found_again_and_an_uncleared_floor_gets_no_time(
    hall, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(VARIANT)
    early = pd.read_csv(hall / "observations.csv").query("time < 8")
    track(early, "run", scene=hall / "scene.toml", model="mine.py:Rooted")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    question = ["what-if", "run", "--out", "out", "--seconds", 60, "--draws", 20, "--arrivals", 0]
    done = command(*question, "--close", "metro")
    assert done.status == 0
    assert "has not cleared within 60 s" in done.out
    assert "has not cleared within 60 s" in Path("out/report.html").read_text()
    summary = Path("out/summary.csv").read_text().splitlines()
    assert summary[:2] == [
        "scenario,measure,place,median,low,high",
        "baseline,time_to_clear,floor,,,",
    ]
    assert Path("out/occupancy.csv").read_text().startswith("scenario,time,place,mean,low,high\n")
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before
    shutil.move("mine.py", "moved.py")
    assert "--model FILE.py:Rooted" in command(*question).err
    monkeypatch.setattr(page, "render", lambda *_: "")
    assert command(*question, "--model", "moved.py:Rooted", "--seconds", 1).status == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--close", "stret"], "no gate 'stret'; did you mean 'street'?"),
        (["--at", 9999], "outside the run"),
        (["--at", -1], "outside the run"),
        (["--at", "nan"], "outside the run"),
        (["--at", "08:30"], "the run has no clock times"),
        (["--surge", -1], "surge must be"),
        (["--seconds", 0], "seconds must be"),
        (["--seconds", 1e9], "seconds must be"),
        (["--at", 12, "--scene", "walled.toml"], "inside a wall"),
        (["--scene", "station.toml"], "for the model 'station'"),
        (
            [f"--close={g}" for g in ("street", "metro", "shops", "platform-1", "platform-2")],
            "closes every exit",
        ),
    ],
)
def test_a_bad_question_is_refused(options, cause, hall_run, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    floor = FloorPlan(outline=rectangle(0, 0, 40, 24), obstacles=[rectangle(2, 2, 38, 22)])
    write_scene(hall_run.scene().model_copy(update={"floor": floor}), "walled.toml")
    Path("station.toml").write_text('format_version = 1\nmodel = "station"\n')
    done = command("what-if", hall_run.folder, "--out", "out", "--seconds", 5, *options)
    assert done.status == 2
    assert cause in done.err
    assert not Path("out").exists()


def test_a_run_is_never_the_output(hall_run):
    with pytest.raises(InputError, match="never changes"):
        what_if(hall_run, hall_run.folder, 5)


def test_what_a_model_cannot_answer_is_refused_by_the_sites_name(stayers, ask, tmp_path):
    class Weighed(Stayers):
        def step(self, state, dt):
            pyro.factor("liking", real(0.1) * state.position[..., 0])
            return super().step(state, dt)

    run = track(standing([0], [9], 2), tmp_path / "run", scene=SCENE, model=Weighed)
    with pytest.raises(ModelError, match="'liking'"):
        ask(run, 5, model=Weighed)
    with pytest.raises(ModelError, match="no site and field 'exit'"):
        ask(stayers, 5, model=Stayers, close=["w"])
    with pytest.raises(InputError, match="given in Python"):
        ask(stayers, 5)


def test_a_difference_is_paired_and_says_nothing_of_what_lies_beyond_the_end():
    before = np.arange(100.0)
    after = np.where(before < 80, before + 2, before - 60)  # the medians differ by less than 0
    assert np.median(after) < np.median(before)
    assert paired(before, after, 200) == [2, -60, 2, 0.8]
    late = np.where(before < 90, before + 1, np.inf)
    np.testing.assert_array_equal(paired(before, late, 100), [1, 1, np.nan, 1])
    assert np.isnan(paired(before + np.inf, before + np.inf, 100)).all()


def test_the_page_opens_with_the_difference_and_says_who_has_left(stayers, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(page, "_picture", lambda figure: figures.append(figure) or "")
    monkeypatch.setattr(page, "diagnose", lambda _: [Check("Surprises", "bad", "", "")])
    found = what_if(stayers, tmp_path, 90, at=10, surge=2, model=Stayers, draws=32)
    rows = pd.read_csv(tmp_path / "difference.csv").set_index(["measure", "place"])
    assert list(rows.columns) == ["median", "low", "high", "chance_above_zero"]
    # The times vary widely from draw to draw, and the surge changes none of them.
    assert rows.loc["time_to_clear", "floor"].tolist()[:2] == [0, 0]
    assert rows.loc["left", "w"]["low"] > 0 and rows.loc["left", "w"]["chance_above_zero"] == 1
    first, baseline, _, verdict = found.findings
    assert first.startswith("With 2 times the arrivals, the time until 95% of those inside have")
    assert "changes by 0 s (0 to " in first
    assert "at the start have left in" in baseline and "clear" not in baseline
    assert "Do not rely on this run. It failed on: Surprises." in verdict
    text = html.unescape((tmp_path / "report.html").read_text())
    assert text.index(first) < text.index(baseline) < text.index(verdict) < text.index("<main>")
    assert {"west", "east"} <= {each.get_text() for each in figures[0].axes[0].texts}


def test_a_live_run_starts_from_its_last_time_and_says_so(hall, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render", lambda *_: "")
    monkeypatch.setattr("ppl_abm.runs.folder.CHECKPOINT_SECONDS", 1e9)
    asked, take = [], OpenRun.take

    def taking(run, moment):
        take(run, moment)
        if moment.time == 8:
            asked.append(what_if(run.folder, tmp_path / "out", 1, draws=20))

    monkeypatch.setattr(OpenRun, "take", taking)
    early = pd.read_csv(hall / "observations.csv").query("time < 10")
    track(early, tmp_path / "run", scene=hall / "scene.toml")
    assert asked[0].occupancy["time"].min() == 8
    assert "has not ended, so this starts from 8 s" in asked[0].findings[-1]


def test_an_earlier_time_is_reached_from_a_checkpoint_near_it(ask, tmp_path, monkeypatch):
    monkeypatch.setattr("ppl_abm.runs.folder.CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("ppl_abm.runs.folder.CHECKPOINT_SHARE", math.inf)
    monkeypatch.setattr("ppl_abm.runs.earlier.FEWEST_READINGS", 2)
    sizes = itertools.count(0, 10**9)
    monkeypatch.setattr(OpenRun, "_bytes", lambda _: next(sizes))
    options = {"scene": SCENE, "model": Stayers, "method": "ukf"}
    run = track(standing(range(0, 90, 3), [20] * 30, 90), tmp_path / "run", **options)
    taken, take_in = [], Follower.take_in
    monkeypatch.setattr(Follower, "take_in", lambda *a: taken.append(a[1].time) or take_in(*a))
    near = [ask(run, 3, at=at, model=Stayers)[0] for at in (20, 70)]
    assert len(taken) <= 8 and min(taken) > 15
    copies = {path: path.read_bytes() for path in run.folder.glob(".earlier-*")}
    assert len(copies) == 32
    for path in copies:
        path.write_bytes(b"PK, but damaged")
    assert ask(run, 3, at=20, model=Stayers)[0].equals(near[0]) and 0 in taken
    track(standing(range(9), [20] * 9, 22), run.folder, overwrite=True, **options)
    assert len(list(run.folder.glob(".earlier-*"))) == 11
    for path, content in copies.items():  # those of other readings are of no use
        path.write_bytes(content)
    taken.clear()
    ask(run, 1, at=10, model=Stayers)
    assert taken == list(range(11))


@pytest.mark.parametrize("columns", [["time", "id", "x", "y"], ["time", "x", "y"]])
def test_a_run_with_no_gates_keeps_its_routes_and_its_dynamics(columns, hall, tmp_path):
    early = pd.read_csv(hall / "observations.csv").query("time < 10")[columns]
    run = track(early, tmp_path, noise=0.5)
    believed = belief.StoredRun(run.folder).belief(None, None, None, None, False)
    learned = read_scene(tmp_path / "learned-scene.toml").routes
    assert len(learned.sums)
    for measures in answer(believed, Question(1, scene=run.scene(), draws=20)).measures.values():
        model = measures.world.model
        np.testing.assert_array_equal(model.learned_routes.tallies().sums, learned.sums)
        assert (model.parameters.body_width == 0) == ("id" not in columns)
        assert model.parameters.agility == believed.model.parameters.agility
