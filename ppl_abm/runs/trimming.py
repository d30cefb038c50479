"""Replaces a run's tables by shorter ones, together with the checkpoint that vouches for them.

All are written to a scratch folder, which one rename makes `TRIMMED`. A kill before that leaves
the run as it was. After it, the next writer moves in whatever is left.
"""

from collections.abc import Collection
from itertools import takewhile
from pathlib import Path

from ppl_abm.files.outputs import replace_file
from ppl_abm.runs import layout
from ppl_abm.runs.growing import GrowingTable, Spans

TRIMMED = ".ppl-abm-trimmed"
STEP = 0.25  # of the time that is retained, by which a run may pass it
# For tables whose rows are changes, the columns that say whose state a row gives.
STATES = {"alerts.csv": slice(1, 2), "sources.csv": slice(1, 2), "links.csv": slice(2, 4)}
UNREPORTED = 60.0  # seconds for which someone may have no row, and still have a link


def people_at(estimates: GrowingTable, time: float) -> set[str]:
    early = takewhile(lambda row: float(row[0]) <= time + UNREPORTED, estimates.rows())
    return {row[1] for row in early if float(row[0]) >= time}


def kept_spans(table: GrowingTable, time: float, people: Collection[str]) -> Spans:
    """The header, the rows that give the state at `time`, and all rows from then on."""
    header = start = table.after_header().length
    name, last = table.path.name, dict[tuple[str, ...], tuple[int, int]]()
    for row, end in takewhile(lambda each: float(each[0][0]) < time, table.rows_and_ends()):
        if name in STATES:
            last[key := tuple(row[STATES[name]])] = start, end
            if name == "links.csv" and row[1] not in people:
                del last[key]
        start = end
    return [(0, header), *sorted(last.values()), (start, table.length)]


def moved(offset: int, spans: Spans) -> int:
    """Where a place in a table is, once only the `spans` are left."""
    return sum(min(max(offset, start), end) - start for start, end in spans)


def complete_trim(folder: Path) -> None:
    if (ready := folder / TRIMMED).is_dir() and not ready.is_symlink():
        (folder / layout.RECEIVED).unlink(missing_ok=True)  # the new checkpoint has all it said
        for name in layout.FILES:
            if (ready / name).exists():
                replace_file(ready / name, folder / name)
        ready.rmdir()
