"""What a run says of its method, and of the shortcuts that failed."""

import io
import warnings

import pandas as pd
import pyro
import pytest
import torch

from inference import ApproximationWarning, Chance, Gaussian, LocalUKF, ModelError, State, Tracker
from ppl_abm import Scene, read_readings, simulate, track, what_if, write_report
from ppl_abm.commands.watch.latest import Latest
from ppl_abm.models import Concourse, CrowdModel
from tests.support.comparisons import unrecorded
from tests.support.runs import tables_of
from tests.support.shortcuts import tables_only

pytestmark = tables_only


class Wells(CrowdModel):
    reading_interval = 1

    @classmethod
    def default_scene(cls):
        return Scene(model=cls.name, gates=[{"name": "door", "ends": [(9, 0), (9, 1)]}])

    def start(self, midway):
        return State(position=pyro.sample("position", Gaussian(torch.zeros(2), 1.0)))

    def step(self, state, dt):
        moved = state.position + (3 * state.position).sin()
        return state.replace(position=pyro.sample("position", Gaussian(moved, 0.3)))


class Fenced(Wells):
    def step(self, state, dt):
        if state.time > 4:
            pyro.factor("fence", -state.position.square().sum(-1) / 100)
        return state.replace(position=pyro.sample("position", Gaussian(state.position, 0.3)))


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wells")
    simulate(Wells, folder, agents=6, steps=20, noise=1.5)
    return folder / "observations.csv", {"scene": folder / "scene.toml", "model": Wells}


@pytest.mark.usefixtures("audited")
def test_a_warning_is_printed_kept_and_put_first_on_every_page(wells, command, tmp_path):
    flags = [
        "--scene",
        wells[1]["scene"],
        "--model",
        f"{__file__}:Wells",
        "--out",
        tmp_path / "run",
    ]
    said = command("track", wells[0], *flags).err
    assert said.count("warning: at time") == 1 and "Used ukf, since" in said
    page = write_report(tmp_path / "run").read_text()
    assert page.index("a normal belief does not suit Wells") < page.index('id="verdict"')
    assert "It failed on: Approximations" in page
    assert "does not suit Wells" in Latest(tmp_path / "run").news(None, None)["approximations"][0]
    what_if(tmp_path / "run", tmp_path / "ahead", 1, draws=20)
    assert "does not suit Wells" in (tmp_path / "ahead/report.html").read_text()


@pytest.mark.usefixtures("audited")
def test_a_live_run_shows_its_warning_at_once_and_keeps_it_when_resumed(wells, tmp_path):
    class Breaking(io.BytesIO):
        def read1(self, size):
            return super().read1(size) or 1 / 0

    with pytest.warns(ApproximationWarning), pytest.raises(ZeroDivisionError):
        track(Breaking(wells[0].read_bytes()), tmp_path / "run", **wells[1])
    assert len(Latest(tmp_path / "run").news(None, None)["approximations"]) == 1
    with warnings.catch_warnings(action="error", category=ApproximationWarning):
        resumed = track(wells[0], tmp_path / "run", **wells[1], resume=True)
    with pytest.warns(ApproximationWarning):
        pooled = track(wells[0], tmp_path / "pooled", **wells[1], workers=0)
    (found,) = resumed.record["approximations"]
    assert (found["cause"], found["site"]) == ("normal belief", "position")
    assert pooled.record["approximations"] == [found]


def test_particles_still_mean_smc_and_a_resumed_run_keeps_its_method(wells, tmp_path):
    rows = pd.read_csv(wells[0])
    first = track(rows.query("time < 2"), tmp_path, **wells[1], particles=16).record["settings"]
    assert (first["method"], first["method_reason"]) == (
        "smc",
        "'particles' is one of its settings",
    )
    assert (
        track(rows.query("time < 4"), tmp_path, **wells[1], resume=True).record["settings"] == first
    )


@pytest.mark.parametrize("way", ["file", "feed", "resumed", "anonymous", "workers"])
def test_a_program_that_the_ukf_refuses_midway_is_followed_by_smc(wells, tmp_path, way):
    rows, options = pd.read_csv(wells[0]).query("time < 8"), wells[1] | {"model": Fenced}
    rows = rows.drop(columns="id") if way == "anonymous" else rows
    options |= {"workers": 0, "chains": 2} if way == "workers" else {}
    given = io.BytesIO(rows.to_csv(index=False).encode()) if way == "feed" else rows
    if way == "resumed":
        early = track(rows.query("time < 3"), tmp_path / "default", **options)
        assert early.record["settings"]["method"] == "ukf"
    with pytest.warns(UserWarning, match=r"'fence'.*starts again from its first reading"):
        run = track(given, tmp_path / "default", **options, resume=way == "resumed")
    assert "'fence'" in run.record["settings"]["method_reason"]
    assert tables_of(run) == tables_of(track(rows, tmp_path / "smc", **options, method="smc"))


def test_a_run_that_has_trimmed_its_start_begins_again_from_what_is_kept(wells, tmp_path):
    rows, options = pd.read_csv(wells[0]).query("time < 8"), wells[1] | {"model": Fenced}
    early = track(rows.query("time < 4"), tmp_path / "default", **options, retain=1)
    kept = rows[rows["time"] >= early.record["retained"]["from"]]
    with pytest.warns(UserWarning, match="--retain has kept only the readings from time"):
        run = track(rows, tmp_path / "default", **options, resume=True)
    assert tables_of(run) == tables_of(track(kept, tmp_path / "smc", **options, method="smc"))


def test_a_run_that_is_killed_as_it_starts_again_goes_on_with_smc(wells, tmp_path, monkeypatch):
    def kill(*_):
        raise KeyboardInterrupt

    rows, options = pd.read_csv(wells[0]).query("time < 8"), wells[1] | {"model": Fenced}
    with (
        monkeypatch.context() as patch,
        pytest.raises(KeyboardInterrupt),
        pytest.warns(UserWarning),
    ):
        patch.setattr("inference.particles.smc.SMC.update", kill)
        track(rows, tmp_path / "killed", **options)
    assert pd.read_csv(tmp_path / "killed/readings.csv")["time"].max() > 4
    run = track(rows, tmp_path / "killed", **options, resume=True)
    assert tables_of(run) == tables_of(track(rows, tmp_path / "smc", **options, method="smc"))


@pytest.mark.filterwarnings("ignore")
def test_a_wrong_clock_that_made_the_run_start_again_can_be_put_right(wells, tmp_path):
    times = [0, 1, 2, 3, 106, 107, 108, 109, *range(4, 12)]
    feed = "time,id,x,y\n" + "".join(f"{time},a,0,0\n" for time in times)
    run = track(io.BytesIO(feed.encode()), tmp_path, **wells[1] | {"model": Fenced})
    assert run.estimates()["time"].tolist() == [*range(12)]


@pytest.mark.parametrize("asked", [{"method": "ukf"}, {"settings": {"hypotheses": 3}}])
def test_a_ukf_that_was_asked_for_is_not_replaced(wells, tmp_path, asked):
    with pytest.raises(ModelError, match=r"'fence'.*use SMC"):
        track(wells[0], tmp_path, **wells[1] | {"model": Fenced}, **asked)


def test_a_table_names_the_groups_that_are_kept_together(wells, tmp_path):
    class Parties(Wells):
        together = "party"

    (known := tmp_path / "known.csv").write_text("id,Party\n0,Smith\n1,Smith\n2,Jones\n3,\n")
    run = track(wells[0], tmp_path / "run", **wells[1] | {"model": Parties}, known=known)
    assert "'party' of Parties, which joins agents" in run.record["settings"]["method_reason"]
    assert len(run.estimates()) == len(run.readings())


class Idle(Concourse):
    attributes = (*Concourse.attributes, "coin")

    def start(self, midway):
        return super().start(midway).replace(coin=pyro.sample("coin", Chance(0.3)))


@unrecorded
def test_a_coin_that_nothing_reads_costs_no_evidence_where_the_cap_binds():
    crowd = simulate("concourse", agents=30, steps=15, noise=0.1)
    readings, scores = list(read_readings(crowd.observations)), []
    for kind in (Concourse, Idle):
        model = kind(crowd.scene)
        tracker = Tracker(model, model.sensor(), LocalUKF(hypotheses=6, resampled=1))
        scores.append(sum(tracker.update(each).statistics[0]["log_evidence"] for each in readings))
    assert scores[1] == pytest.approx(scores[0], abs=5)
