"""Each release has a folder here, named after its commit, which `make.py` filled."""

import json
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = ("5e200f8", "deb7188")


def document(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())
