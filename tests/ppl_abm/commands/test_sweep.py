"""The trials here import nothing heavy, so that workers start quickly."""

import io
import os
import random
import socket
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray

from ppl_abm import InputError, InputWarning
from ppl_abm.commands.sweep import sweep
from ppl_abm.parallel import workers as workers_module
from ppl_abm.parallel.netcdf import tree_bytes
from ppl_abm.parallel.workers import Workers
from tests.support.paths import ROOT

THREADS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS")
GRID = {"scale": [1, 2.5, 4], "method": ["a", "b"]}
PATIENCE = 120


@pytest.fixture
def draw():
    """Defined here, so that it travels to a worker by value, as a user's script would."""

    def draw(scale, method, seed):
        return {"value": scale * random.Random(seed).random()}

    return draw


@pytest.fixture
def counted(draw):
    def trial(**settings):
        trial.calls.append(settings)
        if len(trial.calls) == trial.stop_at:
            raise KeyboardInterrupt
        return draw(**settings)

    trial.calls, trial.stop_at = [], None
    return trial


@pytest.fixture(scope="module")
def two_workers():
    with mock.patch.dict(os.environ), Workers(2) as workers:
        with pytest.MonkeyPatch.context() as patch:
            for name in THREADS:  # `make test` sets them, but workers must do so for themselves
                patch.delenv(name, raising=False)
            workers.map(dict, [{}])  # starts them
        yield workers


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening_hosts(process):
    family = [process, *process.children(recursive=True)]
    sockets = [each for member in family for each in member.net_connections()]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


def test_results_are_the_same_for_any_number_of_workers(draw, two_workers, tmp_path):
    environment = dict(os.environ)
    for name, workers in {"none": 0, "one": 1, "two": two_workers}.items():
        results = sweep(draw, GRID, tmp_path / name, repeats=3, workers=workers)
        assert name == "two" or dict(os.environ) == environment
    assert list(results) == ["scale", "method", "repeat", "seed", "value", "failure"]
    assert results["value"].nunique() == 18
    assert len({path.read_bytes() for path in tmp_path.glob("*/results.csv")}) == 1


def test_a_seed_depends_on_its_own_settings_alone(draw, tmp_path):
    def seed_of(grid, **options):
        results = sweep(draw, grid, tmp_path, workers=0, **options)
        return results.query("scale == 4 and method == 'b' and repeat == 0")["seed"].item()

    usual = seed_of(GRID)
    assert seed_of({"method": "b", "scale": np.array([9.0, 4.0])}, repeats=2) == usual
    assert seed_of(GRID, seed=1) != usual


def test_paired_settings_share_their_seeds(draw, tmp_path):
    results = sweep(draw, GRID, tmp_path, repeats=2, paired=["method"], workers=0)
    seeds = results.pivot(index=["scale", "repeat"], columns="method", values="seed")
    assert seeds["a"].equals(seeds["b"])
    assert seeds["a"].nunique() == 6


def test_a_stopped_sweep_resumes_and_more_repeats_only_add_trials(counted, draw, tmp_path):
    counted.stop_at = 5
    with pytest.raises(KeyboardInterrupt):
        sweep(counted, GRID, tmp_path, workers=0)
    sweep(counted, GRID, tmp_path, workers=0)
    assert len(counted.calls) == 6 + 1
    resumed = sweep(counted, GRID, tmp_path, repeats=2, workers=0)
    assert len(counted.calls) == 12 + 1
    assert resumed.equals(sweep(draw, GRID, tmp_path / "unbroken", repeats=2, workers=0))


@pytest.mark.parametrize("damage", ["", '{"rows": [{"val', "[]", '{"rows": [3]}'])
def test_a_damaged_trial_is_run_again(damage, counted, tmp_path):
    whole = sweep(counted, GRID, tmp_path, workers=0)
    min(tmp_path.glob("trials/*.json")).write_text(damage)
    assert sweep(counted, GRID, tmp_path, workers=0).equals(whole)
    assert len(counted.calls) == 7


def test_grids_join_and_repeats_may_depend_on_the_cell(draw, tmp_path):
    grid = [{"scale": [1, 2], "method": "a"}, {"scale": 2, "method": ["a", None]}]
    results = sweep(draw, grid, tmp_path, repeats=lambda cell: cell["scale"], workers=0)
    assert results["scale"].tolist() == [1, 2, 2, 2, 2]
    assert results["repeat"].tolist() == [0, 0, 0, 1, 1]


def test_a_trial_may_return_several_rows_or_none(tmp_path):
    def trial(rows, seed):
        return pd.DataFrame({"step": np.arange(rows), "value": np.nan})

    results = sweep(trial, {"rows": [0, 2]}, tmp_path, workers=0)
    assert results["rows"].tolist() == [0, 2, 2]
    assert results["step"].tolist()[1:] == [0, 1]


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_failed_trial_is_reported_and_tried_again(on_dask, two_workers, tmp_path):
    def trial(name, seed):
        return {"size": len((tmp_path / name).read_text())}

    run = partial(sweep, trial, {"name": ["a", "b"]}, tmp_path, workers=on_dask and two_workers)
    (tmp_path / "a").write_text("one")
    with pytest.warns(InputWarning, match="1 of 2 trials failed"):
        run()
    saved = pd.read_csv(tmp_path / "results.csv", index_col="name")
    assert saved.loc["a", "size"] == 3
    assert saved.loc["b", "failure"].startswith("FileNotFoundError")
    (log,) = tmp_path.glob("trials/*.failed.txt")
    assert "read_text" in log.read_text()

    (tmp_path / "b").write_text("three")
    assert run()[["size", "failure"]].to_numpy().tolist() == [[3, ""], [5, ""]]
    assert not log.exists()


@pytest.mark.parametrize(
    ("result", "cause"),
    [(None, "not a NoneType"), ({"x": [1]}, "'x' is a list"), ({"seed": 1}, "'seed' has the name")],
)
def test_a_result_that_is_no_row_fails_its_trial(result, cause, tmp_path):
    with pytest.warns(InputWarning):
        assert cause in sweep(lambda seed: result, {}, tmp_path, workers=0)["failure"].item()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"grid": {"seed": [1]}}, "no setting can have that name"),
        ({"grid": {"scale": []}}, "has no values"),
        ({"grid": {"scale": [object()]}}, "not a number, text or None"),
        ({"grid": []}, "no trials"),
        ({"paired": ["metod"]}, "'metod', which is not a setting"),
        ({"repeats": -1}, "repeats must be"),
        ({"workers": -1}, "workers must be"),
        ({"scheduler": "127.0.0.1:1"}, "not both"),
        ({"function": partial(print)}, "plain function"),
        ({"folder": __file__}, "cannot write to it as a folder"),
    ],
)
def test_bad_arguments_are_refused(change, cause, draw, tmp_path):
    with pytest.raises(InputError, match=cause):
        sweep(**{"function": draw, "grid": GRID, "folder": tmp_path, "workers": 0} | change)


def test_without_dask_only_this_process_works(draw, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install '\.\[dask\]'"):
        sweep(draw, GRID, tmp_path)
    assert len(sweep(draw, GRID, tmp_path, workers=0)) == 6


def test_map_keeps_the_order_and_raises_a_failure_as_itself(two_workers):
    def halve(number):
        if number % 2:
            raise InputError(f"{number} is odd")
        time.sleep(number / 50)
        return number // 2

    assert two_workers.map(halve, [{"number": n} for n in (8, 2, 0)]) == [4, 1, 0]
    with pytest.raises(InputError, match="3 is odd"):
        two_workers.map(halve, [{"number": 3}])


def test_a_worker_can_write_a_runs_diagnostics(two_workers):
    tree = xarray.DataTree.from_dict({"posterior": xarray.Dataset({"speed": ("draw", [1.3])})})
    (written,) = two_workers.map(tree_bytes, [{"tree": tree}])
    assert xarray.open_datatree(io.BytesIO(written), engine="h5netcdf").identical(tree)


def test_local_workers_have_one_thread_and_listen_on_loopback_alone(two_workers):
    assert two_workers.map(lambda: [os.environ[name] for name in THREADS], [{}]) == [["1"] * 3]
    assert listening_hosts(psutil.Process()) == {"127.0.0.1"}


def test_a_killed_worker_loses_nothing(draw, two_workers, tmp_path):
    marker, killed = tmp_path / "process", []

    def trial(scale, method, seed):
        if (scale, method) == (2.5, "b") and not marker.exists():
            marker.write_text(str(os.getpid()))
            time.sleep(PATIENCE)
        return draw(scale, method, seed)

    def kill():
        process = psutil.Process(int(wait_for(lambda: marker.exists() and marker.read_text())))
        assert process in psutil.Process().children(recursive=True)
        process.kill()
        killed.append(process)

    killer = threading.Thread(target=kill)
    killer.start()
    results = sweep(trial, GRID, tmp_path / "killed", repeats=3, workers=two_workers)
    killer.join()
    assert killed
    assert results.equals(sweep(draw, GRID, tmp_path / "calm", repeats=3, workers=0))


def test_a_trial_that_always_kills_its_worker_fails_alone(tmp_path):
    def trial(fatal, seed):
        return os._exit(1) if fatal else {"done": True}

    with pytest.warns(InputWarning, match="1 of 2 trials failed"):
        results = sweep(trial, {"fatal": [True, False]}, tmp_path, workers=1)
    assert [failure.partition(":")[0] for failure in results["failure"]] == ["KilledWorker", ""]


def test_a_local_cluster_that_has_lost_all_its_workers_is_started_again(monkeypatch):
    monkeypatch.setattr("ppl_abm.parallel.workers.LOOK_SECONDS", 0.2)
    with Workers(1) as workers:
        client = workers._connected()
        client.retire_workers(list(client.nthreads()), close_workers=True)
        assert not client.nthreads()
        assert workers.map(dict, [{"size": 1}]) == [{"size": 1}]


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    script = """
        from ppl_abm.commands.sweep import sweep
        sweep(lambda seed: {}, {}, "out", workers=1)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert '__name__ == "__main__"' in done.stderr.splitlines()[-1]


def test_an_address_with_no_scheduler_is_refused(draw, tmp_path, monkeypatch):
    monkeypatch.setattr(workers_module, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            sweep(draw, GRID, tmp_path, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


@contextmanager
def started(line, folder):
    program, *arguments = line.split()
    command = [Path(sys.executable).with_name(program), *arguments]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield psutil.Process(process.pid)
        finally:
            process.terminate()


@pytest.mark.filterwarnings("ignore:.*has no workers yet")
def test_the_cluster_of_the_manual(tmp_path):
    def trial(number, seed):
        (tmp_path / f"worker-{os.getpid()}").touch()
        deadline = time.monotonic() + PATIENCE
        while len(list(tmp_path.glob("worker-*"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        return {"process": os.getpid()}

    page = (ROOT / "docs/sweeps.md").read_text()
    port = str(free_port())
    lines = [line for line in page.splitlines() if line.startswith("dask ") and "127.0.0.1" in line]
    assert [line.split()[1] for line in lines] == ["scheduler", "worker", "worker"]
    with ExitStack() as stack:
        commands = [line.replace("8786", port).removesuffix("&") for line in lines]
        cluster = [stack.enter_context(started(command, tmp_path)) for command in commands]
        results = sweep(trial, {"number": range(6)}, tmp_path, scheduler=f"tcp://127.0.0.1:{port}")
        assert results["process"].nunique() == 2
        assert [listening_hosts(process) for process in cluster] == [{"127.0.0.1"}] * 3
