import json
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

COMMAND = Path(sys.executable).with_name("ppl-abm")


def test_the_demo_beats_the_sensor_and_saves_a_picture(command, tmp_path, monkeypatch):
    monkeypatch.setattr("ppl_abm.commands.demo.PAST_PEOPLE", 40)
    monkeypatch.setattr("ppl_abm.commands.demo.PEOPLE", 12)
    outcome = command("demo", "--out", tmp_path)
    assert outcome.status == 0
    assert "raw sensor" in outcome.out
    assert "Tracking" in outcome.err
    assert matplotlib.image.imread(tmp_path / "demo.png").std() > 0.05
    scored = command("score", tmp_path / "run", "--truth", tmp_path / "today/truth.csv", "--json")
    scores = json.loads(scored.out)
    assert f"{scores['now']['error']:.3f}" in outcome.out
    assert scores["now"]["error"] < 0.8 * scores["sensor"]["error"]


@pytest.mark.parametrize("arguments", ["--help", "track absent.csv --out run", "fit x --out y"])
def test_help_and_a_refused_file_import_neither_torch_nor_arviz(arguments, tmp_path):
    program = [sys.executable, "-X", "importtime", COMMAND, *arguments.split()]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == (0 if arguments == "--help" else 2)
    assert "typer" in imported
    assert not imported & {"torch", "arviz"}
    assert "Traceback" not in done.stderr


def test_a_plain_run_imports_no_library_that_it_does_not_use(tmp_path):
    (tmp_path / "one.csv").write_text("time,id,x,y\n0,1,2,3\n")
    program = [sys.executable, "-X", "importtime", COMMAND, "track", "one.csv", "--out", "run"]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "xarray" in imported
    assert not imported & {"arviz", "dask.array", "matplotlib", "scipy.stats._stats_py"}


def test_the_command_works_beside_a_users_inference_py_and_an_import_explains(tmp_path):
    (tmp_path / "inference.py").write_text("print('mine')\n")
    (tmp_path / "mine.py").write_text("from ppl_abm.models import Station\nclass A(Station): ...\n")
    simulate = [COMMAND, "simulate", "mine.py:A", "--out", "sim", "--steps", "5"]
    subprocess.run(simulate, cwd=tmp_path, check=True)
    assert (tmp_path / "sim/truth.csv").exists()
    importing = [sys.executable, "-c", "import ppl_abm"]
    done = subprocess.run(importing, cwd=tmp_path, capture_output=True, text=True)
    assert "inference.py hides the package `inference`" in done.stderr
