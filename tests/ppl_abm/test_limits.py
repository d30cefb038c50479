"""Large jobs, odd text and odd places to run."""

import csv
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from ppl_abm import InputError, limits, read_scene, sweep, track
from ppl_abm.files.csv_writing import escaped
from ppl_abm.files.labels import label
from tests.support.paths import ROOT

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it caps and forks as Linux does")
CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
from ppl_abm import InputError, track
for job in ({"particles": 99_000}, {"particles": 9000, "scene": "gates.toml"}):
    try:
        track("crowd.csv", "run", **job)
    except InputError as error:
        print(error)
print(len(track("crowd.csv", "run", scene="gates.toml").estimates()))
"""
FORKED = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import ppl_abm

def one(seed):
    return ppl_abm.simulate("concourse", agents=3, steps=5, seed=seed).truth.to_csv()

here = one(1)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(pool.submit(one, 1).result() == here)
"""
NO_CACHE = """
import numpy as np
from inference import compiled

@compiled.kernel
def double(values):
    values *= 2

double(values := np.ones(2))
print(values.sum())

import xarray
from inference import for_arviz
for_arviz(xarray.DataTree())
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(script, **variables):
    Path("script.py").write_text(script)
    given = os.environ | {"PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, "script.py"]
    return subprocess.check_output(command, env=given, text=True, timeout=900).splitlines()


@on_linux
def test_in_4_gb_200_gates_run_and_99000_particles_are_refused_before_any_work():
    angles = [math.tau * gate / 200 for gate in range(200)]
    ends = [[[50 * math.cos(a), 50 * math.sin(a)] for a in (at, at + 0.01)] for at in angles]
    gates = (f'[[gates]]\nname = "g{n}"\nends = {each}\n' for n, each in enumerate(ends))
    Path("gates.toml").write_text("".join(gates))
    rows = (f"{t},{n},{n % 20 + t},{n // 20}\n" for t in (0, 0.4) for n in range(200))
    Path("crowd.csv").write_text("time,id,x,y\n" + "".join(rows))
    threads = dict.fromkeys(["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    *refusals, estimates = printed(CAPPED, **threads)
    assert ["would take about" in line and "--particles" in line for line in refusals] == [True] * 2
    assert estimates == "400"


def test_memory_that_runs_out_all_the_same_is_a_refusal():
    import torch

    for allocate in (bytearray, torch.empty):
        with pytest.raises(InputError, match=r"memory.*fewer"), limits.within_memory("use fewer"):
            allocate(2**55)


@on_linux
def test_a_forked_pool_gives_the_same_crowd():
    assert printed(FORKED) == ["True"]


@on_linux
def test_kernels_and_arviz_run_with_nowhere_to_write():
    Path("__pycache__").touch()  # root may write anywhere, but can make no folder inside a file
    nowhere = str(Path("__pycache__").resolve() / "home")
    variables = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    assert printed(NO_CACHE, **variables) == ["4.0"]


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 2000 + "]" * 2000, "a = " + "{b=" * 2000, "[parameters" + ".a" * 2000 + "]"],
    ids=["arrays", "tables", "keys"],
)
def test_a_scene_that_is_nested_too_deeply_is_refused(text):
    Path("deep.toml").write_text(text)
    with pytest.raises(InputError, match="nested too deeply"):
        read_scene("deep.toml")


FORMULAS = ["=1+1", "\t=1+1", " @SUM(A1)", "\n+cmd", "\r=1", "\uff1d1+1", "'=1+1"]


@pytest.mark.parametrize("text", [*FORMULAS, "o'clock", "'tis", "-3"])
def test_escaped_text_comes_back_as_it_was(text):
    assert label(escaped(text)) == text
    assert (escaped(text) != text) == (text in FORMULAS)


def cells_of(path):
    with Path(path).open(newline="") as file:
        return {cell for row in csv.reader(file) for cell in row}


def test_a_zone_or_a_setting_that_looks_like_a_formula_stays_text():
    Path("tab.toml").write_text('[zones]\n"\\t=1+1" = [[0,0],[5,0],[5,5],[0,5]]')
    Path("in.csv").write_text("time,id,x,y\n0,a,1,1\n1,a,2,1\n")
    assert "\t=1+1" in set(track("in.csv", "run", scene="tab.toml").occupancy()["place"])
    assert "'\t=1+1" in cells_of("run/occupancy.csv") & cells_of("run/crowding.csv")
    sweep(lambda name, seed: {"@x": "+y"}, {"name": "=a"}, "sweep", workers=0)
    assert cells_of("sweep/results.csv") >= {"'=a", "'@x", "'+y"}
