"""An earlier run is only set aside until the one that replaces it is complete."""

from __future__ import annotations

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from ppl_abm.errors import InputError
from ppl_abm.files.runs import files_in

PREFIX = ".replaced-"


class Replacement:
    """Clears a folder of a run's files, in a way that can be undone."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._created = folder, not folder.exists()
        if blocked := [path for path in files_in(folder) if path.is_dir()]:
            raise InputError(f"{blocked[0]}: is a folder, where a file must go")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._aside = Path(tempfile.mkdtemp(prefix=PREFIX, dir=folder))
        except OSError as error:
            cause = f"cannot write to it as a folder: {error.strerror}"
            raise InputError(f"{folder}: {cause}") from None
        for path in files_in(folder):
            path.replace(self._aside / path.name)
        with suppress(OSError):
            self._aside.rmdir()  # only if it is empty

    def undo(self) -> None:
        for path in files_in(self._folder):
            path.unlink()
        for path in reversed(files_in(self._aside)):
            path.replace(self._folder / path.name)
        for emptied in (self._aside, *[self._folder] * self._created):
            with suppress(OSError):
                emptied.rmdir()


def discard_replaced(folder: Path) -> None:
    for earlier in folder.glob(PREFIX + "*"):
        shutil.rmtree(earlier)
