"""The one rule for all that writes: change or delete only what the same command can show it wrote.

An input is never changed. Any other file in the way is kept beside the new one, with a warning.
"""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import count
from pathlib import Path

from ppl_abm.errors import InputError, warn
from ppl_abm.files.text import PathLike

LEDGER, SCRATCH = ".ppl-abm-wrote", ".ppl-abm-unfinished-"
UNFINISHED = "calibration-unfinished.txt"
ENTRY_START = b'{"written by": '
PAUSES = (0.01, 0.1, 0.4, 1.5)  # seconds, between tries at replacing a file


class Unwritable(InputError, OSError):
    """The fault may be the folder that was asked for, or a disk that has since filled."""


class Ledger:
    """Records the hash of each file that a command has written in a folder.

    Lines are only appended, each before its file is in place, so writers need no lock and may die.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / LEDGER

    def shows(self, name: str, by: str) -> bool:
        """Whether the file is still just as the command `by` wrote it."""
        path = self.folder / name
        return is_plain(path) and self.lists(name) and (by, digest(path)) in self._entries[name]

    def lists(self, name: str) -> bool:
        return name in self._entries

    def add(self, names: Iterable[str], by: str, now_in: Path | None = None) -> None:
        """Note these files, which are in the folder or about to move there."""
        folder = now_in or self.folder
        entries = ({"written by": by, "name": n, "sha256": digest(folder / n)} for n in names)
        if lines := "".join(json.dumps(entry) + "\n" for entry in entries):
            if os.path.lexists(self.path) and not self.is_sound():
                keep_beside(self.path).unlink()
            with self.path.open("ab", buffering=0) as file:
                file.write(lines.encode())

    def shorten(self) -> None:
        """Keep only each file's last line. The folder must be locked."""
        if self.is_sound():
            lines = self.path.read_bytes().splitlines(keepends=True)
            last = {line.rpartition(b'"sha256"')[0]: line for line in lines}
            with scratch_in(self.folder) as scratch:
                (scratch / LEDGER).write_bytes(b"".join(last.values()))
                sync(scratch / LEDGER)
                replace_file(scratch / LEDGER, self.path)

    def is_sound(self) -> bool:
        return is_plain(self.path) and ENTRY_START.startswith(head(self.path, len(ENTRY_START)))

    @cached_property
    def _entries(self) -> dict[str, set[tuple[str, str]]]:
        entries: dict[str, set[tuple[str, str]]] = {}
        for line in self.path.read_bytes().splitlines() if self.is_sound() else ():
            with suppress(ValueError, AttributeError, TypeError):  # cut short by a full disk
                by, name, sha256 = json.loads(line).values()
                entries.setdefault(name, set()).add((by, sha256))
        return entries


@contextmanager
def staged(
    folder: PathLike, names: Sequence[str], by: str, inputs: Iterable[object] = ()
) -> Iterator[Path]:
    """A scratch folder whose files move into `folder`, each in one step, if the block succeeds.

    They move in the order of `names`. A name that was not written is removed, if it is left from
    an earlier call. `by` names the command, and `inputs` are what it read: all but paths are
    passed over, so give the arguments as they came, and `scene_sources(scene)` for a scene.
    """
    with made_folder(Path(folder)) as target, scratch_in(target) as scratch:
        refuse_non_files(target / name for name in names)
        yield scratch
        ledger, inputs = Ledger(target), list(inputs)
        written = [name for name in names if (scratch / name).exists()]
        changed = [name for name in written if not _same(scratch / name, target / name)]
        refuse_to_replace_inputs([target / name for name in changed], *inputs)
        others = [n for n in names if os.path.lexists(target / n) and not ledger.shows(n, by)]
        noted = [name for name in written if name in changed or name in others]
        for name in changed:
            sync(scratch / name)
        ledger.add([name for name in noted if not is_input(target / name, inputs)], by, scratch)
        for name in names:
            if name in changed:
                if name in others:
                    keep_beside(target / name, by)
                (target / name).parent.mkdir(exist_ok=True)
                replace_file(scratch / name, target / name)
            elif name not in written and not is_input(target / name, inputs):
                if name in others:
                    warn_of_stranger(target / name, by)
                else:
                    (target / name).unlink(missing_ok=True)


def write_files(
    folder: PathLike, files: Mapping[str, bytes | None], by: str, inputs: Iterable[object] = ()
) -> None:
    """As `staged`, for contents that are in memory. None removes an earlier file of that name."""
    with staged(folder, list(files), by, inputs) as scratch:
        for name, content in files.items():
            if content is not None:
                (scratch / name).parent.mkdir(exist_ok=True)
                (scratch / name).write_bytes(content)


def replace_file(new: Path, old: Path) -> None:
    """Windows refuses while any program has the file open, as `watch` often does for a moment."""
    for pause in PAUSES:
        with suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(pause)
    try:
        new.replace(old)
    except PermissionError as error:
        advice = "close any program that has it open"
        raise PermissionError(f"{old} cannot be replaced ({error.strerror}); {advice}") from None


def keep_beside(path: Path, by: str = "ppl-abm") -> Path:
    """Keep a file under a second name, with a warning. It returns `path`, now free to use."""
    kept = unused_name(path, "kept")
    try:
        os.link(path, kept, follow_symlinks=False)
    except (OSError, NotImplementedError):  # not every file system has links
        shutil.copy2(path, kept, follow_symlinks=False)
    warn(f"{path} is not a file that {by} wrote, or has been changed since; it is kept as {kept}")
    return path


def unused_name(path: Path, word: str) -> Path:
    names = (path.with_name(f"{path.stem}.{word}-{number}{path.suffix}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def warn_of_stranger(path: Path, by: str) -> None:
    warn(f"{path} is left as it was, and is no part of what {by} has now written")


def refuse_to_replace_inputs(outputs: Iterable[Path], *inputs: object) -> None:
    """Refuse an output that is also an input. `staged` does too, but only after the work."""
    for output in outputs:
        if is_input(output, inputs):
            raise InputError(f"{output} is an input, and would be replaced; choose another --out")


def refuse_non_files(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.exists() and not path.is_file():
            kind = "folder" if path.is_dir() else "device or a pipe"
            raise InputError(f"{path}: is a {kind}, where a file must go")


def is_input(path: Path, inputs: Iterable[object]) -> bool:
    """Whether `path` is one of the inputs, by any name or link. An input may be `file.py:Name`."""
    for source in inputs:
        if isinstance(source, str | os.PathLike):
            for name in (str(source), str(source).rpartition(":")[0]):
                with suppress(OSError, ValueError):
                    if path.samefile(name):
                        return True
    return False


@contextmanager
def made_folder(folder: Path) -> Iterator[Path]:
    """Make a folder for the block. If it was new and ends up empty, it is removed."""
    new = not folder.exists()
    try:
        with writable(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        advice = "make room or choose another --out, and repeat the command"
        raise Unwritable(f"{folder}: {error.strerror}; {advice}") from error
    finally:
        if new:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def scratch_in(folder: Path, prefix: str = SCRATCH) -> Iterator[Path]:
    with writable(folder):
        scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def writable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Unwritable(f"{folder}: cannot write to it as a folder: {error.strerror}") from None


def sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def is_plain(path: Path) -> bool:
    """Whether this is a regular file. A link is never ours, so it does not count."""
    return path.is_file() and not path.is_symlink()


def _same(new: Path, old: Path) -> bool:
    return old.is_file() and old.stat().st_size == new.stat().st_size and digest(old) == digest(new)
