"""Locks a run folder for one writer, and tells the run's own files from anyone else's."""

import json
import os
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ppl_abm.errors import InputError, warn
from ppl_abm.files.outputs import Ledger, head, is_plain, made_folder, writable
from ppl_abm.runs import layout
from ppl_abm.runs.blocks import encoded
from ppl_abm.runs.checkpoints import PARTIAL, Checkpoint, read_checkpoint
from ppl_abm.runs.growing import end_of
from ppl_abm.runs.layout import LOCK
from ppl_abm.runs.run import Run
from ppl_abm.runs.status import read_status
from ppl_abm.runs.trimming import complete_trim
from ppl_abm.scene.storage import scene_sources, toml_text

HEADERS = {name: [columns] for name, columns in layout.TABLES.items()} | {
    layout.READINGS: list(layout.READING_COLUMNS.values()),
    layout.PHONES: [layout.READING_COLUMNS["tracks"]],
}


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Lock the folder, or refuse if it is locked. The system frees the lock of a dead process."""
    path, busy = folder / LOCK, f"{folder} is being written by another run"
    advice = "wait for it to end, or choose another --out"
    with made_folder(folder):
        if os.path.lexists(path) and not (is_plain(path) and not path.stat().st_size):
            raise InputError(f"{path} is in the way; move it, unless a run is writing {folder}")
        lock = FileLock(path, timeout=0.3)  # `watch` holds it for an instant, to test it
        with writable(folder):
            path.open("a").close()
        try:
            inode = path.stat().st_ino
            if _has_locks(folder):
                lock.acquire()
            if path.stat().st_ino != inode:  # a run that was ending has removed what we locked
                raise Timeout(str(path))
        except (Timeout, FileNotFoundError):
            lock.release()
            raise InputError(f"{busy}; {advice}") from None
        try:
            path.touch()  # what is older is an earlier writer's
            for left in folder.glob(PARTIAL + "*"):
                shutil.rmtree(left, ignore_errors=True)
            complete_trim(folder)
            yield
        finally:
            with suppress(OSError):
                path.unlink()
            lock.release()


def _has_locks(folder: Path) -> bool:
    """Some network file systems have none. A lock file in their place would outlive a kill."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as trial:
            try:
                fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                risk = "so nothing stops a second run from writing it; start only one"
                warn(f"{folder} is on a file system with no locks ({error.strerror}), {risk}")
                return False
    return True


def sorted_out(folder: Path) -> tuple[list[Path], list[Path]]:
    """Split the files that have a run's names into its own, with the record first, and others."""
    ledger, saved, record = Ledger(folder), None, None
    with suppress(InputError):
        saved = read_checkpoint(folder / layout.CHECKPOINT)
    with suppress(InputError, KeyError):
        record = Run(folder).record["settings"]
    # The ledger has all the files of a finished run, unless it is older than ledgers.
    sealed = (folder / layout.RECORD).exists() and ledger.lists(layout.RECORD)

    def is_own(path: Path) -> bool:
        name = path.name
        if ledger.shows(name, "report" if name == layout.REPORT else "track"):
            return True
        if not is_plain(path):
            return False
        if name == layout.CHECKPOINT:
            return saved is not None
        if name == layout.ENDING or name in layout.EARLIER:
            return head(path, 2) == b"PK"
        if name == layout.RECEIVED:
            return _is_mark(path)
        if name == layout.STATUS:
            return not path.stat().st_size or bool(read_status(path))
        if name in HEADERS:
            return not sealed and saved is not None and _has_grown(path, saved, record is not None)
        return not ledger.lists(name) and (saved or record) is not None and _looks_own(path)

    beside = [path for path in scene_sources(folder / layout.SCENE)[1:] if _is_part(path, folder)]
    named = [*(folder / name for name in (*layout.FILES, layout.SCENE)), *beside]
    found = {path: is_own(path) for path in named if os.path.lexists(path)}
    if not found.get(folder / layout.SCENE):  # a scene that is kept needs its parts
        found = {path: own for path, own in found.items() if path not in beside}
    return [p for p, own in found.items() if own], [p for p, own in found.items() if not own]


def _is_part(path: Path, folder: Path) -> bool:
    return path.parent == folder and path.name.startswith(Path(layout.SCENE).stem)


def _is_mark(path: Path) -> bool:
    return not path.stat().st_size or head(path, 256).startswith(
        f'{{"{layout.READINGS}": '.encode()
    )


def _has_grown(path: Path, saved: Checkpoint, finished: bool) -> bool:
    """Whether a table starts with the bytes that the checkpoint covers."""
    length, size = saved.lengths.get(path.name), path.stat().st_size
    if length is None or size < length:
        return False
    if finished and size > length and path.name != "smoothed.csv":
        return False
    if path.name in saved.checks:
        return end_of(path, length).check == saved.checks[path.name]
    return head(path, 256).startswith(tuple(encoded([each]) for each in HEADERS[path.name]))


def _looks_own(path: Path) -> bool:
    """Whether a file has the form that `track` writes. This serves runs that have no ledger."""
    if path.name in (layout.RECORD, layout.SCENE):
        with suppress(ValueError, TypeError, KeyError):
            text = path.read_text(encoding="utf-8")
            if path.name == layout.SCENE:
                return toml_text(tomllib.loads(text)) == text
            values = json.loads(text)
            return "tables" in values and json.dumps(values, indent=2) + "\n" == text
        return False
    if path.name == layout.REPORT:
        return b'<script id="data" type="application/gzip;base64">' in path.read_bytes()
    return path.name != layout.TREE or head(path, 4) == b"\x89HDF"
