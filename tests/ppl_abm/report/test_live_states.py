"""The live page and `/health` at a phone's width, while `track` stalls, dies and resumes."""

import json
import subprocess
from contextlib import ExitStack
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from playwright.sync_api import expect

from ppl_abm import write_scene
from ppl_abm.runs.layout import LOCK
from tests.support.live import WAIT, command_with, live_page, started, wait_until, watching
from tests.support.made_runs import room

QUICK = command_with({"ppl_abm.commands.watch.latest.STALL_SECONDS": 0.5})
ZONE = "waiting_area_platform_12"
# The most lines on which a word or an interval is drawn.
MOST_LINES = """nodes => Math.max(...nodes.flatMap((node) => {
    const walker = document.createTreeWalker(node, NodeFilter.SHOW_TEXT), lines = [];
    while (walker.nextNode()) for (const word of walker.currentNode.data.matchAll(/In .*|\\S+/g)) {
        const range = new Range();
        range.setStart(walker.currentNode, word.index);
        range.setEnd(walker.currentNode, word.index + word[0].length);
        lines.push(range.getClientRects().length);
    }
    return lines;
}))"""


def test_the_page_and_a_monitor_are_told_the_true_state(browser, command, tmp_path):
    scene, folder = tmp_path / "site.toml", tmp_path / "run"
    write_scene(room(zone=ZONE).model_copy(update={"capacities": {ZONE: 1}}), scene)
    options = ["--scene", scene, "--noise", 0.1, "--out", folder]
    options += [part for seconds in (2, 5, 10) for part in ("--forecast", seconds)]

    def start(*more):
        track = started([*QUICK, "track", "-", *options, *more], stdin=subprocess.PIPE, bufsize=0)
        return processes.enter_context(track)

    def send(*times, text=""):
        rows = "".join(f"{time},{who},10,{who}\n" for time in times for who in (4, 6))
        tracker.stdin.write((text + rows).encode())

    def says(words, state, status):
        expect(page.locator("#state")).to_have_text(words, **WAIT)
        try:
            answer = build_opener(ProxyHandler({})).open(f"{address}health")
        except HTTPError as error:
            answer = error
        with answer:
            health = json.load(answer)
        assert (health["state"], answer.status, health["well"]) == (state, status, status == 200)
        return health

    def shows(selector, text):
        expect(page.locator(selector)).to_have_text(text, **WAIT)

    with ExitStack() as processes:
        tracker = start()
        wait_until((folder / LOCK).exists)
        address, _ = processes.enter_context(watching(folder, QUICK))
        page = processes.enter_context(live_page(browser, address, width=360))
        says("Waiting for the first readings.", "waiting", 200)
        tracker.kill()
        says("The run has stopped.", "stopped", 503)
        shows("#why", "track ended before its first reading.")

        tracker = start()
        says("Waiting for the first readings.", "waiting", 200)
        send(0, 0.1, 0.2, 0.3, text="time,id,x,y\n")
        shows("#clock", "0.3 s")
        says("The feed has stalled.", "stalled", 503)
        shows("#skipped", "None")
        send(0.1, text="junk,a,b,c\n")
        expect(page.locator("#skipped")).to_contain_text("2 row(s) came too late", **WAIT)
        health = says("The feed has stalled.", "stalled", 503)
        assert health["lost"] == {
            "malformed": 1,
            "late": 2,
            "skipped": 0,
            "left_out": 0,
            "mended": 0,
        }
        assert [(each["place"], each["state"]) for each in health["alerts"]] == [(ZONE, "over")]
        assert health["age"] > health["lag"] + 0.5
        assert float(page.inner_text("#lag").removesuffix(" s")) > 0.5
        refusal = command("report", folder)
        assert (refusal.status, "still being written by track" in refusal.err) == (2, True)

        page.locator("#log").scroll_into_view_if_needed()
        assert page.evaluate("scrollY") > 300
        for pinned in ("#status", "#alerts"):
            expect(page.locator(pinned)).to_be_in_viewport(ratio=1)
        assert page.locator("#places, dt").evaluate_all(MOST_LINES) == 1

        tracker.kill()
        says("The run has stopped.", "stopped", 503)
        assert "finish it with track --resume" in command("report", folder).err
        tracker = start("--resume")
        says("The run is starting again.", "resuming", 200)
        send(15, 30, 45, text="time,id,x,y\n")
        shows("#clock", "45.0 s")
        wait_until(lambda: float(page.inner_text("#lag").split()[0]) > 4)
        says("Live.", "live", 200)  # it now reports every 15 s
        tracker.stdin.close()
        says("The feed has ended.", "ended", 503)
