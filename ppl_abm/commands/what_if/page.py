"""The report of a what-if: the two scenarios side by side, in one file that needs no script."""

import base64
import io
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ppl_abm.commands.what_if.belief import StoredRun
from ppl_abm.commands.what_if.comparison import SCENARIOS, Answer
from ppl_abm.commands.what_if.measures import CLEAR_PERCENT
from ppl_abm.errors import InputError
from ppl_abm.readings.site_clock import Clock
from ppl_abm.report import palette
from ppl_abm.report.checks.diagnosis import diagnose
from ppl_abm.report.checks.findings import Verdict, verdict
from ppl_abm.report.maps import draw_site, literal, name_zones
from ppl_abm.report.site import floor_site
from ppl_abm.report.templates import filled
from ppl_abm.scene.schema import WHOLE_FLOOR

COLOURS = dict(zip(SCENARIOS, (palette.ESTIMATE, palette.READING), strict=True))
MOST_CHARTS = 12
TITLES = {
    "time_to_clear": f"Time until {CLEAR_PERCENT}% of those inside have left",
    "time_to_empty": "Time until the last of them has left",
    "left": "People who leave by {}",
    "peak_density": "Highest density at {}",
}


def findings(found: Answer) -> list[str]:
    """A sentence on what the change does, if there is one, and one on each scenario."""
    each = [f"{name.capitalize()}: {_clearing(found, name)}." for name in SCENARIOS]
    return [_effect(found), *each] if found.question.changes else each


def provisos(run: StoredRun, found: Answer, clock: Clock | None) -> list[Verdict]:
    """What the run's own diagnostics say against it, or that it has none."""
    if not run.ended:
        start = f"The run has not ended, so this starts from {_start(found, clock)}"
        return [Verdict("note", f"{start}, and its diagnostics have yet to be made.")]
    try:
        said = verdict(diagnose(run.folder))
    except InputError as error:
        return [Verdict("caution", f"The run's diagnostics cannot be read: {error}")]
    sentence = f"The run's own verdict holds for these answers too. {said.sentence}"
    return [Verdict(said.level, sentence)] * (said.level in ("bad", "caution"))


def render(
    found: Answer, title: str, approximations: list[str], clock: Clock | None, doubts: list[Verdict]
) -> str:
    question, first = found.question, found.measures[SCENARIOS[0]]
    state, unit = first.world.state, _unit(found)
    if clock:
        said = re.compile(r"\btime (-?\d+(\.\d+)?)")
        approximations = [said.sub(lambda at: clock.text(float(at[1])), a) for a in approximations]
    facts = {
        "From": _start(found, clock),
        "For": f"{question.seconds:g} {unit}",
        "Inside at the start": f"{state.present.sum() / state.shape[0]:.0f} people",
        "Arrivals": f"{float(np.sum([r.mean() for r in first.world.rates.values()])):.2g} "
        + ("a second" if unit == "s" else "a step"),
        "Draws": f"{state.shape[0]} of each scenario",
        "Uncertain parameters": ", ".join(found.doubted) or "none",
    }
    return filled(
        "what-if.html",
        title=f"{title}: {_changes(found) or 'no change'}",
        facts=facts,
        approximations=approximations,
        findings=findings(found),
        changes=question.changes,
        doubts=doubts,
        rows=list(_rows(found)),
        maps=[(caption, [*map(_picture, pair)]) for caption, pair in _maps(found)],
        charts=[(place, _picture(figure)) for place, figure in _charts(found)],
        places=found.occupancy["place"].nunique(),
    )


def _start(found: Answer, clock: Clock | None) -> str:
    return clock.text(found.at) if clock else f"{found.at:.10g} {_unit(found)}"


def _changes(found: Answer) -> str:
    question = found.question
    changes = [
        *[f"{', '.join(question.closed)} closed"] * bool(question.closed),
        *[f"{question.surge:g} times the arrivals"] * (question.surge != 1),
        *["another scene"] * (question.scene is not None),
        *["another timetable"] * question.changes_timetable,
    ]
    return " and ".join(changes)


def _effect(found: Answer) -> str:
    rows = found.difference.query("place == @WHOLE_FLOOR").set_index("measure")
    time, density = (rows.loc[name].tolist()[1:] for name in ("time_to_clear", "peak_density"))
    subject = f"the time until {CLEAR_PERCENT}% of those inside have left"
    effect = f"changes by {_shift(found, 'time', *time[:3])}"
    if math.isnan(time[0]):
        effect = f"cannot be compared within {found.question.seconds:g} {_unit(found)}"
    if not math.isnan(time[3]):
        effect += f", with a {time[3]:.0%} chance that it is longer"
    crowding = f"the highest density changes by {_shift(found, 'peak', *density[:3])}"
    return f"With {_changes(found)}, {subject} {effect}, and {crowding}; intervals are 90%."


def _shift(found: Answer, measure: str, *values: float) -> str:
    median, low, high = (
        "unknown" if math.isnan(v) else f"{round(v, 1):+g}" if round(v, 1) else "0" for v in values
    )
    suffix = _suffix(found, measure)
    return median if math.isnan(values[0]) else f"{median}{suffix} ({low} to {high})"


def _suffix(found: Answer, measure: str) -> str:
    unit = _unit(found)
    return {"time": f" {unit}", "left": "", "peak": " /m²" * (unit == "s")}[measure[:4]]


def _unit(found: Answer) -> str:
    return "steps" if found.measures[SCENARIOS[0]].world.model.counts_steps else "s"


def _clearing(found: Answer, scenario: str) -> str:
    measures, within = found.measures[scenario], f"{found.question.seconds:g} {_unit(found)}"
    share, (_, _, *times) = np.isfinite(measures.cleared[0]).mean(), next(measures.summary())
    some = f" in {1 - share:.0%} of the draws" * bool(share)
    if any(rate.any() for rate in measures.world.rates.values()):
        who = f"{CLEAR_PERCENT}% of those inside at the start have"
        left = f"left in {_range(found, 'time', *times)}"
        left = f"not left within {within}{some}" if math.isnan(times[0]) else left
        *_, inside, low, high = [row for row in measures.occupancy if row[1] == WHOLE_FLOOR][-1]
        return f"{who} {left}; with arrivals, {inside:.0f} ({low} to {high}) are inside at the end"
    if math.isnan(times[0]):
        return f"the floor has not cleared within {within}{some}"
    rest = f"; in {1 - share:.1%} of the draws it has not cleared within {within}" * bool(share < 1)
    return f"the floor clears in {_range(found, 'time', *times)}{rest}"


def _range(found: Answer, measure: str, median: float, low: float, high: float) -> str:
    unit, limit = _unit(found), f"{found.question.seconds:g}"
    if math.isnan(median):
        return f"not within {limit} {unit}"
    numbers = [
        f"over {limit}" if math.isnan(v) else f"{round(v, 1):g}" for v in (median, low, high)
    ]
    return f"{numbers[0]}{_suffix(found, measure)} ({numbers[1]} to {numbers[2]})"


def _rows(found: Answer) -> Iterator[tuple[str, list[str]]]:
    order = list(TITLES)
    summary = found.summary.sort_values("measure", key=lambda m: m.map(order.index), kind="stable")
    difference = found.difference.set_index(["measure", "place"])
    for (measure, place), rows in summary.groupby(["measure", "place"], sort=False):
        cells = dict.fromkeys(SCENARIOS, "no such gate")
        for scenario, *values in rows[["scenario", "median", "low", "high"]].to_numpy():
            shut = measure == "left" and place in found.measures[scenario].world.closed
            cells[scenario] = "closed" if shut else _range(found, measure, *values)
        where = "any point" if measure == "peak_density" and place == WHOLE_FLOOR else place
        shift = _shift(found, str(measure), *difference.loc[measure, place].tolist()[:3])
        yield TITLES[measure].format(where), [*cells.values(), *[shift] * found.question.changes]


def _maps(found: Answer) -> Iterator[tuple[str, list[Figure]]]:
    """Pairs of density maps: the peak at each place, and three times while there is a crowd."""
    by_time = [each.maps for each in found.measures.values()]
    totals = {time: max(maps[time].sum() for maps in by_time) for time in by_time[0]}
    busy = [time for time, total in totals.items() if total >= 0.1 * max(totals.values())]
    shown = {"The highest at any time": [np.max([*maps.values()], 0) for maps in by_time]}
    for time in (busy[(len(busy) - 1) * third // 3] for third in (1, 2, 3)):
        shown[f"After {time - found.at:.4g} {_unit(found)}"] = [maps[time] for maps in by_time]
    most = max(float(np.max([*shown.values()])), 1e-3)
    for caption, pair in shown.items():
        yield caption, [_map(found, *each, most) for each in zip(SCENARIOS, pair, strict=True)]


def _map(found: Answer, scenario: str, density: Any, most: float) -> Figure:
    measures, (left, bottom, right, top) = found.measures[scenario], found.bounds
    height = 0.9 + np.clip(4.8 * (top - bottom) / (right - left), 1.2, 6)
    figure = Figure((6.4, height), layout="constrained")
    axes, scene = figure.add_subplot(), measures.world.model.scene
    site = replace(
        floor_site(scene, measures.world.model.length_unit, np.zeros((0, 2))), bounds=found.bounds
    )
    draw_site(axes, site)
    name_zones(axes, site)
    shown = np.ma.masked_less(density.T, most / 100)
    mesh = axes.pcolormesh(*measures.edges, shown, cmap="Purples", vmin=0, vmax=most, zorder=-0.5)
    for patch in axes.patches[: bool(site.outline)]:
        patch.set_fill(False)
    for gate in (gate for gate in scene.gates if gate.name in measures.world.closed):
        axes.plot(*np.transpose(gate.ends), color=palette.CROWDED, linewidth=7, zorder=2)
    figure.colorbar(
        mesh, shrink=0.8, label=f"people a square {'metre' if site.unit == 'm' else 'unit'}"
    )
    closed = ", ".join(measures.world.closed)
    axes.set_title(
        scenario.capitalize() + f": {literal(closed)} closed, in red" * bool(closed), wrap=True
    )
    return figure


def _charts(found: Answer) -> Iterator[tuple[str, Figure]]:
    occupancy = found.occupancy
    peaks = occupancy.groupby("place", sort=False)["mean"].max()
    for place in peaks.sort_values(ascending=False, kind="stable").index[:MOST_CHARTS]:
        figure = Figure((5, 2.8), layout="constrained")
        axes = figure.add_subplot()
        for scenario, rows in occupancy[occupancy["place"] == place].groupby("scenario"):
            since, colour = rows["time"] - found.at, COLOURS[scenario]
            axes.fill_between(since, rows["low"], rows["high"], color=colour, alpha=0.2, lw=0)
            axes.plot(since, rows["mean"], color=colour, label=scenario)
        axes.set(xlabel=f"time from the start ({_unit(found)})", ylabel="people", ylim=(0, None))
        axes.legend(frameon=False)
        yield place, figure


def _picture(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
