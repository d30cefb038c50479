"""Reads the start of a feed, for no longer than it takes to show what the feed holds."""

from collections.abc import Iterator
from itertools import chain, tee
from typing import BinaryIO, NamedTuple

from ppl_abm.files.options import DEGREES, OTHER_UNITS, ReadOptions
from ppl_abm.readings.clocks import Stopwatch
from ppl_abm.readings.feeds.parts import Parts
from ppl_abm.readings.feeds.silences import Silence
from ppl_abm.readings.feeds.text import Lines, lines_in
from ppl_abm.readings.kinds import kind_of_layout
from ppl_abm.readings.layouts import FileLayout, recognise
from ppl_abm.readings.losses import Losses, Unheard

FIRST_FRAMES = 5  # in which a tracker would have confirmed somebody
FIRST_FIXES = 5  # that say where on Earth the site is


class Opening(NamedTuple):
    layout: FileLayout
    mixed: bool
    """Whether the messages that had come by then were of several kinds."""
    parts: Parts
    lines: Iterator[Lines | Silence]
    """All of them, from the first."""


def opening(stream: BinaryIO, options: ReadOptions, losses: Losses) -> Opening:
    head, ahead, lines = tee(lines_in(stream, losses.name), 3)
    layout = recognise(
        (text for each in _spoken(head) for text in each.texts), options, losses.name
    )
    parts, trial = Parts(layout, options, losses), Parts(layout, options, Unheard(losses.name))
    # What would spoil every row, such as frames with no rate, is refused at once.
    if "frame" in layout.roles:
        Stopwatch(layout, options, losses.name)
    for source in options.sources if "source" in layout.roles else ():
        trial.cleaner(source, layout)

    in_degrees = OTHER_UNITS.get(str(options.unit or layout.unit).lower()) == DEGREES
    in_degrees &= layout.kind != "counts" and not options.homography
    numbered = layout.format == "mot" and "id" in layout.roles
    kind, trial.only = kind_of_layout(layout), ""
    mixed, untracked, rows, first = False, set[str](), 0, list[str]()
    for each in _spoken(ahead) if in_degrees or numbered or layout.format == "jsonl" else ():
        tables, first = dict(trial.tables(each)), first + each.texts
        mixed |= bool(tables.keys() - {kind})
        if kind not in tables or not len(tables[kind].table.lines):
            continue
        rows += len(tables[kind].table.lines)
        if numbered and tables[kind].anonymous_if_untracked().layout.kind == "detections":
            untracked |= {*tables[kind].table.cells(layout.roles["frame"]).distinct}
            if len(untracked) > FIRST_FRAMES:
                break
        elif rows >= FIRST_FIXES or not in_degrees:
            untracked.clear()
            break
    if untracked:
        parts.without_ids()
    if in_degrees and rows:  # those fixes must be judged together
        later = (each for each in lines if isinstance(each, Silence) or each.first > len(first))
        return Opening(parts.layouts[kind], mixed, parts, chain([Lines(1, first)], later))
    return Opening(parts.layouts[kind], mixed, parts, lines)


def _spoken(lines: Iterator[Lines | Silence]) -> Iterator[Lines]:
    return (each for each in lines if isinstance(each, Lines))
