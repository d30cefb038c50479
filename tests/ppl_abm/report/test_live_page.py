"""The page of `watch` in headless Chromium. Each step waits for a condition, and none is timed."""

import re
import shutil

import pytest
from playwright.sync_api import expect

from tests.support.live import WAIT, live_page, number_at, watching
from tests.support.made_runs import KINDS, room
from tests.support.runs import run_on, walker


def test_the_page_follows_each_kind_of_run_that_takes_the_folders_place(run_of, browser, tmp_path):
    folder = shutil.copytree(run_of(KINDS[0]).folder, tmp_path / "run")
    with watching(folder) as (address, server), live_page(browser, address, width=360) as page:
        for run in map(run_of, KINDS):
            shutil.rmtree(folder)
            expect(page.locator("#state")).to_have_text("The run cannot be read.", **WAIT)
            shutil.copytree(run.folder, tmp_path / "next").rename(folder)
            expect(page.locator("#state")).to_have_text("The run has ended.", **WAIT)
            last = run.occupancy().groupby("place").last()
            place = last["mean"].idxmax()
            mean, interval = number_at(page, place).inner_text().split()
            assert float(mean) == pytest.approx(last.loc[place, "mean"], abs=0.051)
            assert interval == "({low:.0f}\N{EN DASH}{high:.0f})".format(**last.loc[place])
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert not re.search(r"\b(NaN|nan|undefined|null|None)\b", page.inner_text("body"))
        server.kill()
        expect(page.locator("#state")).to_have_text("No answer from ppl-abm watch.", **WAIT)


def test_names_stay_text(browser, tmp_path):
    zone = '=<img src=x onerror="throw 1">, </script>'
    scene = room(zone=zone, west="<b>").model_copy(update={"capacities": {zone: 0}})
    run = run_on(walker("<i>", range(9), y=5), tmp_path, scene=scene, noise=0.1)
    folder = run.folder.rename(tmp_path / "<u>run")
    with watching(folder) as (address, _), live_page(browser, address) as page:
        expect(page.locator("#alerts")).to_contain_text(f"{zone} is over its capacity of 0", **WAIT)
        expect(page.locator("#place-title")).to_have_text(f"People at {zone}", **WAIT)
        assert page.inner_text("h1") == "<u>run"
        assert page.locator("img, u").count() == 0
