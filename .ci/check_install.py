"""Run by a fresh environment's Python, with the packages' tracked files on standard input."""

import sys
import sysconfig
from importlib.metadata import files
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("ppl_abm", "inference")

home = Path(sysconfig.get_path("purelib"))
for package in PACKAGES:
    if (origin := find_spec(package).origin) != str(home / package / "__init__.py"):
        sys.exit(f"{package} would be imported from {origin}, not from {home}")

tracked = set(sys.stdin.read().split())
installed = {
    path.as_posix()
    for path in files("ppl-abm")
    if path.suffix != ".pyc" and path.parts[0] != ".." and ".dist-info" not in path.parts[0]
}
if installed != tracked:
    sys.exit(f"missing: {sorted(tracked - installed)}; unwanted: {sorted(installed - tracked)}")
print(f"{len(installed)} files, imported from {home}")
