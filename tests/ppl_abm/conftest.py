from dataclasses import dataclass

import pytest

from ppl_abm import simulate, track
from ppl_abm.cli import main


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
