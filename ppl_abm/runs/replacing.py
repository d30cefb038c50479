"""Sets an earlier run aside until the run that replaces it is complete."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from ppl_abm.files.outputs import Ledger, keep_beside, refuse_non_files, warn_of_stranger, writable
from ppl_abm.runs import layout
from ppl_abm.runs.owning import sorted_out

PREFIX = ".replaced-"


class Replacement:
    """Clears a folder of a run's files, in a way that can be undone."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._ledger = folder, Ledger(folder)
        self._earlier, others = sorted_out(folder)
        refuse_non_files(others)
        self._noted = self._ledger.path.stat().st_size if self._ledger.is_sound() else 0
        with writable(folder):
            self._aside = Path(tempfile.mkdtemp(prefix=PREFIX, dir=folder))
        Ledger(self._aside).add([path.name for path in self._earlier], "track", folder)
        # The checkpoint goes last, since it vouches for the tables.
        for path in sorted(self._earlier, key=lambda path: path.name == layout.CHECKPOINT):
            path.replace(self._aside / path.name)
        for path in others:
            if path.name == layout.REPORT:
                warn_of_stranger(path, "track")
            else:
                keep_beside(path, "track").unlink()
        if not self._earlier:
            self._aside.rmdir()

    def undo(self) -> None:
        for path in sorted_out(self._folder)[0]:
            path.unlink()
        for path in reversed(self._earlier):
            if os.path.lexists(path):
                keep_beside(path, "track")
            (self._aside / path.name).replace(path)
        if self._noted:
            os.truncate(self._ledger.path, self._noted)
        elif self._ledger.is_sound():
            self._ledger.path.unlink()
        _discard(self._aside)


def discard_replaced(folder: Path) -> None:
    for earlier in folder.glob(PREFIX + "*"):
        _discard(earlier)


def _discard(aside: Path) -> None:
    if (ledger := Ledger(aside)).is_sound():
        for path in list(aside.iterdir()):
            if ledger.shows(path.name, "track"):
                path.unlink()
        ledger.path.unlink()
        with suppress(OSError):
            aside.rmdir()  # only if it is empty
