"""From a real MQTT broker, through `mosquitto_sub | ppl-abm track -`, to the page in Chromium."""

import json
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack
from itertools import count

import pytest
from playwright.sync_api import expect

from ppl_abm import Run, write_scene
from tests.support.live import (
    PATIENCE,
    WAIT,
    command_with,
    live_page,
    number_at,
    started,
    wait_until,
    watching,
)
from tests.support.made_runs import room

PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
PROGRAMS = BROKER, PUBLISH, SUBSCRIBE = [
    shutil.which(f"mosquitto{end}", path=PATH) for end in ("", "_pub", "_sub")
]
TOPIC = "site/people"
# Each message holds a whole time, so no silence is too short to end one.
IMPATIENT = command_with(
    {
        "ppl_abm.readings.feeds.silences.LEAST": 0.2,
        "ppl_abm.readings.feeds.silences.AT_FIRST": 0.2,
        "ppl_abm.commands.watch.latest.STALL_SECONDS": 0.5,
    }
)


@pytest.fixture
def port():
    if not all(PROGRAMS):
        if os.environ.get("CI"):
            pytest.fail("CI must install mosquitto and mosquitto-clients")
        pytest.skip("there is no MQTT broker: install mosquitto and mosquitto-clients")
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def test_messages_reach_the_page_through_junk_and_a_restart(port, browser, tmp_path):
    scene, folder, log = tmp_path / "site.toml", tmp_path / "live", tmp_path / "broker.log"
    write_scene(room().model_copy(update={"capacities": {"middle": 2}}), scene)
    settings = tmp_path / "mosquitto.conf"
    settings.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type all\n")
    client, steps = ["-h", "127.0.0.1", "-p", str(port), "-q", "1", "-t", TOPIC], count()

    def start_broker():
        said = processes.enter_context(log.open("w"))
        broker = processes.enter_context(started([BROKER, "-c", settings], stderr=said))
        wait_until(lambda: logged(" running", broker))
        return broker

    def logged(text, broker):
        assert broker.poll() is None, log.read_text()
        return text in log.read_text()

    def publish(message):
        subprocess.run([PUBLISH, *client, "-m", message], check=True, timeout=PATIENCE)

    def walk_until(last):
        """Four cross the zone together, and are in it from 5.8 s to 9.2 s."""
        for time in (step / 2 for step in steps):
            people = [{"id": f"p{n}", "x": 1 + 1.2 * time, "y": 3.5 + n} for n in range(4)]
            publish(json.dumps({"time": time, "people": people}))
            if time == last:
                return

    def shows(selector, text):
        expect(page.locator(selector)).to_contain_text(text, **WAIT)

    with ExitStack() as processes:
        broker = start_broker()
        subscriber = processes.enter_context(started([SUBSCRIBE, *client], stdout=subprocess.PIPE))
        options = ["--scene", scene, "--noise", 0.1, "--forecast", 2, "--out", folder]
        track = [*IMPATIENT, "track", "-", *options]
        tracker = processes.enter_context(started(track, stdin=subscriber.stdout))
        wait_until(lambda: logged("SUBACK", broker))
        walk_until(1.5)
        wait_until(lambda: (folder / "checkpoint.npz").exists() or tracker.poll() is not None)
        address, _ = processes.enter_context(watching(folder, IMPATIENT))
        page = processes.enter_context(live_page(browser, address))

        # No later message completes this time: the silence does.
        shows("#clock", "1.5 s")
        expect(number_at(page, "floor")).to_contain_text("4.0", **WAIT)
        assert page.inner_text("#alerts") == ""
        shows("#state", "The feed has stalled.")

        publish('{"time": 2, "people": [{"id": "p0", "x"')
        walk_until(5.5)
        shows("#alerts", "middle may pass its capacity of 2")
        shows("#log", "middle may pass its capacity of 2 in 2 s")
        shows("#skipped", "1 line(s) of the feed were malformed, and were not used.")

        broker.terminate()
        broker.wait(PATIENCE)
        broker = start_broker()
        wait_until(lambda: logged("SUBACK", broker))
        walk_until(7.5)
        shows("#alerts", "middle is over its capacity of 2, since 6.0 s.")
        walk_until(11)
        shows("#log", "9.5 s: middle is clear.")
        assert page.inner_text("#alerts") == ""

        shows("#clock", "11.0 s")
        subscriber.terminate()
        shows("#state", "The feed has ended.")
        assert tracker.wait(PATIENCE) == 0
    run = Run(folder)
    assert run.alerts()["state"].tolist() == ["expected", "over", "clear"]
    assert (len(run.readings()), run.record["feed"]["malformed"]) == (23 * 4, 1)
