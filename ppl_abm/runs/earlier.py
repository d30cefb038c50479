"""Copies of a run's earlier checkpoints, from which `what-if --at` need not replay it all."""

import shutil
from contextlib import suppress
from pathlib import Path

from ppl_abm.errors import InputError
from ppl_abm.files.outputs import replace_file, scratch_in
from ppl_abm.runs.checkpoints import PARTIAL, Checkpoint, read_checkpoint
from ppl_abm.runs.growing import end_of
from ppl_abm.runs.layout import CHECKPOINT, EARLIER, READINGS

FEWEST_READINGS = 50  # between two


def stored(folder: Path, names: tuple[str, ...] = EARLIER) -> list[tuple[float, Path, Checkpoint]]:
    """Those that can be read, by time."""
    found = []
    for path in (folder / name for name in names):
        with suppress(InputError):
            if (saved := read_checkpoint(path)).time is not None:
                found.append((saved.time, path, saved))
    return sorted(found, key=lambda each: each[0])


def keep_copy(folder: Path, now: float) -> None:
    """Once all names are taken, it replaces the copy whose loss leaves the least gap."""
    path = next((folder / name for name in EARLIER if not (folder / name).exists()), None)
    if path is None and len(copies := stored(folder)) > 1:
        times = [*(each[0] for each in copies), now]
        path = copies[min(range(1, len(copies)), key=lambda n: times[n + 1] - times[n - 1])][1]
    if path:
        with scratch_in(folder, PARTIAL) as scratch:
            replace_file(Path(shutil.copy(folder / CHECKPOINT, scratch)), path)


def latest_before(folder: Path, time: float, code: str) -> tuple[Path, Checkpoint] | None:
    """The last checkpoint up to `time` that this `code` wrote, of the readings that are there."""
    found = stored(folder, (*EARLIER, CHECKPOINT))
    recipe = next((saved.recipe for _, path, saved in found if path.name == CHECKPOINT), None)
    for then, path, saved in reversed(found):
        own = (saved.code, saved.recipe) == (code, recipe) and not saved.recipe.get("workers")
        if then <= time and own and _covers(saved, folder / READINGS):
            return path, saved
    return None


def _covers(saved: Checkpoint, readings: Path) -> bool:
    """Whether the readings up to its time are the very ones that it had taken in."""
    with readings.open("rb") as file:
        file.seek(length := saved.lengths[READINGS])
        more = file.readline().startswith(f"{saved.time!r},".encode())
    return not more and end_of(readings, length).check == saved.checks[READINGS]
