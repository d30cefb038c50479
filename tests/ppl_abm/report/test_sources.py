"""The report, the live page and the scores of a run on several sources."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from ppl_abm import InputWarning, Run, report, score, simulate, track
from ppl_abm.report import payload
from tests.ppl_abm.report.test_page import pixels
from tests.support.live import WAIT, live_page, watching
from tests.support.sites import watched_hall

EAST = '=<img src=x onerror="throw 1">'
CUT = 22.0
BLIND, INFERRED = [0xDD, 0xE1, 0xE6], [0xA8, 0x43, 0x7F]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The east camera is cut for good."""
    folder = tmp_path_factory.mktemp("site")
    crowd = simulate("concourse", folder, scene=watched_hall(east=EAST), agents=20, steps=36)
    sent = crowd.sources | {EAST: crowd.sources[EAST].query("time < @CUT")}
    with pytest.warns(InputWarning, match="fallen silent"):
        track(sent, folder / "run", scene=crowd.scene)
    return folder


def with_health(site, folder, rows):
    shutil.copytree(site / "run", folder)
    columns = Run(folder).sources().columns
    table = pd.DataFrame(rows, columns=columns[:3]).reindex(columns=columns)
    table.to_csv(folder / "sources.csv", index=False)
    return Run(folder)


def seen_and_inferred(run):
    last = run.occupancy()["time"].max()
    shown, inferred = ((rows["time"] == last).sum() for rows in (run.estimates(), run.inferred()))
    assert 0 < inferred < shown
    return f"{shown - inferred} seen now, {inferred} inferred"


def test_the_report_says_when_a_camera_was_silent_and_draws_its_view_as_blind(site, opened):
    run = Run(site / "run")
    since = run.sources().query("state == 'silent'")["time"].min()
    page = opened(run)
    assert CUT <= since < CUT + 4
    assert f"“{EAST}” was silent from {since:.1f} s to the end" in page.inner_text("#troubles")
    assert "Look at: Sources" in page.inner_text("#verdict")
    assert page.locator("img").count() == 0

    def blind_width(time):
        page.locator("#time").fill(str(round(time / 0.8)))
        heights = np.bincount(pixels(page, BLIND)[:, 0])
        return (heights > 20).sum()

    assert blind_width(28.8) / blind_width(CUT - 2) == pytest.approx(12 / 4, rel=0.1)
    page.locator("#time").press("End")
    assert seen_and_inferred(run) in page.inner_text("#seen")
    assert len(pixels(page, INFERRED))
    states = page.locator("#sources tbody td:first-of-type").all_inner_texts()
    assert states == ["working", "silent", "working"]


def test_the_report_lists_each_spell_of_each_trouble(site, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(payload, "MOST_TRACE_POINTS", 2)  # thinning must lose no change
    states = ["working", "disagrees", "disagrees", "working", "working", "disagrees", "working"]
    rows = [(4.0 * n, "west", state) for n, state in enumerate(states)]
    page = opened(with_health(site, tmp_path / "run", rows))
    west, east = page.locator("#troubles p").all_inner_texts()
    assert west.startswith("Sources disagree: “west”")
    assert "from 4.0 s to 12.0 s, from 20.0 s to 24.0 s." in west
    assert f"“{EAST}” has sent nothing" in east
    # A feed lists counters that the site may not have.
    assert "doors" not in page.inner_text("#sources") + page.inner_text("#diagnostics")


def test_the_live_page_says_what_is_wrong_now(site, browser, tmp_path):
    run = Run(shutil.copytree(site / "run", tmp_path / "run"))
    with watching(run.folder) as (address, _), live_page(browser, address, width=360) as page:
        expect(page.locator("#troubles")).to_contain_text(f"“{EAST}” is silent now", **WAIT)
        assert seen_and_inferred(run) in page.inner_text("#seen")
        assert page.locator("img").count() == 0
        last = run.occupancy()["time"].max()
        with (run.folder / "sources.csv").open("a") as file:
            rows = [(last, f"'{EAST}", "working"), (last, "west", "disagrees")]
            pd.DataFrame(rows).reindex(columns=range(7)).to_csv(file, header=False, index=False)
        expect(page.locator("#troubles")).to_contain_text("Sources disagree: “west”", **WAIT)
        assert "silent" not in page.inner_text("body")


def test_the_figure_tells_the_inferred_from_the_seen(site):
    figure = report.plot_moment(site / "run")
    assert {"inferred", "view"} <= {text.get_text() for text in figure.legends[0].texts}


def test_scores_take_the_ids_for_the_trackers_own_and_count_people(site, command, tmp_path):
    truth = pd.read_csv(site / "truth.csv")
    # A truth with other ids, that lacks every other time.
    sparse = truth[truth["time"].isin(truth["time"].unique()[::2])]
    sparse.assign(id=sparse["id"] + 1000).to_csv(tmp_path / "other.csv", index=False)
    whole, other = (score(site / "run", f) for f in (site / "truth.csv", tmp_path / "other.csv"))
    assert other["now"]["idf1"] == pytest.approx(whole["now"]["idf1"], abs=0.05)
    assert whole["now"]["idf1"] > 0.7
    assert whole["now"]["missed"] < whole["sensor"]["missed"]
    floor = Run(site / "run").occupancy().query("place == 'floor'").set_index("time")["mean"]
    errors = (floor - truth.groupby("time").size()).abs()
    assert whole["floor"]["error"] == pytest.approx(errors.mean())
    said = command("score", site / "run", "--truth", site / "truth.csv", "--json").out
    assert json.loads(said)["zones"] == whole["zones"]
