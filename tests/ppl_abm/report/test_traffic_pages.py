"""Flows, queues, trips and levels of service on both pages, at a phone's width."""

import pytest
from playwright.sync_api import expect

from ppl_abm import track
from tests.support.live import WAIT, live_page, watching
from tests.support.turnstile import HALL, turnstile

pytestmark = pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")


def cells(page, table):
    rows = page.locator(f"#{table} tbody tr").all()
    return [row.locator("th, td").all_inner_texts() for row in rows]


def assert_shows_the_end_of(run, page):
    queue = run.queues().iloc[-1]
    west, east = cells(page, "traffic")
    assert west[:5] == ["=west", "60.0", "0.0", "0", "none"]
    out = 60 * run.flows().query("gate == 'east' and direction == 'out'")["mean"][-6:].mean()
    assert east[:4] == ["east", "0.0", f"{out:.1f}", f"{queue.people:.0f}"]
    assert east[4].startswith(f"{queue.wait:.0f} s")
    for use in ("walkway", "queue"):
        page.select_option("#service-use", use)
        levels = run.level_of_service(use).groupby("place")["level"].last().to_dict()
        assert {row[0]: row[2] for row in cells(page, "service")} == levels
    assert levels["<b>lane"] > "B"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("#traffic").evaluate("t => t.offsetWidth <= t.parentNode.clientWidth")


def test_both_pages_show_the_runs_figures(opened, browser, tmp_path):
    run = track(turnstile(), tmp_path / "run", scene=HALL, noise=0.05)
    page = opened(run, width=360)
    page.locator("#time").press("End")
    assert_shows_the_end_of(run, page)
    assert cells(page, "trips")[0][:3] == ["=west", "east", str(run.trips()["people"][0])]
    with watching(run.folder) as (address, _), live_page(browser, address, width=360) as page:
        expect(page.locator("#traffic")).to_be_visible(**WAIT)
        assert_shows_the_end_of(run, page)
