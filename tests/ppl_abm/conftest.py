import warnings
from dataclasses import dataclass

import pytest

from ppl_abm import InputWarning, ReadOptions, read_readings, simulate, track
from ppl_abm.cli import main
from tests.support.shortcuts import pickle_trees, read_trees_once


@pytest.fixture(scope="session")
def _reading_trees():
    with pytest.MonkeyPatch.context() as patch:
        read_trees_once(patch)
        yield


@pytest.fixture(autouse=True)
def trees(_reading_trees, monkeypatch):
    """What each of the test's own runs would have written as `run.nc`, in order. Runs that tests
    share, and those of `tests/release`, write the real file."""
    return pickle_trees(monkeypatch)


@pytest.fixture
def no_replicates(monkeypatch):
    """Replicates of the readings cost a forecast each, and go only to `run.nc`."""
    monkeypatch.setattr("inference.filtering.recorder.Recorder._predictive", lambda *_: [])


@pytest.fixture(scope="session")
def hall(tmp_path_factory):
    """A folder with a small simulated crowd in the example hall. Tests must not change it."""
    folder = tmp_path_factory.mktemp("hall")
    simulate("concourse", folder, agents=25, seed=5)
    return folder


@pytest.fixture(scope="session")
def hall_run(hall, tmp_path_factory):
    out, scene = tmp_path_factory.mktemp("run"), hall / "scene.toml"
    return track(hall / "observations.csv", out, scene=scene, forecast=[4.8], chains=2)


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys):
    """Runs `ppl-abm` in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, whose name says nothing of its format."""

    def save(content, name="in.dat"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_readings(saved(content), ReadOptions(**options))


@pytest.fixture
def rows(read):
    return lambda content, **options: read(content, **options).table.to_numpy().tolist()


@pytest.fixture
def every_warning_is_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        yield
