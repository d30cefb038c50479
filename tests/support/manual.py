"""Runs the commands and the code of a page, in order, in the current folder."""

import re
import shlex
from pathlib import Path

import pytest

from ppl_abm import simulate
from ppl_abm.cli import main


def blocks(page):
    return re.findall(
        r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


def run_commands(lines):
    for program, *arguments in map(shlex.split, filter(None, lines)):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert (program, stop.value.code) == ("ppl-abm", 0)


def run_blocks(blocks):
    for language, text in blocks:
        if language == "python":
            exec(text, {"__name__": "manual"})
        elif language == "toml":
            Path("shown.toml").write_text(text)
            assert len(simulate("concourse", scene="shown.toml", agents=3).truth) > 30
        else:
            run_commands(text.replace("\\\n", "").splitlines())
