"""Bad input gets its cause and status 2, and an earlier run stays whole."""

import shutil

import pytest

GOOD = "time,id,x,y\n" + "".join(f"{0.8 * n:g},1,{5 + n},5\n" for n in range(9))
VARIANT = """
import torch
from ppl_abm.models import Concourse

class Mine(Concourse):
    def desired_velocity(self, state, flow):
        return {}
"""
MINE = ["--model", "mine.py:Mine"]

# Each is the files to write, the options, and the words that must be in the message.
TRACK = {
    "missing column": ({"in.csv": "time,id,x\n0,1,2\n"}, [], "in.csv, line 1: missing column 'y'"),
    "text for a number": ({"in.csv": GOOD + "9,1,far,5\n"}, [], "in.csv, line 11: x is 'far'"),
    "infinite number": ({"in.csv": GOOD + "9,1,inf,5\n"}, [], "line 11: x is 'inf'"),
    "short row": ({"in.csv": GOOD + "9,1,3\n"}, [], "line 11: has 3 values"),
    "empty file": ({"in.csv": ""}, [], "in.csv: the file is empty"),
    "header only": ({"in.csv": "time,id,x,y\n"}, [], "no readings"),
    "binary file": ({"in.csv": "PK\x03\x04\x00\x00\x00"}, [], "not a text file"),
    "two places at once": ({"in.csv": GOOD + "0,1,9,9\n"}, [], "line 11: id 1 is at two"),
    "negative noise": ({}, ["--noise", "-1"], "noise must be at least"),
    "zero noise": ({}, ["--noise", "0"], "noise must be at least"),
    "nan noise": ({}, ["--noise", "nan"], "noise must be at least"),
    "no particles": ({}, ["--particles", "0"], "particles must be"),
    "too many particles": ({}, ["--particles", "1000000000000"], "particles must be"),
    "negative horizon": ({}, ["--forecast", "-2"], "forecast must be"),
    "endless horizon": ({}, ["--forecast", "1e12"], "horizon"),
    "unknown model": ({}, ["--model", "airport"], "unknown model 'airport'"),
    "unknown method": ({}, ["--method", "magic"], "unknown method 'magic'"),
    "misspelt setting": ({}, ["--method", "ukf", "--set", "alfa=1"], "did you mean 'alpha'?"),
    "setting of another method": ({}, ["--set", "inflation=2"], "ukf: unknown key 'inflation'"),
    "setting out of range": (
        {},
        ["--method", "enkf", "--set", "inflation=0.5"],
        "inflation must be at least 1",
    ),
    "setting without a value": ({}, ["--set", "move"], "NAME=VALUE"),
    "setting of the other form": ({}, ["--method", "enkf", "--set", "radius=2"], "the joint form"),
    "huge setting": ({}, ["--method", "ukf", "--set", "alpha=1e200"], "alpha must be at most 10"),
    "one member": ({}, ["--method", "enkf", "--particles", "1"], "particles must be at least 2"),
    "negative lag": ({}, ["--lag", "-1"], "lag must be"),
    "a pair that cannot work": ({}, ["--method", "ukf", "--joint"], "discrete site 'behaviour'"),
    "no scene file": ({}, ["--scene", "none.toml"], "none.toml: No such file"),
    "not toml": ({"s.toml": "model = \n"}, ["--scene", "s.toml"], "s.toml: not valid TOML"),
    "misspelt key": (
        {"s.toml": "[sensor]\nnoize = 1\n"},
        ["--scene", "s.toml"],
        "unknown key 'noize'; did you mean 'noise'?",
    ),
    "misspelt parameter": (
        {"s.toml": "[parameters]\nsped_median = 1\n"},
        ["--scene", "s.toml"],
        "did you mean 'speed_median'?",
    ),
    "another model's scene": (
        {"s.toml": 'model = "station"\n'},
        ["--scene", "s.toml", "--model", "concourse"],
        "the scene is for the model 'station'",
    ),
    "unknown attribute": ({"k.csv": "id,height\n1,2\n"}, ["--known", "k.csv"], "column 'height'"),
    "impossible attribute": ({"k.csv": "id,speed\n1,-2\n"}, ["--known", "k.csv"], "speed of agent"),
    "speed of zero": ({"k.csv": "id,speed\n1,0\n"}, ["--known", "k.csv"], "agent 1: what is known"),
    "gates without a scene": ({"k.csv": "id,exit\n1,a\n"}, ["--known", "k.csv"], "give a --scene"),
    "no variant file": ({}, MINE, "mine.py: no such model file"),
    "variant with bad syntax": ({"mine.py": "class Mine(:\n"}, MINE, "line 1: SyntaxError"),
    "variant with a bad import": ({"mine.py": "import absent\n"}, MINE, "No module named 'absent'"),
    "variant that exits": ({"mine.py": "raise SystemExit(0)\n"}, MINE, "line 1: SystemExit"),
    "variant of another name": (
        {"mine.py": VARIANT.format("flow").replace("Mine", "Yours")},
        MINE,
        "defines no 'Mine'; its models are: Yours",
    ),
    "variant that is no model": ({"mine.py": "class Mine: pass\n"}, MINE, "not a subclass"),
    "variant that raises": ({"mine.py": VARIANT.format("1 / 0")}, MINE, "mine.py, line 7: Zero"),
    "variant with its own noise": (
        {"mine.py": VARIANT.format("flow + torch.randn(flow.shape)")},
        MINE,
        "randomness must go through `pyro.sample`",
    ),
    "variant that fails midway": (
        {"mine.py": VARIANT.format("flow if state.time < 4 else self.nothing")},
        MINE,
        "no attribute 'nothing'",
    ),
    "variant that turns to NaN midway": (
        {"mine.py": VARIANT.format("flow if state.time < 4 else flow * torch.nan")},
        MINE,
        "NaN",
    ),
}


def contents(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("files", "options", "cause"), TRACK.values(), ids=TRACK)
def test_track(files, options, cause, command, hall_run, tmp_path):
    for name, text in {"in.csv": GOOD, **files}.items():
        (tmp_path / name).write_text(text)
    earlier = contents(shutil.copytree(hall_run.folder, tmp_path / "run"))
    outcome = command("track", "in.csv", "--out", "run", "--overwrite", *options)
    assert outcome.status == 2
    assert cause in outcome.err
    assert contents(tmp_path / "run") == earlier


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate airport --out old", "unknown model 'airport'"),
        ("simulate station --out old --noise -1", "noise must be at least 0"),
        ("simulate station --out old --observed 2", "observed must be from 0 to 1"),
        ("simulate station --out old --agents 0", "agents must be"),
        ("simulate station --out in.csv --steps 1", "cannot write to it as a folder"),
        ("fit in.csv --out old/scene.toml", "in.csv: fitting needs 3 people"),
        ("fit in.csv --out old/scene.toml --noise -1", "noise must be at least 0"),
        ("fit in.csv --out old/scene.toml --floor in.csv", "not a floor plan in WKT"),
        ("fit in.csv --out in.csv", "is an input, and would be replaced"),
        ("score old --truth in.csv", "not a finished run"),
    ],
)
def test_the_other_commands(arguments, cause, command, hall, tmp_path):
    (tmp_path / "in.csv").write_text(GOOD)
    shutil.copytree(hall, tmp_path / "old")
    earlier = contents(tmp_path)
    outcome = command(*arguments.split())
    assert outcome.status == 2
    assert cause in outcome.err
    assert contents(tmp_path) == earlier


def test_a_finished_run_is_replaced_only_when_asked(command, tmp_path):
    (tmp_path / "in.csv").write_text(GOOD)
    assert command("track", "in.csv", "--out", "run").status == 0
    first = contents(tmp_path)
    again = ("track", "in.csv", "--out", "run", "--seed", "1")
    assert "--overwrite" in command(*again).err
    assert contents(tmp_path) == first
    assert command(*again, "--overwrite").status == 0
    assert contents(tmp_path) != first
