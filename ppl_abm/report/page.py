"""`report`: a run as one HTML file, which asks the network for nothing."""

import json
from pathlib import Path

from ppl_abm.errors import InputError
from ppl_abm.files.outputs import write_files
from ppl_abm.files.text import PathLike
from ppl_abm.report.checks.diagnosis import diagnose
from ppl_abm.report.checks.findings import BADGES, verdict
from ppl_abm.report.contents import AnyRun, Contents, contents_of, losses
from ppl_abm.report.crowding import Limits, checked_limits
from ppl_abm.report.flows import Flows, flows_of
from ppl_abm.report.parameters import over_time
from ppl_abm.report.payload import Selection, payload, select
from ppl_abm.report.site import site_of
from ppl_abm.report.templates import scripted
from ppl_abm.runs import layout
from ppl_abm.runs.run import approximation_warnings

SCRIPTS = "common chart player people places gates traffic viewport sources map address start"
MOST_TRIPS = 50
READING_NAMES = {"tracks": "positions", "detections": "anonymous detections", "counts": "counts"}
READING_NAMES["sources"] = "positions and counts"


def write_report(run: AnyRun, out: PathLike | None = None, limits: Limits = None) -> Path:
    """Write the page to `out`, or else as `report.html` in the run's folder, and return its path.

    `limits` are the crowding limits that it opens with: a number of people for every place, or a
    mapping from places to theirs, which are otherwise the scene's capacities. The reader can
    change them.
    """
    contents = contents_of(run)
    path = contents.run.folder / layout.REPORT if out is None else Path(out)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is a web page, so its name must end in .html")
    given = checked_limits(contents, limits)
    capacities = checked_limits(contents, {} if None in given else contents.scene.capacities)
    page = _render(contents, capacities | given)
    # A file's name may hold bytes that are not text.
    write_files(path.parent, {path.name: page.encode(errors="replace")}, "report")
    return path


def _render(contents: Contents, limits: dict[str | None, int]) -> str:
    site, flows, checks = site_of(contents), flows_of(contents), diagnose(contents)
    kept = select(contents, limits)
    return scripted(
        "report.html",
        SCRIPTS.split(),
        payload(contents, kept, site, flows, checks, limits),
        title=_title(contents),
        facts=_facts(contents),
        approximations=approximation_warnings(contents.run.folder),
        verdict=verdict(checks),
        notices=_notices(contents, kept),
        has={
            "map": site.bounds is not None,
            "people": len(contents.estimates) > 0,
            "positions": len(contents.positions) > 0,
            "sources": bool(contents.sources),
            "zones": bool(site.zones),
            "roads": bool(site.nodes),
            "flows": flows is not None,
            "place_forecasts": len(contents.occupancy_forecasts) > 0,
        },
        horizons=[contents.duration(horizon) for horizon in contents.horizons],
        occupancy_hint=_occupancy_hint(contents),
        flow_hint=_flow_hint(contents, flows),
        span=flows and contents.duration(flows.width),
        trips=[
            (*trip, contents.duration(round(median, 1)))
            for *trip, median in contents.run.trips().head(MOST_TRIPS).to_numpy()
        ],
        parameters=over_time(contents.run.parameters(), contents.clock),
        checks=checks,
        badges=BADGES,
        record=json.dumps(contents.run.record, indent=2, ensure_ascii=False),
    )


def _title(contents: Contents) -> str:
    source = contents.run.record["inputs"].get("readings", {}).get("path", "-")
    folder = contents.run.folder.resolve().name
    return folder if source == "-" else f"{folder}: {Path(source).name}"


def _facts(contents: Contents) -> dict[str, str]:
    settings, times = contents.settings, contents.times
    method = "joint " * bool(settings.get("joint")) + settings["method"]
    if "particles" in settings:
        method += f", {settings['particles']:,} particles"
    if "method_reason" in settings:
        method += f", since {settings['method_reason']}"
    facts = {
        "Read": f"{len(contents.readings):,} {READING_NAMES[contents.run.kind]}",
        "Covers": f"{contents.duration(times[-1] - times[0])}, at {len(times):,} times",
    }
    if len(rows := contents.estimates):
        at_once = rows["time"].value_counts().max()
        facts["People followed"] = f"{rows['id'].nunique():,}, up to {at_once:,} at once"
    return facts | {"Model": settings["model"], "Method": method}


def _notices(contents: Contents, kept: Selection) -> list[str]:
    record, notices = contents.run.record, []
    if not record.get("complete", True):
        notices.append(
            "This run was stopped early, so the page covers only the readings taken in by then. "
            "To finish it, repeat the track command with --resume."
        )
    if record.get("retained", {}).get("from") is not None:
        notices.append("This run keeps only its recent past, so the page covers no more.")
    notices += losses(record.get("feed"))
    if contents.estimates.empty and not contents.occupancy["mean"].any():
        notices.append("Nobody was present at any time in this run.")
    if kept.stride > 1:
        notices.append(
            f"The run is large, so the replay shows one reading time in {kept.stride}, and may "
            "miss a short visit. Totals and diagnostics use every time."
        )
    if kept.place_stride > 1:
        notices.append(
            f"The run is long, so occupancy shows each place's busiest time in every "
            f"{kept.place_stride}. The run's tables have them all."
        )
    if len(kept.places) < len(contents.places):
        notices.append(
            f"Only the {len(kept.places):,} busiest of {len(contents.places):,} places are shown. "
            "To add one, name it with --limit PLACE=PEOPLE."
        )
    return notices


def _occupancy_hint(contents: Contents) -> str:
    if contents.scene.roads:
        return "People at each node, with a 90% interval. An exit holds all who have left by it."
    if contents.run.kind == "counts":
        return "People at each place, with a 90% interval, whether or not it has a counter."
    if contents.sources:
        return "People at each place, with a 90% interval, whether or not any source sees them."
    advice = "" if contents.scene.zones else " For parts of the floor, add zones to the scene."
    if len(contents.occupancy_forecasts):
        advice = f" Forecasts add those who have yet to arrive, and drop those who will go.{advice}"
    return (
        "The followed people at each place, with a 90% interval. Anyone whom the sensor never "
        f"saw is not counted.{advice}"
    )


def _flow_hint(contents: Contents, flows: Flows | None) -> str:
    if contents.scene.roads:
        return "The rise in the expected number at each exit. It can fall, if counts revise it."
    if flows is None and contents.run.kind == "counts":
        return "Counts follow no single person, so this run has no exit chances to add up."
    if flows is None and contents.scene.gates:
        return "Nobody in this run has an exit to add up."
    if flows is None:
        return "The scene has no gates. Learn them from past tracks with ppl-abm fit."
    whom = "Only people with phones are counted. " * (contents.run.kind == "counts")
    whom += "Only people with an id are counted. " * bool(contents.sources)
    return (
        f"{whom}Expected numbers: each person counts towards every gate by their chance of using "
        "it. Someone has left when their track ends, even if it ends far from a gate."
    )
