"""Processes for the tests of `watch`. Each is ended by the block that started it."""

import re
import subprocess
import sys
import time
from contextlib import contextmanager

PATIENCE = 300  # seconds; only a failing test waits so long
WAIT = {"timeout": 1000 * PATIENCE}
COMMAND = [sys.executable, "-m", "ppl_abm.cli"]


def command_with(constants):
    """`COMMAND`, with other values for some constants, by their dotted names."""
    script = f"""
from unittest.mock import patch
from ppl_abm.cli import main
for name, value in {constants!r}.items():
    patch(name, value).start()
main()
"""
    return [sys.executable, "-c", script]


@contextmanager
def started(command, **options):
    with subprocess.Popen([str(part) for part in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def watching(folder, program=COMMAND):
    """Gives the page's address, and the server's process."""
    command = [*program, "watch", folder, "--port", 0]
    with started(command, stdout=subprocess.PIPE, text=True) as server:
        yield re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0], server


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@contextmanager
def live_page(browser, address, width=1280):
    """An error in the page, or a request to anywhere else, fails the test."""
    size, faults = {"width": width, "height": 900}, []
    context = browser.new_context(viewport=size, timezone_id="Asia/Kathmandu")
    context.set_default_timeout(WAIT["timeout"])
    page = context.new_page()
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("request", lambda sent: sent.url.startswith(address) or faults.append(sent.url))
    page.goto(address)
    try:
        yield page
    finally:
        context.close()
    assert faults == []


def number_at(page, place):
    named = page.get_by_role("button", name=place, exact=True)
    return page.locator("#places tbody tr", has=named).locator("td").nth(1)
