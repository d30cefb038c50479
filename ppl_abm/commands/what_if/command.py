"""`what-if`: from a run's belief, run the model forward as it is and as changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ppl_abm.errors import InputError, require_range
from ppl_abm.files.csv_writing import write_table
from ppl_abm.files.labels import label
from ppl_abm.files.outputs import staged
from ppl_abm.files.text import PathLike
from ppl_abm.readings.scenes import as_scene
from ppl_abm.readings.timetables import Timetable
from ppl_abm.runs import layout
from ppl_abm.runs.run import Run, approximation_warnings
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.storage import scene_sources

if TYPE_CHECKING:
    from inference import Method, Model

FILES = ("occupancy.csv", "summary.csv", "difference.csv", layout.REPORT)
MOST_FACTOR, FEWEST_DRAWS, MOST_DRAWS = 1000, 20, 10_000


@dataclass(frozen=True)
class WhatIf:
    """The tables that `what_if` wrote, and the sentences that head its report."""

    occupancy: pd.DataFrame
    summary: pd.DataFrame
    findings: Sequence[str]
    difference: pd.DataFrame = field(default_factory=pd.DataFrame)


def what_if(
    run: Run | PathLike,
    out: PathLike,
    seconds: float,
    *,
    at: float | str | datetime | time | None = None,
    close: Sequence[str] = (),
    arrivals: float = 1.0,
    surge: float = 1.0,
    scene: Scene | PathLike | None = None,
    draws: int | None = None,
    model: str | type[Model] | None = None,
    method: str | Method[Any] | None = None,
    known: PathLike | None = None,
    seed: int = 0,
    progress: bool = False,
    timetable: PathLike | None = None,
) -> WhatIf:
    """Run a crowd on for `seconds` from a run's belief, with and without a change.

    Args:
        run: A run on tracks or detections. It is only read.
        out: The folder for `occupancy.csv`, `summary.csv`, `difference.csv` and `report.html`.
        at: The time to start from, in seconds or on the site's clock. By default the last.
        close: Gates that are shut in the changed scenario.
        arrivals: A factor on the learned arrival rates of both scenarios.
        surge: A further factor on those of the changed one.
        scene: The changed one's scene.
        draws: Futures of each scenario. By default 64 to 256, and fewer for a larger crowd.
        model: The run's own, if it was given in Python or its file has moved.
        method: As `model`.
        known: As `model`.
        seed: Decides every random draw.
        progress: Show a bar on standard error.
        timetable: A file of `time,gate[,people]`, in place of the run's own. It is the change if
            there is no other, and otherwise both scenarios have it.
    """
    require_range("seconds", seconds, 1e-6)
    require_range("arrivals", arrivals, 0, MOST_FACTOR)
    require_range("surge", surge, 0, MOST_FACTOR)
    require_range("draws", draws, FEWEST_DRAWS, MOST_DRAWS)
    require_range("seed", seed, 0)
    source, folder = run.folder if isinstance(run, Run) else Path(run), Path(out)
    if any((folder / name).exists() for name in (layout.RECORD, layout.CHECKPOINT)):
        raise InputError(f"{folder} holds a run, which what-if never changes; choose another --out")
    other, events = as_scene(scene), None if timetable is None else Timetable(timetable)
    closed = [*dict.fromkeys(label(str(g)) for g in ([close] if isinstance(close, str) else close))]

    # Torch takes seconds to import, so all that can be refused without it comes first.
    from ppl_abm.commands.what_if.belief import StoredRun
    from ppl_abm.commands.what_if.comparison import Question, answer
    from ppl_abm.commands.what_if.page import findings, provisos, render
    from ppl_abm.commands.what_if.worlds import require_way_out
    from ppl_abm.readings.site_clock import clock_of

    stored = StoredRun(source)
    if other is None or other.gates:  # otherwise the model may have gates of its own to add
        require_way_out(other or stored.scene, closed)
    with staged(
        folder, FILES, "what-if", [scene, known, timetable, *scene_sources(scene)]
    ) as scratch:
        belief = stored.belief(at, model, method, known, progress)
        clock = clock_of(stored.record, stored.scene, belief.at)
        if events:
            events.open(belief.arrivals.names, clock, (belief.at, belief.at + seconds))
        question = Question(seconds, closed, arrivals, surge, other, draws, seed, events)
        found = answer(belief, question, progress)
        write_table(scratch / FILES[0], found.occupancy)
        write_table(scratch / FILES[1], found.summary.astype(object).fillna(""))
        write_table(scratch / FILES[2], found.difference.astype(object).fillna(""))
        doubts = provisos(stored, found, clock)
        page = render(found, source.resolve().name, approximation_warnings(source), clock, doubts)
        (scratch / FILES[3]).write_text(page, encoding="utf-8", errors="replace", newline="\n")
    said = [*findings(found), *(each.sentence for each in doubts)]
    return WhatIf(found.occupancy, found.summary, said, found.difference)
