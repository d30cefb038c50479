import os
import shutil
import warnings
from functools import cache
from unittest import mock

import pytest

from ppl_abm import InputWarning, simulate, track, write_report
from ppl_abm.parallel.netcdf import tree_bytes
from tests.support.made_runs import KINDS
from tests.support.runs import run_on, walker
from tests.support.sites import watched_hall

SIMULATED = {
    "ukf": ("concourse", {}, {"forecast": [4.8]}),
    "rjukf": ("concourse", {}, {"method": "rjukf", "chains": 2}),
    "detections": ("concourse", {"sensors": "anonymous"}, {"forecast": [2]}),
    "zones": ("concourse", {"sensors": "counts"}, {"particles": 256, "forecast": [8]}),
    "phones": ("concourse", {"sensors": "counts", "observed": 0.5}, {"particles": 256}),
    "smc": ("concourse", {}, {"method": "smc", "particles": 64, "forecast": [4.8], "chains": 2}),
    "roads": ("evacuation", {}, {"forecast": [2]}),
}
# Agents and steps. The sampler matches only frames of more than ten detections.
SIZES = {"roads": (12, 10), "detections": (16, 24)}
OUR_OWN_HINT = "willReadFrequently"  # Chromium's advice to the tests that read pixels
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="session")
def run_of(tmp_path_factory):
    """A small run of each kind, made when first asked for. Tests must not change it."""

    @cache
    @mock.patch("ppl_abm.runs.folder.tree_bytes", tree_bytes)
    def make(kind):
        folder = tmp_path_factory.mktemp("kind")
        if kind == "open floor":
            return run_on(walker("a", range(8)) + walker("b", range(5), y=3), folder, method="ukf")
        if kind == "nobody":
            (known := folder / "known.csv").write_text("id,entry_time\nlate,500\n")
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                return run_on([(time, "", "", "") for time in range(3)], folder, known=known)
        if kind == "sources":
            scene = watched_hall(counters={"places": {"beam": "passage"}})
            crowd = simulate("concourse", scene=scene, agents=6, steps=20, seed=3)
            return track(crowd.sources, folder / "run", scene=scene, forecast=[2.4])
        model, world, options = SIMULATED[kind]
        agents, steps = SIZES.get(kind, (6, 16))
        simulate(model, folder, agents=agents, steps=steps, seed=3, **world)
        phones = folder / "phones.csv" if kind == "phones" else None
        inputs = {"scene": folder / "scene.toml", "phones": phones}
        return track(folder / "observations.csv", folder / "run", **inputs, **options)

    return make


@pytest.fixture(params=KINDS)
def any_run(request, run_of):
    return run_of(request.param)


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        if os.environ.get("CI"):
            pytest.fail("CI must install chromium")
        pytest.skip("there is no chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET.split())


@pytest.fixture(scope="module")
def tab(browser):
    """One for all reports, since each new one costs a process. With its errors and requests."""
    context = browser.new_context(offline=True, timezone_id="Asia/Kathmandu")
    page, faults, requests = context.new_page(), [], []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda said: OUR_OWN_HINT in said.text or faults.append(said.text))
    page.on("request", lambda request: requests.append(request.url))
    return page, faults, requests


@pytest.fixture
def opened(tab, tmp_path):
    """Writes a run's report and opens it. Any error or request of the page fails the test."""
    (page, faults, requests), path = tab, tmp_path / "report.html"
    faults.clear()
    requests.clear()

    def open_report(run, width=1280, limits=None):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(write_report(run, path, limits).as_uri())
        page.locator("#loading").wait_for(state="detached")
        return page

    yield open_report
    page.evaluate("0")  # which delivers the events that are still on their way
    assert (faults, set(requests)) == ([], {path.as_uri()})
