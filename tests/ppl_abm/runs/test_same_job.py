"""A resumed run, and a worker, do the job that the caller gave."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, simulate, sweep, track
from ppl_abm.files.users_code import content_hash
from tests.release.releases import document
from tests.support.paths import ROOT
from tests.support.runs import tables_of
from tests.support.shortcuts import tables_only

pytestmark = tables_only

STORED = ROOT / "tests/release/5e200f8"
MODEL = """
from ppl_abm.models import Concourse
{}

class Drifting(Concourse):
    def desired_velocity(self, state, flow):
        return super().desired_velocity(state, flow) + drift()
"""


def walk(times):
    rows = "".join(f"{t},a,{1.2 * t:.1f},0\n" for t in times)
    return io.BytesIO(f"time,id,x,y\n{rows}".encode())


def drifting(drift):
    """A class with no file, as in a notebook."""
    names = {"__name__": "__main__"}
    exec(MODEL.format(f"DRIFT = {drift}\ndef drift(): return DRIFT"), names)
    return names["Drifting"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def change_fields():
    with np.load("site.fields.npz") as old:
        arrays = {**old, "waiting": 2 * old["waiting"]}
    np.savez("site.fields.npz", **arrays)


def change_roads():
    path = Path("roads/scene.roads.graphml")
    path.write_text(path.read_text().replace('<data key="length">', '<data key="length">1', 1))


@pytest.mark.parametrize("writer", ["the release", "today's"])
@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [("tracks", change_fields, "fitted fields"), ("roads", change_roads, "road graph")],
)
def test_a_change_to_a_file_beside_the_scene_is_refused(name, change, cause, writer, command):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    if writer == "today's":
        assert command(*document("5e200f8", "commands")[name].split(), "--overwrite").status == 0
    change()
    outcome = command(*document("5e200f8", "commands")[name].split(), "--resume")
    assert (outcome.status, cause in outcome.err) == (2, True)


def test_later_rows_that_are_read_in_another_way_are_refused():
    track(walk(range(3)), "run")
    with pytest.raises(InputError, match="another --unit"):
        track(walk(range(3, 6)), "run", read=ReadOptions(unit="ft"), resume=True)


@pytest.mark.filterwarnings("error::ppl_abm.InputWarning")
def test_a_class_that_has_changed_is_noticed_and_one_that_has_not_goes_on():
    track(walk(range(2)), "run", model=drifting(0.1))
    track(walk(range(4)), "run", model=drifting(0.1), resume=True)
    with pytest.warns(InputWarning, match="another version of the model"):
        track(walk(range(6)), "run", model=drifting(0.2), resume=True)


@pytest.mark.filterwarnings("error::ppl_abm.InputWarning")
def test_a_method_object_with_other_settings_is_noticed():
    from inference import LocalSMC

    track(walk(range(2)), "run", method=LocalSMC(32))
    track(walk(range(4)), "run", method=LocalSMC(32), resume=True)
    with pytest.warns(InputWarning, match="model or method"):
        track(walk(range(6)), "run", method=LocalSMC(64), resume=True)


def test_weights_count_as_a_part_of_a_model():
    import torch

    network = torch.nn.Linear(2, 2)
    before = content_hash([network])
    assert content_hash([network]) == before
    network.weight.data[0, 0] += 1e-6
    assert content_hash([network]) != before


@pytest.mark.filterwarnings("ignore:.*has no workers yet")
def test_a_worker_with_other_files_or_none_runs_the_callers_model(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")

    def trial(model, seed):
        return {"x": simulate(model, agents=1, steps=5, seed=seed).truth["x"].iloc[-1]}

    (other := tmp_path / "other").mkdir()
    for folder, drift in ((tmp_path, 0.3), (other, -0.9)):
        (folder / "drifts.py").write_text(f"def drift(): return {drift}")
        (folder / "both.py").write_text(MODEL.format(f"def drift(): return {drift}"))
    Path("here.py").write_text(MODEL.format("from drifts import drift"))
    Path("in.csv").write_bytes(walk(range(4)).read())
    monkeypatch.setattr(sys, "path", list(sys.path))

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        paths = {"PYTHONPATH": os.pathsep.join([str(other), str(ROOT)])}
        with subprocess.Popen(command, cwd=other, env=os.environ | paths) as worker:
            try:
                for model in ("here.py:Drifting", "both.py:Drifting"):
                    job = {"model": model, "particles": 16, "overwrite": True}
                    there = track("in.csv", "there", scheduler=address, **job)
                    assert tables_of(there) == tables_of(track("in.csv", "at", workers=0, **job))
                grid = {"model": "both.py:Drifting"}
                results = sweep(trial, grid, "sent", scheduler=address)
                assert results.equals(sweep(trial, grid, "kept", workers=0))
                assert results["failure"].tolist() == [""]
            finally:
                worker.kill()
