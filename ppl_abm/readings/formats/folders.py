"""Opens many files as one table: a file for each frame, person or stretch of time."""

import re
from bisect import bisect_left
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import accumulate
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from ppl_abm.errors import InputError, warn
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import decoded
from ppl_abm.readings.columns import parse_columns
from ppl_abm.readings.formats.sources import RawTable, split_as
from ppl_abm.readings.layouts import FileLayout, recognise, with_units_row
from ppl_abm.readings.splitting import Cells, lines_of, offset_of_line
from ppl_abm.readings.tables import Table

NUMBERED = re.compile(r"(.*?)(?<![0-9])([0-9]{1,15}(?:\.[0-9]+)?)((?:\.[A-Za-z]\w*)|[^0-9/]*)")
FILE = "the file's name"
SAME_TIME = 0.1  # the share of one person's rows that may repeat a time


def from_files(files: Mapping[str, bytes], options: ReadOptions, name: str) -> RawTable:
    """Join the files and split them as one table. A frame with no rows is still a time."""
    order = _holding_readings(files, options, name)
    texts = {file: decoded(files[file], f"{name}, {file}") for file in order}
    fullest = max(texts, key=lambda file: len(texts[file]))
    layout = _layout(texts[fullest], options, f"{name}, {fullest}")
    head = texts[fullest][: offset_of_line(texts[fullest], layout.dialect.start)]
    starts, bodies = [], []
    for file, text in texts.items():
        starts.append(_start(text, head, layout, options, f"{name}, {file}"))
        rows = text[offset_of_line(text, starts[-1]) :].rstrip("\n")
        bodies.append(rows and rows + "\n")
    ends = list(accumulate(body.count("\n") for body in bodies))

    def place(line: int) -> str:
        at = bisect_left(ends, line)
        return f"{order[at]}, line {line - (ends[at - 1] if at else 0) + starts[at]}"

    layout = replace(layout, format="frames", dialect=replace(layout.dialect, start=0))
    table = split_as(layout, "".join(bodies), name, place)
    notes = [f"files: {len(order):,}, from {order[0]} to {order[-1]}"]
    file_of_row, numbers = np.searchsorted(ends, np.asarray(table.lines)), None
    if not layout.timed:
        numbers = _frame_numbers(order, name)
        table.columns[FILE] = numbers[file_of_row]
        layout = replace(layout, roles={"frame": FILE, **layout.roles})
    elif "id" not in parse_columns(options.columns)[0] and _one_each(table, layout, file_of_row):
        stems = [PurePosixPath(file).stem for file in order]
        names = np.array(stems if len(set(stems)) == len(stems) else order, dtype=object)
        table.columns[FILE] = Cells.of(names[file_of_row])
        layout = replace(layout, roles=layout.roles | {"id": FILE})
    return RawTable(table, layout, numbers, notes=notes)


def _layout(text: str, options: ReadOptions, where: str) -> FileLayout:
    layout = recognise(lines_of(text), options, where, timed=False)
    if layout.format == "jsonl":
        raise InputError(f"{where}: JSON Lines are read from one file; join the files into one")
    below = next(lines_of(text, offset_of_line(text, layout.dialect.start)), "")
    return with_units_row(layout, below, where) or layout


def _one_each(table: Table, layout: FileLayout, file_of_row: np.ndarray) -> bool:
    """Whether each file is one person's track, identified only by the file's name."""
    times = {name: table.cells(name).codes for name in layout.clock_columns}
    rows, files = pd.DataFrame(times), len(np.unique(file_of_row))
    if layout.kind == "counts" or files < 2 or len(rows) < 2 * files:
        return False
    if rows.assign(**{FILE: file_of_row}).duplicated().mean() > SAME_TIME:
        return False
    together = rows.duplicated().mean() > SAME_TIME
    if layout.kind == "tracks":  # as when every logger calls itself 1
        return bool(together) and len(table.cells(layout.roles["id"]).distinct) == 1
    if not together:
        warn(f"{table.path}: each file is taken for one person; if not, give --columns id=none")
    return True


def _start(text: str, head: str, layout: FileLayout, options: ReadOptions, where: str) -> int:
    """The number of lines above a file's rows."""
    if text.startswith(head):
        return layout.dialect.start
    if all(not line.strip() or line.lstrip().startswith("#") for line in lines_of(text)):
        return text.count("\n") + 1
    own = _layout(text, options, where)
    if replace(own, dialect=replace(own.dialect, start=layout.dialect.start)) != layout:
        raise InputError(f"{where}: its columns or units are not those of the other files")
    return own.dialect.start


def _holding_readings(files: Mapping[str, bytes], options: ReadOptions, name: str) -> list[str]:
    """The longest series of numbered files, in order, and any others that hold readings."""

    def layout_of(file: str) -> FileLayout | InputError:
        where = f"{name}, {file}"
        try:
            return _layout(decoded(files[file], where), options, where)
        except InputError as error:
            return error

    series: dict[tuple[str, str], list[str]] = {}
    numbered = {file: found for file in files if (found := NUMBERED.fullmatch(file))}
    for file in sorted(numbered, key=lambda file: (float(numbered[file][2]), file)):
        series.setdefault((numbered[file][1], numbered[file][3].lower()), []).append(file)
    main = max(series.values(), key=len, default=[])
    main = main if len(main) > 1 else []
    tried = {file: layout_of(file) for file in sorted(set(files) - set(main))}
    others = [
        file
        for file, layout in tried.items()
        if isinstance(layout, FileLayout) and (file in numbered or (layout.timed and not main))
    ]
    if main and others:
        cause = f"{main[0]} and {others[0]} differ in more than a number; keep one series of files"
        raise InputError(f"{name}: {cause}")
    if not (chosen := main or others):
        faults = (error for error in tried.values() if isinstance(error, InputError))
        raise InputError(
            f"{name}: holds no file with a frame number in its name, such as frame_12.txt, and "
            f"none with times of its own. {next(faults, '')}".removesuffix(". ")
        )
    if ignored := sorted(set(files) - set(chosen)):
        warn(
            f"{name}: ignored {len(ignored)} file(s) with no frame number or no readings, such as "
            f"{ignored[0]}"
        )
    return chosen


def _frame_numbers(files: Collection[str], name: str) -> np.ndarray:
    by_number: dict[float, str] = {}
    series: dict[object, str] = {}
    for file in files:
        found = NUMBERED.fullmatch(file)
        series.setdefault(found and (found[1], found[3].lower()), file)
        if not found or len(series) > 1:
            named = " and ".join(series.values())
            raise InputError(f"{name}: {named} differ in more than a number; keep one series")
        if (twin := by_number.setdefault(float(found[2]), file)) != file:
            raise InputError(f"{name}: {twin} and {file} are the same frame")
    return np.array(list(by_number))
