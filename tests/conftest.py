import gc
import os

import matplotlib
import pytest
from hypothesis import settings

from experiments.real_data import SHARED
from inference.filtering.auditing.auditor import Auditor
from inference.runtime import seeded
from tests.support.shortcuts import find_paths_once, try_shipped_models_once

matplotlib.use("Agg")
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"  # it slows a worker's imports
# The same examples in every run, and no test that depends on the machine's pace.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

WATCH = Auditor.watch
# Parallel workers take these first, so that none is left alone with a long file at the end.
SLOWEST = [
    "ppl_abm/models/concourse/",
    "ppl_abm/commands/track/test_every_method.py",
    "ppl_abm/runs/test_resuming.py",
    "release/",
    "ppl_abm/test_limits.py",
    "ppl_abm/commands/",
    "ppl_abm/files/",
    "ppl_abm/cli/",
    "ppl_abm/report/",
    "inference/kalman/",
    "inference/particles/",
    "inference/counts/",
    "inference/calibration/",
    "test_examples.py",
    "test_manual.py",
    "ppl_abm/runs/",
    "ppl_abm/estimation/",
    "ppl_abm/models/",
]


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files of most tests


def pytest_collection_modifyitems(config, items):
    def rank(item):
        name = item.nodeid.removeprefix("tests/")
        return [*map(name.startswith, SLOWEST), True].index(True)

    if hasattr(config, "workerinput"):
        items.sort(key=rank)


def pytest_collection_finish():
    gc.set_threshold(200_000)
    gc.freeze()  # or every full collection walks through all that was imported


@pytest.fixture(scope="session", autouse=True)
def _shortcuts():
    with pytest.MonkeyPatch.context() as patch:
        find_paths_once(patch)
        try_shipped_models_once(patch)
        patch.setattr(Auditor, "watch", lambda _, audits: (audits, []))  # see `audited`
        patch.setattr(os, "fsync", os.fstat)  # only a power cut could tell them apart
        yield


@pytest.fixture
def audited(monkeypatch):
    """Audits double the time of a short run and change no estimate, so a test must ask for them."""
    monkeypatch.setattr(Auditor, "watch", WATCH)


@pytest.fixture
def hurried(monkeypatch):
    """`fit` hardly learns how people move, which is most of its work."""
    monkeypatch.setattr("ppl_abm.models.concourse.fit.motion.STEPS", 2)
    monkeypatch.setattr("ppl_abm.models.concourse.fit.exit_network.STEPS", 400)


@pytest.fixture
def seeded_doubles():
    with seeded(0):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder that holds the real data, which may not be shipped."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data is not in $PPL_ABM_DATA/data; see docs/results.md")
    return SHARED
