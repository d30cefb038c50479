"""The checkpoint file: how far a run has come, and its follower's state at that point."""

import json
import zipfile
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.outputs import replace_file, scratch_in, sync
from ppl_abm.files.users_code import content_hash, is_users

FORMAT_VERSION = 1
PARTIAL = ".ppl-abm-unfinished-checkpoint-"
OWN_PACKAGES = ("inference", "ppl_abm")
DAMAGE = (OSError, EOFError, AttributeError, LookupError, TypeError, ValueError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Checkpoint:
    recipe: dict[str, Any]
    """Every setting and input that decides the rows, other than the readings."""
    code: str
    """A hash of the code that wrote it. Other code rebuilds the state from the readings."""
    time: float | None
    """The last reading time that it covers."""
    lengths: dict[str, int]
    """The length of each table at that time, in bytes."""
    checks: dict[str, int] = field(default_factory=dict)
    """The CRC-32 of those bytes."""
    approximations: list[dict[str, Any]] = field(default_factory=list)
    """As in `run.json`, for pages that are made before the run has ended."""
    feed: dict[str, Any] = field(default_factory=dict)
    """What a feed must recall to go on from here, such as its counters' last totals."""
    kept_from: float | None = None
    """The first time that the tables still hold, if `--retain` has deleted earlier ones."""
    withdrawn: dict[str, float] = field(default_factory=dict)
    """Each file of withdrawn readings, and the time to which the run then went back."""


def write_checkpoint(
    path: Path, checkpoint: Checkpoint, snapshot: Any, packages: Collection[str] = OWN_PACKAGES
) -> None:
    from ppl_abm.runs.plain import to_plain  # brings torch, which reading a header does not

    try:
        state, arrays = to_plain(snapshot, packages)
    except TypeError as error:
        warn(f"{error}, so resuming will take in all the readings again")
        state, arrays = None, {}
    documents = {"header": {"format_version": FORMAT_VERSION, **asdict(checkpoint)}, "state": state}
    texts = {name: np.frombuffer(json.dumps(d).encode(), np.uint8) for name, d in documents.items()}
    # Its header shows whose it is, which spares the ledger a line every few seconds.
    with scratch_in(path.parent, PARTIAL) as scratch:
        with (partial := scratch / path.name).open("wb") as file:
            np.savez(file, **texts, **arrays)  # type: ignore[arg-type]
        sync(partial)
        replace_file(partial, path)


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
    """The follower's state in a checkpoint, or None if it is damaged."""
    from ppl_abm.runs.plain import from_plain

    try:
        with np.load(path, allow_pickle=False) as arrays:
            return from_plain(_document(arrays["state"]), arrays, packages)
    except DAMAGE:
        return None


def code_hash(*user_files: Path, model: object = None, method: object = None) -> str:
    """A hash of both packages' source, and of any model and method that the user gave."""
    import pyro

    parts: list[Any] = [_source_hash(), *(path.read_bytes() for path in user_files)]
    if is_users(type(model).__module__):
        parts += [model, dict(pyro.get_param_store().items())]
    return content_hash([*parts, type(model), method])


@cache
def _source_hash() -> str:
    import inference

    packages = (Path(inference.__file__).parent, Path(__file__).parents[1])
    sources = [path for package in packages for path in sorted(package.rglob("*.py"))]
    return content_hash([path.read_bytes() for path in sources])


def _document(text: NDArray[np.uint8]) -> Any:
    return json.loads(text.tobytes())
