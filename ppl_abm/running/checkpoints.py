"""The checkpoint file: how far a run has come, and its follower's state at that point."""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import inference
from inference import Array
from ppl_abm.errors import InputError, warn
from ppl_abm.running.plain import from_plain, to_plain

FORMAT_VERSION = 1
OWN_PACKAGES = ("inference", "ppl_abm")
DAMAGE = (OSError, EOFError, KeyError, TypeError, ValueError, IndexError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Checkpoint:
    recipe: dict[str, Any]
    """All that decides the rows, other than the readings."""
    code: str
    """A hash of the code that wrote it. Other code rebuilds the state from the readings."""
    time: float | None
    """The last reading time that it covers."""
    lengths: dict[str, int]
    """The bytes that each table then had."""


def write_checkpoint(
    path: Path, checkpoint: Checkpoint, snapshot: Any, packages: Collection[str] = OWN_PACKAGES
) -> None:
    try:
        state, arrays = to_plain(snapshot, packages)
    except TypeError as error:
        warn(f"{error}, so resuming will take in all the readings again")
        state, arrays = None, {}
    documents = {"header": {"format_version": FORMAT_VERSION, **asdict(checkpoint)}, "state": state}
    texts = {name: np.frombuffer(json.dumps(d).encode(), np.uint8) for name, d in documents.items()}
    with atomically(path) as partial, partial.open("wb") as file:
        np.savez(file, **texts, **arrays)  # type: ignore[arg-type]


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            header = _document(arrays["header"])
        version = header.pop("format_version")
        if version == FORMAT_VERSION:
            return Checkpoint(**header)
    except DAMAGE as error:
        raise InputError(f"{path}: not a checkpoint: {error}; use --overwrite") from None
    raise InputError(f"{path}: format_version is {version!r}; this release reads {FORMAT_VERSION}")


def read_snapshot(path: Path, packages: Collection[str] = OWN_PACKAGES) -> Any:
    """None if it is damaged."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return from_plain(_document(arrays["state"]), arrays, packages)
    except DAMAGE:
        return None


def code_hash(*user_files: Path) -> str:
    packages = (Path(inference.__file__).parent, Path(__file__).parents[1])
    sources = [path for package in packages for path in sorted(package.rglob("*.py"))]
    return hashlib.sha256(b"".join(map(Path.read_bytes, [*sources, *user_files]))).hexdigest()


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A path to write, whose file takes the place of `path` once it is wholly on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _document(text: Array) -> Any:
    return json.loads(text.tobytes())
