"""`sweep`: run a function over a grid of settings, keeping each trial as it finishes."""

import hashlib
import itertools
import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl_abm.commands.progress import with_progress
from ppl_abm.errors import InputError, require_range, warn
from ppl_abm.files.csv_writing import escaped
from ppl_abm.files.outputs import staged, write_files
from ppl_abm.files.text import PathLike
from ppl_abm.files.users_code import SENT, users_files
from ppl_abm.parallel.workers import Workers

RESULTS = "results.csv"
OWN_COLUMNS = ("repeat", "seed", "failure")
PLAIN = (str, int, float, bool, type(None))

Row = dict[str, Any]
Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Repeats = int | Callable[[Row], int]


@dataclass(frozen=True)
class Trial:
    settings: Row
    repeat: int
    seed: int
    name: str
    """The name of its file: a hash of the function's name, the settings and the seed."""

    def columns(self) -> Row:
        return {**self.settings, "repeat": self.repeat, "seed": self.seed}


def sweep(
    function: Callable[..., Any],
    grid: Grid,
    folder: PathLike,
    *,
    repeats: Repeats = 1,
    paired: Collection[str] = (),
    seed: int = 0,
    workers: Workers | int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Call `function(**settings, seed=...)` for each cell of `grid`, `repeats` times.

    `grid` maps each setting to a value or a list of values; a list of such grids is their union.
    The function returns a dict, a list of dicts or a table. Trials that differ only in the
    settings named in `paired` get the same seed. Those already in `folder` are not run again.

    The result, also in `folder/results.csv`, has the settings, `repeat`, `seed`, the function's
    columns, and `failure`, which is empty unless the trial failed.
    """
    require_range("seed", seed, 0)
    trials, folder = _trials(function, _cells(grid), repeats, paired, seed), Path(folder)
    if isinstance(workers, Workers) and scheduler is not None:
        raise InputError("give open workers or a scheduler's address, not both")
    pool = nullcontext(workers) if isinstance(workers, Workers) else Workers(workers, scheduler)
    with staged(folder / "trials", [], "sweep"):
        pass  # a folder that cannot be written is refused before any work
    rows = {trial.name: _kept_rows(folder, trial) for trial in trials}
    due, failures = [trial for trial in trials if rows[trial.name] is None], {}
    with pool as running:
        named = users_files(*{value for trial in due for value in trial.settings.values()})
        files = {file: file.read_bytes() for file in named}
        calls = [{"function": function, "trial": trial, "files": files} for trial in due]
        outcomes = running.as_finished(_run_trial, calls)
        for outcome in with_progress(outcomes, folder.name, progress and bool(due), len(due)):
            trial = due[outcome.index]
            log, kept = (f"trials/{trial.name}{end}" for end in (".failed.txt", ".json"))
            if outcome.error:
                text = f"{trial.columns()}\n{outcome.traceback}"
                write_files(folder, {log: text.encode(errors="replace")}, "sweep")
                failures[trial.name] = f"{type(outcome.error).__name__}: {outcome.error}"
            else:
                write_files(folder, {kept: outcome.value.encode(), log: None}, "sweep")
                rows[trial.name] = json.loads(outcome.value)["rows"]
    results = _table(trials, rows, failures)
    safe = results.copy()
    for name in results.select_dtypes(exclude=["number", "bool"]):
        cells = [escaped(cell) if isinstance(cell, str) else cell for cell in results[name]]
        safe[name] = pd.Series(cells, dtype=object)
    write_whole(folder / RESULTS, safe.rename(columns=escaped).to_csv(index=False))
    if failures:
        message = f"{len(failures)} of {len(trials)} trials failed; see {folder / 'trials'}"
        warn(f"{message}/*.failed.txt")
    return results


def write_whole(path: Path, text: str) -> None:
    """Write a file in one step, so that a stop never leaves half of it."""
    write_files(path.parent, {path.name: text.encode()}, "sweep")


def _table(
    trials: list[Trial], rows: Mapping[str, list[Row] | None], failures: Mapping[str, str]
) -> pd.DataFrame:
    """The results of all trials. A trial that returned no rows still gets one."""
    table = pd.DataFrame(
        trial.columns() | row | {"failure": failures.get(trial.name, "")}
        for trial in trials
        for row in rows[trial.name] or [{}]
    )
    settings = list(dict.fromkeys(name for trial in trials for name in trial.settings))
    measures = [name for name in table if name not in (*settings, *OWN_COLUMNS)]
    return table[[*settings, "repeat", "seed", *measures, "failure"]]


def _cells(grid: Grid) -> list[Row]:
    cells: dict[str, Row] = {}
    for block in [grid] if isinstance(grid, Mapping) else grid:
        axes = [_values(name, given) for name, given in block.items()]
        for values in itertools.product(*axes):
            cell = dict(zip(block, values, strict=True))
            cells.setdefault(_digest(cell), cell)
    return list(cells.values())


def _values(name: str, given: Any) -> list[Any]:
    if name in OWN_COLUMNS:
        raise InputError(f"'{name}' is a column of every sweep, so no setting can have that name")
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    values = [_plain(value, f"the setting '{name}'") for value in (given if several else [given])]
    if not values:
        raise InputError(f"the setting '{name}' has no values")
    return values


def _plain(value: Any, what: str) -> Any:
    """The value as JSON can hold it. NumPy's and torch's scalars become Python's."""
    if isinstance(value, np.generic) or getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, PLAIN):
        raise InputError(f"{what} is a {type(value).__name__}, not a number, text or None")
    return value


def _trials(
    function: Callable[..., Any],
    cells: list[Row],
    repeats: Repeats,
    paired: Collection[str],
    seed: int,
) -> list[Trial]:
    """All trials, with every cell's first repeat before any second, so a stop leaves balance."""
    if not hasattr(function, "__qualname__"):
        raise InputError("a sweep needs a plain function; put fixed arguments in the grid")
    paired = {paired} if isinstance(paired, str) else set(paired)
    if unknown := paired - {name for cell in cells for name in cell}:
        raise InputError(f"paired names '{min(unknown)}', which is not a setting of the grid")
    trials = []
    for cell in cells:
        count = repeats(cell) if callable(repeats) else repeats
        require_range("repeats", count, 0)
        seeding = {name: value for name, value in cell.items() if name not in paired}
        for repeat in range(count):
            own_seed = int(_digest(seeding | {"repeat": repeat, "seed": seed})[:8], 16)
            name = _digest(cell | {"repeat": repeat, "seed": f"{function.__qualname__} {own_seed}"})
            trials.append(Trial(cell, repeat, own_seed, name))
    if not trials:
        raise InputError("the sweep has no trials")
    return sorted(trials, key=lambda trial: trial.repeat)


def _digest(settings: Row) -> str:
    """A hash of the settings that ignores their order, and takes 1 and 1.0 as equal."""
    whole = {k: int(v) for k, v in settings.items() if isinstance(v, float) and v.is_integer()}
    return hashlib.sha256(json.dumps(settings | whole, sort_keys=True).encode()).hexdigest()[:20]


def _run_trial(function: Callable[..., Any], trial: Trial, files: Mapping[Path, bytes]) -> str:
    """Run a trial, and give its file's text. A result that is no table fails only this trial."""
    SENT.update(files)
    try:
        result = function(**trial.settings, seed=trial.seed)
    finally:
        SENT.clear()
    if isinstance(result, pd.DataFrame):
        result = result.to_dict("records")
    rows = [result] if isinstance(result, Mapping) else result
    if not (isinstance(rows, list | tuple) and all(isinstance(row, Mapping) for row in rows)):
        kind = type(result).__name__
        raise InputError(f"a trial returns a dict, a list of dicts or a table, not a {kind}")
    if taken := {name for row in rows for name in row} & {*trial.settings, *OWN_COLUMNS}:
        raise InputError(f"the result '{min(taken)}' has the name of another column")
    plain = [{str(k): _plain(v, f"the result '{k}'") for k, v in row.items()} for row in rows]
    return json.dumps({"trial": trial.columns(), "rows": plain})


def _kept_rows(folder: Path, trial: Trial) -> list[Row] | None:
    """The rows that a trial stored earlier. None if it has no file, or a damaged one."""
    try:
        text = (folder / "trials" / f"{trial.name}.json").read_text(encoding="utf-8")
        return [dict(row) for row in json.loads(text)["rows"]]
    except (OSError, ValueError, KeyError, TypeError):
        return None
