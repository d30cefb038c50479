"""Large jobs, odd text and odd places to run."""

import csv
import errno
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ppl_abm import InputError, InputWarning, limits, read_scene, sweep, track
from ppl_abm.files.csv_writing import escaped
from ppl_abm.files.labels import label
from tests.support.paths import ROOT

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it caps and forks as Linux does")
CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
from ppl_abm import InputError, track
from ppl_abm.space import shortest_paths

# One gate's paths take as much memory as another's, and finding all 200 would take long.
def alike(find):
    def copies(gates, *floor):
        first = find(gates[:1], *floor)[0]
        return [first.copy() for _ in gates]
    return copies

shortest_paths.directions_to = alike(shortest_paths.directions_to)
shortest_paths.streamlines_to = alike(shortest_paths.streamlines_to)
for job in ({"particles": 99_000}, {"particles": 9000, "scene": "gates.toml"}):
    try:
        track("crowd.csv", "run", **job)
    except InputError as error:
        print(error)
print(len(track("crowd.csv", "run", scene="gates.toml").estimates()))
"""
# The shipped models would have all their kernels compiled again for a fork, so this has just one.
JOSTLED = """
import pyro
from numba import prange
from inference import Gaussian, State, compiled, real
from ppl_abm.models import CrowdModel

@compiled.kernel
def double(values):
    for index in prange(len(values)):
        values[index] *= 2

class Jostled(CrowdModel):
    def start(self, midway):
        return State(position=pyro.sample("position", Gaussian(real([0, 0]), 1.0)))

    def step(self, state, dt):
        doubled = state.position.contiguous().clone()
        double(doubled.numpy().reshape(-1))
        return state.replace(position=pyro.sample("position", Gaussian(doubled, 1.0)))
"""
ODD_PLACES = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import xarray
import ppl_abm
from inference import compiled, for_arviz
from writable.jostled import Jostled

def one(seed):
    return ppl_abm.simulate(Jostled, agents=3, steps=5, seed=seed).truth.to_csv()

here = one(1)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(pool.submit(one, 1).result() == here)

@compiled.light_kernel
def triple(values):
    for index in range(len(values)):
        values[index] *= 3

triple(values := np.ones(2))
print(values.sum())
for_arviz(xarray.DataTree())
"""
FORKED_AFTER_TORCH = """
import multiprocessing
import torch

def work():
    from inference import compiled
    torch.ones(2_000_000).exp().sum()
    print(compiled._forked, flush=True)

torch.set_num_threads(2)
torch.ones(2_000_000).exp().sum()
for _ in ("imported after the fork", "and before it"):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(120)
    child.kill()
    from inference import compiled
print(torch.get_num_threads())
"""
ON_A_MAC = """
import sys
import numba, numpy, torch
numba.njit(lambda: 1)()
sys.platform = "darwin"
from inference import compiled
sys.platform = "linux"

@compiled.kernel
def double(values):
    for index in numba.prange(len(values)):
        values[index] *= 2

double(values := numpy.ones(3))
print(values.sum(), numba.threading_layer() == "omp")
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
def test_kernels_run_in_a_forked_pool_and_they_and_arviz_with_nowhere_to_write():
    """One process serves for both, since each new one takes seconds to import torch."""
    Path("writable").mkdir()  # a fork must not load the threaded kernel from the cache
    Path("writable/jostled.py").write_text(JOSTLED)
    Path("__pycache__").touch()  # root may write anywhere, but can make no folder inside a file
    nowhere = str(Path("__pycache__").resolve() / "home")
    variables = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    variables["NUMBA_NUM_THREADS"] = "2"  # on one, no threads would start before the fork
    assert printed(ODD_PLACES, **variables) == ["True", "6.0"]


@on_linux
def test_a_fork_runs_after_torch_has_used_its_threads():
    assert printed(FORKED_AFTER_TORCH, OMP_NUM_THREADS="2") == ["True", "True", "2"]


@on_linux
def test_on_macos_numba_starts_no_second_openmp():
    assert printed(ON_A_MAC, NUMBA_NUM_THREADS="2") == ["6.0 False"]


@on_linux
@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_file_system_with_no_locks_runs_with_a_warning(code, monkeypatch):
    def flock(*_):
        raise OSError(getattr(errno, code), os.strerror(getattr(errno, code)))

    monkeypatch.setattr("fcntl.flock", flock)
    Path("in.csv").write_text("time,id,x,y\n0,a,0,0\n1,a,1,0\n")
    Path("run").mkdir()
    Path("run/.ppl-abm-lock").touch()  # as a kill leaves it
    with pytest.warns(InputWarning, match="no locks.*start only one"):
        assert len(track("in.csv", "run", particles=8).estimates()) == 2


@pytest.mark.parametrize(
    "words", ["simulate concourse --agents 2 --steps 2", "track in.csv --particles 8"]
)
def test_a_full_disk_is_named_with_what_to_do(words, command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("in.csv").write_text("time,id,x,y\n0,a,0,0\n1,a,1,0\n")
    monkeypatch.setattr(os, "fsync", full)
    outcome = command(*words.split(), "--out", "there")
    assert outcome.status == 2
    assert re.search("error: there: No space left on device; make room", outcome.err)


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
