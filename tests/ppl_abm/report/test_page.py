"""The page in headless Chromium, used as a reader would use it."""

import io
import json
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import stats

from ppl_abm import InputError, track, write_report
from ppl_abm.report import chance_of_passing, payload
from tests.support.made_runs import crossing, made_run, room

# The middle of the pixels that have a colour, in the canvas's own coordinates.
FIND_COLOUR = """(canvas, colour) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = [];
    for (let i = 0; i < data.length; i += 4) {
        if (colour.every((part, k) => Math.abs(data[i + k] - part) < 12) && data[i + 3] > 250) {
            found.push([(i / 4) % canvas.width, Math.floor(i / 4 / canvas.width)]);
        }
    }
    return found;
}"""
BLUE, ORANGE = [0x00, 0x72, 0xB2], [0xE6, 0x9F, 0x00]


@pytest.fixture
def run(tmp_path):
    places = {t: {"middle": stats.poisson(20 + 3 * t).pmf(range(99))} for t in range(10)}
    return made_run(tmp_path / "run", crossing(), places)


def pixels(page, colour):
    return np.array(page.locator("#map").evaluate(FIND_COLOUR, colour))


def cells(page, table, name):
    row = page.locator(f"#{table} tbody tr", has=page.get_by_role("button", name=name, exact=True))
    return row.locator("td").all_inner_texts()


def test_every_kind_of_run_opens_and_fits_a_narrow_screen(any_run, opened):
    page = opened(any_run, width=360, limits=3)
    page.locator("#time").press("End")
    last = any_run.occupancy().groupby("place").last()
    place = last["mean"].idxmax()
    mean, interval = cells(page, "places", place)[0].split()
    assert float(mean) == pytest.approx(last.loc[place, "mean"], abs=0.051)
    assert interval == "({low:.0f}\N{EN DASH}{high:.0f})".format(**last.loc[place])
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert not re.search(r"\b(NaN|nan|undefined|null|None)\b", page.inner_text("body"))
    assert page.locator(".check .advice").count() > 0
    assert page.locator("#person").count() == (len(any_run.estimates()) > 0)


def test_a_person_is_drawn_where_they_are_and_a_click_shows_their_chances(run, opened):
    page = opened(run)
    page.locator("#show-readings").uncheck()
    page.locator("#time").fill("8")
    gates, person = pixels(page, ORANGE), pixels(page, BLUE).mean(0)
    scale = (np.ptp(gates[:, 0]) - 5) / 20  # the gates are 20 m apart, and 6 pixels thick
    assert (person - gates.mean(0)) / scale * [1, -1] + [10, 5] == pytest.approx([10, 7], abs=0.1)
    page.locator("#map").click(position=dict(zip("xy", person + 4, strict=True)))
    expect(page.locator("#person-title")).to_have_text("Person ann")
    expect(page.locator("#person-exit li")).to_have_text(["east90%", "west10%"])
    page.locator("#person-exit .chart").first.click(position={"x": 41, "y": 50})
    expect(page.locator("#clock")).to_have_text("0 s")
    expect(page.locator("#person-exit li")).to_have_text(["east50%", "west50%"])


def test_the_keyboard_alone_plays_steps_zooms_and_finds_people(run, opened):
    page = opened(run)
    page.locator("#show-readings").evaluate("box => box.click()")  # they cover the people

    def tab_to(target):
        for _ in range(30):
            if page.evaluate("document.activeElement.id") == target:
                return
            page.keyboard.press("Tab")
        pytest.fail(f"Tab never reaches {target}")

    tab_to("play")
    page.keyboard.press("Space")
    expect(page.locator("#play")).to_have_text("Pause")
    expect(page.locator("#play")).to_have_text("Play", timeout=30_000)
    tab_to("time")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#clock")).to_have_text("8 s")
    tab_to("map")
    before = pixels(page, BLUE).mean(0)
    page.keyboard.press("+")
    assert pixels(page, BLUE).mean(0)[1] < before[1] - 10
    tab_to("find-id")
    page.keyboard.type("bo\n")
    expect(page.locator("#person-title")).to_have_text("Person bo")
    expect(page.locator("#clock")).to_have_text("3 s")
    tab_to("next")
    page.keyboard.press("Enter")
    expect(page.locator("#person-title")).to_have_text("Person ann")


def test_a_limit_typed_in_the_page_gives_the_chances_that_python_gives(run, opened):
    page = opened(run, limits={"middle": 30})
    page.locator("#time").fill("4")

    def expected(limit):
        chances = chance_of_passing(run, limit)["chance"]
        return [f"{chance:.0%}".replace("100%", ">99%") for chance in (chances[4], chances.max())]

    assert cells(page, "places", "middle")[-2:] == expected(30)
    page.locator("#limit").fill("41")
    assert cells(page, "places", "middle")[-2:] == expected(30)
    page.get_by_label("Limit for middle").fill("")
    assert cells(page, "places", "middle")[-2:] == expected(41)
    page.get_by_title("Go to 9 s").click()
    expect(page.locator("#clock")).to_have_text("9 s")
    page.locator("#limit").fill("-3")
    assert cells(page, "places", "middle")[-2:] == ["\N{EN DASH}"] * 2


def test_the_gates_follow_the_slider(run, opened):
    page = opened(run)
    page.locator("#time").fill("4")
    assert cells(page, "gates", "west") == ["1.1", "0.0", "0.8", "0.8"]
    page.locator("#time").fill("6")
    assert cells(page, "gates", "west") == ["0.2", "0.8", "0.8", "0.8"]


def test_a_users_text_stays_text(opened, tmp_path):
    west, east, ann, zone = "</script><b>west", "{{ 7*7 }} & <!--", "=1+1 <u>Zoë</u>", "__proto__"
    places = {time: {zone: [1], '"><b>': [1]} for time in range(10)}
    inputs = {"readings": {"path": "<b>today.csv"}}
    scene, people = room(west, east, zone), crossing(west, east, ann)
    page = opened(made_run(tmp_path / "run", people, places, scene, inputs=inputs))
    page.locator("#find-id").fill(ann)
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("run: <b>today.csv")
    expect(page.locator("#person-title")).to_have_text(f"Person {ann}")
    expect(page.locator("#person-exit li span")).to_have_text([east, west])
    expect(page.locator("tbody th")).to_have_text([zone, '"><b>', zone, west, east])
    assert page.locator("u, h1 b, table b, pre b").count() == 0


@pytest.mark.parametrize(
    ("origin", "shown"),
    [("2016-06-01T23:59:58", "2016-06-02 00:00:07"), ("08:30:00Z", "08:30:09 UTC")],
)
def test_clock_times_are_shown_as_they_were_given(origin, shown, opened, tmp_path):
    page = opened(made_run(tmp_path / "run", crossing(), origin=origin))
    page.locator("#time").press("End")
    expect(page.locator("#clock")).to_have_text(shown)


def test_a_run_of_one_moment_opens(opened, tmp_path):
    page = opened(made_run(tmp_path / "run", crossing()[:1]))
    page.locator("#play").click()
    expect(page.locator("#play")).to_have_text("Play")
    expect(page.locator("#person-title")).to_have_text("1 person followed now")


def test_a_large_run_is_thinned_says_so_and_keeps_its_peak(opened, tmp_path, monkeypatch):
    monkeypatch.setattr(payload, "MOST_FRAMES", 10)
    monkeypatch.setattr(payload, "MOST_PLACES", 1)
    usual = {"hall": [0, 1], "quiet": [1], "named": [1]}
    places = {time: usual | ({"hall": [0] * 9 + [1]} if time == 37 else {}) for time in range(100)}
    page = opened(made_run(tmp_path / "run", crossing(), places), limits={"hall": 8, "named": 1})
    notices = " ".join(page.locator(".notice").all_inner_texts())
    for phrase in ("one reading time in 10", "busiest time in every 10", "2 busiest of 3"):
        assert phrase in notices
    assert page.locator("#time").get_attribute("max") == "10"
    assert cells(page, "places", "hall")[1::3] == ["9.0\n37 s", ">99%"]
    assert float(cells(page, "gates", "west")[2]) == pytest.approx(0.8 + 0.05, abs=0.051)


@pytest.mark.parametrize("most", ["MOST_FRAMES", "MOST_MARKS"])
def test_each_number_leads_to_its_moment_though_the_replay_is_thinned(
    most, opened, tmp_path, monkeypatch
):
    monkeypatch.setattr(payload, most, 10)
    crowds = {22: 7, 37: 9, 41: 2}
    places = {time: {"hall": [0] * crowds.get(time, 1) + [1]} for time in range(100)}
    page = opened(made_run(tmp_path / "run", crossing(), places), limits=5)
    for number in (">99%", "9.0"):
        page.locator("#time").press("Home")
        page.locator("#places").get_by_role("button", name=number).click()
        expect(page.locator("#clock")).to_have_text("37 s")
        now, *_, chance, highest = cells(page, "places", "hall")
        assert (now[:3], chance, highest) == ("9.0", ">99%", ">99%")
    expect(page.locator("#replay-title")).to_contain_text("people as at")


def test_a_gates_busiest_span_leads_to_its_start(run, opened):
    page = opened(run)
    page.locator("#gates").get_by_role("button", name="0.8").click()
    expect(page.locator("#clock")).to_have_text("5 s")
    expect(page.locator("#gate-title")).to_have_text("west")


def test_the_view_is_in_the_address(run, opened):
    page = opened(run, limits={"middle": 30})

    def view():
        page.locator("#loading").wait_for(state="detached")
        values = "all => all.map((each) => [each.value, each.checked])"
        return page.inner_text("main"), page.locator("input, select").evaluate_all(values)

    usual, address = view(), page.url
    page.locator("#time").fill("3")
    page.locator("#next").click()
    page.locator("#gates").get_by_role("button", name="west").click()
    page.get_by_label("Limit for middle").fill("")
    page.locator("#limit").fill("41")
    page.locator("#horizon").select_option("-1")
    page.locator("#show-readings").uncheck()
    page.locator("#zoom-in").click()
    chosen, gates = view(), pixels(page, ORANGE).tolist()
    page.reload()
    assert (view(), pixels(page, ORANGE).tolist()) == (chosen, gates)
    page.goto(f"{address}#time=x&person=nobody&place=?&horizon=7&map=1_2")
    expect(page.locator("#find-id")).to_have_value("")
    assert view() == usual


def test_the_box_for_an_id_holds_the_chosen_one(run, opened):
    page = opened(run)
    page.locator("#time").fill("3")
    page.locator("#find-id").fill("bo")
    page.keyboard.press("Enter")
    page.locator("#next").click()
    expect(page.locator("#find-id")).to_have_value("ann")
    page.locator("#map").click(position={"x": 3, "y": 3})
    expect(page.locator("#find-id")).to_have_value("")


def test_a_report_says_once_that_its_run_has_been_resumed(tmp_path):
    def go_on(time):
        rows = f"time,id,x,y\n{time},a,{time},1\n{time + 1},a,{time + 1},1\n"
        track(io.BytesIO(rows.encode()), tmp_path, resume=True)
        return path.exists() and path.read_text("utf-8").count("Out of date: the run was resumed")

    path = tmp_path / "report.html"
    go_on(0)
    write_report(tmp_path)
    assert [go_on(2), go_on(4)] == [1, 1]
    assert "Out of date" not in write_report(tmp_path).read_text("utf-8")
    path.write_text("<h1>Mine</h1>")
    assert (go_on(6), path.read_text()) == (0, "<h1>Mine</h1>")


def test_every_kind_of_lost_row_is_named(opened, tmp_path):
    feed = {"malformed": 1200, "late": 0, "skipped": 3, "left_out": 4, "mended": 5}
    page = opened(made_run(tmp_path / "run", crossing(), feed=feed))
    said = ["1,200 line(s) of the feed were malformed", "3 row(s) lacked", "4 row(s) were left out"]
    expect(page.locator(".notice")).to_contain_text([*said, "5 count(s) from a counter"])
    assert page.locator(".notice").count() == 4


def test_only_a_run_that_was_stopped_or_empty_says_so(run, run_of, tmp_path):
    def page_of(run):
        return write_report(run, tmp_path / "page.html").read_text(encoding="utf-8")

    assert not re.search("stopped early|Nobody was present|malformed,", page_of(run))
    assert "Nobody was present" in page_of(run_of("nobody"))
    stopped = run.record | {"complete": False, "feed": {"malformed": 3, "late": 0}}
    (run.folder / "run.json").write_text(json.dumps(stopped))
    assert re.search(r"stopped early.*--resume[\s\S]*3 line\(s\)", page_of(run.folder))


def test_the_command_writes_the_same_page_each_time_and_points_to_it(run, command):
    outcome = command("report", run.folder, "--limit", "middle=30")
    first = (run.folder / "report.html").read_bytes()
    assert (outcome.status, outcome.err) == (0, "")
    assert str(run.folder / "report.html") in outcome.out
    assert write_report(run, limits={"middle": 30}).read_bytes() == first
    assert write_report(run).read_bytes() != first


def test_the_page_never_replaces_a_table(run):
    with pytest.raises(InputError, match=r"must end in \.html"):
        write_report(run, run.folder / "estimates.csv")


@pytest.mark.parametrize("damage", ["delete", "cut short"])
@pytest.mark.parametrize("name", ["run.nc", "run-scene.toml", "estimates.csv", "crowding.csv"])
def test_a_damaged_run_is_refused_by_name(name, damage, run_of, command, tmp_path):
    path = shutil.copytree(run_of("ukf").folder, tmp_path / "run") / name
    path.unlink() if damage == "delete" else path.write_bytes(path.read_bytes()[:29])
    outcome = command("report", path.parent)
    assert outcome.status == 2
    assert name in outcome.err
    assert not (path.parent / "report.html").exists()
