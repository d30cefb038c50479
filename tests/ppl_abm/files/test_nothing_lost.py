"""Whatever writes changes only what it wrote."""

import io
import shutil
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import ppl_abm
from ppl_abm import InputError, InputWarning, Scene, read_scene, simulate, track
from ppl_abm.commands import demo as demonstration
from ppl_abm.files.outputs import LEDGER
from ppl_abm.report import animate
from ppl_abm.runs.owning import LOCK
from tests.support.paths import ROOT
from tests.support.runs import tables_of
from tests.support.shortcuts import tables_only
from tests.support.tethered import MODEL

STORED = ROOT / "tests/release/5e200f8"
WALK = "time,id,x,y\n" + "".join(f"{t},a,{1.2 * t:.1f},0\n" for t in range(3))


def trial(size, seed):
    return {"doubled": 2 * size}


# An entry for each command or function that writes. `given` is the fixture's folder of inputs.
WRITERS = {
    "simulate": lambda given, out: simulate("concourse", out, agents=2, steps=4),
    "simulate on roads": lambda given, out: simulate("evacuation", out, steps=2, observed=0.2),
    "track": lambda given, out: track(
        given / "walk.csv", out, scene=STORED / "site.toml", overwrite=True
    ),
    "fit": lambda given, out: ppl_abm.fit(given / "observations.csv", out / "site.toml"),
    "report": lambda given, out: ppl_abm.write_report(given / "run", out / "page.html"),
    "animate": lambda given, out: animate(given / "run", out / "film.gif", stop=1),
    "place": lambda given, out: ppl_abm.place_counters(
        STORED / "roads/scene.toml", 1, out / "placed.toml", agents=5, trials=0
    ),
    "write_scene": lambda given, out: ppl_abm.write_scene(
        read_scene(STORED / "site.toml"), out / "a.toml"
    ),
    "sweep": lambda given, out: ppl_abm.sweep(trial, {"size": [1, 2]}, out, workers=0),
    "what-if": lambda given, out: ppl_abm.what_if(given / "run", out, 1, draws=20),
    "calibrate": lambda given, out: ppl_abm.calibrate(
        given / "walk.csv",
        out,
        scene=Scene(parameters={"unused": 0}),
        model=MODEL,
        chains=1,
        draws=10,
        workers=0,
    ),
    "demo": lambda given, out: ppl_abm.demo(out),
}
# The demo has no --overwrite, so it refuses what is in the way of its run.
REFUSED = {"demo": "run"}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder = tmp_path_factory.mktemp("given")
    simulate("concourse", folder, agents=3, steps=9)
    (folder / "walk.csv").write_text(WALK)
    ppl_abm.write_report(track(folder / "walk.csv", folder / "run"))
    return folder


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    """Learning, drawing and large crowds are slow, and no part of the writing."""
    scene = read_scene(STORED / "site.toml")
    fields = replace(scene.fields, waiting=2 * scene.fields.waiting)
    learned = scene.model_copy(update={"fields": fields})
    monkeypatch.setattr("ppl_abm.models.concourse.fit.stages.learn_scene", lambda *_: learned)
    monkeypatch.setattr("ppl_abm.commands.what_if.page.render", lambda *_: "<html>")
    monkeypatch.setattr("ppl_abm.commands.calibrate.stages.calibration_page", lambda *_: "<html>")
    monkeypatch.setattr(demonstration, "plot_against_truth", lambda *_: Figure((1, 1)))
    monkeypatch.setattr(demonstration, "PAST_PEOPLE", 2)
    monkeypatch.setattr(demonstration, "PEOPLE", 2)
    monkeypatch.setattr(demonstration, "HORIZON", 0.8)
    monkeypatch.setattr(demonstration, "simulate", partial(simulate, steps=6))


@pytest.fixture
def walk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("walk.csv").write_text(WALK)
    return "walk.csv"


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def near(path):
    name, stem, suffix = path.name, path.stem, path.suffix
    names = [f"{name}.bak", f"{name}.tmp", f"{stem}.old{suffix}", f"{stem}.kept-1{suffix}"]
    names += [f".{name}.partial", f".replaced-mine/{name}", f".unfinished-mine/{name}"]
    return [path.parent / each for each in names]


def said(write, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        write(*arguments)
    return "\n".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_file_at_or_near_any_name_survives(name, given, tmp_path):
    write, out, inputs = WRITERS[name], tmp_path / "out", contents(given)
    write(given, out)
    written = contents(out)
    assert "kept" not in said(write, given, out)
    assert contents(out).keys() == written.keys()

    shutil.rmtree(out)
    at = [path for path in written if path.parts[0] != REFUSED.get(name)]
    mine = {path: f"my {path}".encode() for path in [*at, *(n for p in written for n in near(p))]}
    for path, text in mine.items():
        (out / path).parent.mkdir(parents=True, exist_ok=True)
        (out / path).write_bytes(text)
    warned = said(write, given, out)
    now = {text: path for path, text in contents(out).items()}
    for path, text in mine.items():
        assert now[text] == path or (path in at and f"kept as {out / now[text]}" in warned)
    assert contents(out).keys() >= written.keys()
    assert contents(given) == inputs


@pytest.mark.parametrize(
    "name", ["occupancy.csv", "report.html", "run.json", "checkpoint.npz", LOCK]
)
@pytest.mark.parametrize("resume", [False, True])
def test_a_folder_with_no_run_but_a_users_file_is_refused(name, resume, walk):
    Path("out").mkdir()
    Path("out", name).write_text("time,place,mean,low,high\n0,mine,1,1,1\n")
    before = contents("out")
    with pytest.raises(InputError, match=name):
        track(walk, "out", resume=resume)
    assert contents("out") == before


@tables_only
def test_the_demo_leaves_a_users_run_alone(walk):
    before = contents(track(walk, "out/run").folder.parent)
    with pytest.raises(InputError, match="not the demo's"):
        ppl_abm.demo("out")
    assert contents("out") == before


@pytest.mark.parametrize("name", ["estimates.csv", "run-scene.toml", "run.json", "report.html"])
@tables_only
def test_a_runs_file_that_was_edited_is_the_users(name, given, walk):
    shutil.copytree(given / "run", "out")
    edited = Path("out", name).read_bytes().replace(b"0", b"1", 1)
    Path("out", name).write_bytes(edited)
    if name == "estimates.csv":
        with pytest.raises(InputError, match=r"estimates\.csv has been changed"):
            track(walk, "out", resume=True)
    with pytest.warns(InputWarning, match=name):
        track(walk, "out", overwrite=True)
    assert edited in contents("out").values()


@pytest.mark.parametrize("name", ["tracks", "killed", "roads"])
@tables_only
def test_a_run_of_the_release_is_overwritten_and_nothing_else(name, walk):
    shutil.copytree(STORED / name / "run", "out")
    Path("out/run-scene.toml.bak").write_text("mine")
    assert said(lambda: track(walk, "out", overwrite=True)) == ""
    fresh = contents(track(walk, "fresh").folder)
    assert contents("out").keys() == {*fresh, Path("run-scene.toml.bak")}


def test_simulate_changes_no_input_and_removes_only_its_own_phones(walk):
    simulate("concourse", "b", agents=9, steps=3, sensors="counts", observed=0.9)
    simulate("concourse", "b", agents=2, steps=3)
    assert not Path("b/phones.csv").exists()
    Path("b/phones.csv").write_text("mine")
    with pytest.warns(InputWarning, match=r"phones\.csv is left"):
        simulate("concourse", "b", agents=2, steps=3)
    Path("link.toml").symlink_to("b/scene.toml")
    before = contents("b")
    for scene in ("b/scene.toml", "link.toml"):
        with pytest.raises(InputError, match=r"scene\.toml is an input"):
            simulate("concourse", "b", scene=scene, agents=3, steps=3, noise=2)
    assert contents("b") == before
    assert before[Path("phones.csv")] == b"mine"


@tables_only
def test_a_runs_own_scene_is_not_replaced_while_it_is_the_input(walk):
    track(walk, "out")
    with pytest.raises(InputError, match=r"run-scene\.toml is an input"):
        track(walk, "out", scene="out/run-scene.toml", overwrite=True)


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
def test_a_scene_that_fit_keeps_still_has_its_own_fields(given, walk):
    ppl_abm.write_scene(old := read_scene(STORED / "site.toml"), "site.toml")
    text = Path("site.toml").read_text()
    with pytest.warns(InputWarning, match=r"kept as site\.kept-1\.toml"):
        new = ppl_abm.fit(given / "observations.csv", "site.toml")
    assert Path("site.kept-1.toml").read_text() == text
    for path, scene in (("site.kept-1.toml", old), ("site.toml", new)):
        assert read_scene(path).fields.waiting.tolist() == scene.fields.waiting.tolist()


@pytest.mark.parametrize("options", [{}, {"overwrite": True}, {"resume": True}], ids=str)
@tables_only
def test_a_second_writer_is_refused_while_the_first_lives(options, walk):
    class Feed(io.BytesIO):
        def read1(self, size):
            with pytest.raises(InputError, match="being written by another run"):
                track(walk, "out", **options)
            return super().read1(20)

    assert tables_of(track(Feed(WALK.encode()), "out")) == tables_of(track(walk, "alone"))


def test_a_run_that_fails_leaves_no_trace(walk):
    with pytest.raises(InputError, match="no readings"):
        track(io.BytesIO(b"time,id,x,y\n"), "out")
    assert not Path("out").exists()
    assert not Path(LEDGER).exists()
