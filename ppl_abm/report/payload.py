"""The numbers that the page's script reads, thinned until a browser is quick with them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ppl_abm.report import palette
from ppl_abm.report.checks.findings import Check
from ppl_abm.report.contents import Contents, leading_options
from ppl_abm.report.flows import Flows
from ppl_abm.report.site import SiteDrawing
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.service import SPACE, highest_densities, walkable_areas

MOST_FRAMES, MOST_MARKS = 5000, 300_000  # a mark is an estimate, a forecast or a reading
MOST_PLACES, MOST_PLACE_ROWS = 500, 100_000
MOST_TRACE_POINTS, MOST_GATE_ROWS = 600, 2000
# The columns of each, and their decimals.
ELLIPSE = {"x": 2, "y": 2, "major": 2, "minor": 2, "angle": 0}
INTERVAL = {"mean": 3, "low": 0, "high": 0}
HEALTH = {"detection": 3, "noise": 3, "offset_x": 3, "offset_y": 3}


@dataclass(frozen=True)
class Selection:
    """The part of a run that the page holds."""

    frames: NDArray[np.float64]
    stride: int
    """Reading times for each frame."""
    places: list[str]
    place_stride: int
    """Reading times for each row of a place."""


def select(contents: Contents, limits: Mapping[str | None, int]) -> Selection:
    times = contents.times
    marks = len(contents.estimates) + len(contents.forecasts) + len(contents.positions)
    stride = math.ceil(max(len(times) / MOST_FRAMES, marks / MOST_MARKS))
    wanted = {*limits, *(contents.scene.roads.exits if contents.scene.roads else ())}
    places = [p for rank, p in enumerate(contents.places) if rank < MOST_PLACES or p in wanted]
    place_stride = math.ceil(len(times) / min(MOST_FRAMES, MOST_PLACE_ROWS / max(len(places), 1)))
    return Selection(np.union1d(times[::stride], times[-1:]), stride, places, place_stride)


def payload(
    contents: Contents,
    kept: Selection,
    site: SiteDrawing,
    flows: Flows | None,
    checks: Sequence[Check],
    limits: Mapping[str | None, int],
) -> dict[str, Any]:
    frames = kept.frames
    step = float(np.median(np.diff(frames))) if len(frames) > 1 else 1.0
    return {
        "times": frames.tolist(),
        "step": step,
        "decimals": next((d for d in range(3) if np.abs(frames - frames.round(d)).max() < 1e-6), 3),
        "firstFrame": int(np.abs(frames - contents.busiest_time).argmin()),
        "inSteps": contents.in_steps,
        "clock": contents.clock and asdict(contents.clock),
        "horizons": [contents.duration(horizon) for horizon in contents.horizons],
        "colours": palette.BY_NAME | {"options": palette.OPTIONS},
        "site": asdict(site),
        "people": _people(contents, frames),
        "readings": _readings(contents.positions, frames),
        "limit": limits.get(None),
        "places": _places(contents, kept, limits),
        "sources": source_rows(contents.sources, contents.health),
        "flows": flows and _flows(flows, frames),
        "traffic": traffic_rows(contents.run.flows(), contents.run.queues()),
        "service": service_of(contents.scene, contents.units),
        "traces": [_trace(c.trace, c.reference) for c in checks if c.trace is not None],
    }


def source_rows(
    kinds: Mapping[str, str], rows: pd.DataFrame | Mapping[str, Any]
) -> list[dict[str, Any]]:
    """Each source's rows of `sources.csv`: every change of state, and enough of the others."""
    sources = []
    for name, kind in kinds.items():
        own = np.flatnonzero(rows["source"] == name)
        states = np.asarray(rows["state"])[own]
        some = np.arange(len(own)) % (len(own) // MOST_TRACE_POINTS + 1) == 0
        kept = own[some | (states != np.roll(states, 1))]
        columns = {key: np.asarray(rows[key])[kept] for key in ("time", "state", *HEALTH)}
        plain = {key: columns[key].tolist() for key in ("time", "state")}
        sources.append({"name": name, "kind": kind} | plain | json_columns(columns, **HEALTH))
    return sources


def service_of(scene: Scene, units: Mapping[str, Any]) -> dict[str, Any]:
    areas = walkable_areas(scene) if units["length_unit"] == "m" else {}
    return {"areas": [*areas.items()], "limits": {use: highest_densities(use) for use in SPACE}}


def traffic_rows(
    flows: pd.DataFrame | Mapping[str, Any], queues: pd.DataFrame | Mapping[str, Any]
) -> list[dict[str, Any]]:
    """Each gate's flows `in` and `out`, and its `queue`. Of a long run, a stretch has its mean flow
    and its longest wait."""
    gates: dict[str, dict[str, Any]] = {}

    def stretches(rows: pd.DataFrame) -> Any:
        return rows.groupby(np.arange(len(rows)) * MOST_GATE_ROWS // len(rows))

    for (name, way), rows in pd.DataFrame(flows).groupby(["gate", "direction"], sort=False):
        means = stretches(rows).agg({"time": "last", "mean": "mean"})
        gates.setdefault(name, {"name": name})[way] = json_columns(means, time=6, mean=5)
    for name, rows in pd.DataFrame(queues).groupby("gate", sort=False):
        worst = rows.loc[stretches(rows.fillna(0))["wait"].idxmax()]
        columns = json_columns(worst, time=6, people=0, wait=0, low=0, high=0)
        gates.setdefault(name, {"name": name})["queue"] = columns
    return sorted(gates.values(), key=lambda gate: gate["name"])


def _people(contents: Contents, frames: NDArray[np.float64]) -> dict[str, Any]:
    rows = contents.estimates[contents.estimates["time"].isin(frames)]
    who, ids = pd.factorize(rows["id"])
    rows = rows.assign(who=who).sort_values(["who", "time"], ignore_index=True)
    keys = rows[["time", "id", "who"]].assign(row=rows.index)
    by_horizon = contents.forecasts.groupby("horizon")
    ahead = [keys.merge(table, "left", ["time", "id"]) for _, table in by_horizon]
    options = leading_options(contents.choices[contents.choices["time"].isin(frames)])
    return json_columns(rows, **ELLIPSE, present=3, inferred=0) | {
        "ids": ids.tolist(),
        "start": np.searchsorted(rows["who"], range(len(ids) + 1)).tolist(),
        "frame": np.searchsorted(frames, rows["time"]).tolist(),
        "forecasts": [json_columns(table, **ELLIPSE) for table in ahead],
        "choices": {
            choice: _options(table, len(ids), len(rows))
            for choice, table in options.merge(keys, on=["time", "id"]).groupby("choice")
        },
    }


def _options(table: pd.DataFrame, people: int, rows: int) -> dict[str, Any]:
    """`leading[person][rank]` indexes `names`, or is -1. Its chance is `permille[rank][row]`."""
    option, names = pd.factorize(table["option"], sort=True)
    ranks = table["rank"].max() + 1
    leading, permille = np.full((people, ranks), -1), np.zeros((ranks, rows), int)
    leading[table["who"], table["rank"]] = option
    permille[table["rank"], table["row"]] = (1000 * table["probability"]).round()
    return {"names": names.tolist(), "leading": leading.tolist(), "permille": permille.tolist()}


def _readings(positions: pd.DataFrame, frames: NDArray[np.float64]) -> dict[str, Any]:
    rows = positions[positions["time"].isin(frames)].sort_values("time")
    start = [*np.searchsorted(rows["time"], frames).tolist(), len(rows)]
    return json_columns(rows, x=2, y=2) | {"start": start}


def _places(
    contents: Contents, kept: Selection, limits: Mapping[str | None, int]
) -> list[dict[str, Any]]:
    rows = contents.occupancy[contents.occupancy["place"].isin(kept.places)]
    # Each span keeps its busiest time, so that thinning hides no crowding.
    spans = np.searchsorted(contents.times, rows["time"]) // kept.place_stride
    rows = rows.assign(span=spans).sort_values(["mean", "high"])
    rows = rows.drop_duplicates(["place", "span"], keep="last").sort_values("time")
    keys = rows[["time", "place"]]
    occupancy, crowding, counted = (
        dict(list(table.groupby("place")))
        for table in (rows, keys.merge(contents.crowding), keys.merge(contents.counted))
    )
    ahead = {
        horizon: dict(list(keys.merge(table, "left").groupby("place")))
        for horizon, table in contents.occupancy_forecasts.groupby("horizon")
    }
    places = []
    for name in kept.places:
        own, counts = occupancy[name], counted.get(name, contents.counted[:0])
        listed = crowding[name].sort_values(["time", "people"])
        place = json_columns(own, **INTERVAL) | {
            "name": name,
            "limit": limits.get(name),
            "time": own["time"].tolist(),
            "start": [*np.searchsorted(listed["time"], own["time"]).tolist(), len(listed)],
            "people": _numbers(listed["people"], 0),
            "chanceOfMore": _numbers(listed["chance_of_more"], 3),
            "counted": {"time": counts["time"].tolist(), "value": _numbers(counts["count"], 0)},
            "forecasts": [
                json_columns(by[name], **INTERVAL) | {"horizon": h} for h, by in ahead.items()
            ],
        }
        places.append(place)
    return places


def _flows(flows: Flows, frames: NDArray[np.float64]) -> dict[str, Any]:
    leaving, left = flows.leaving, flows.left.loc[frames]
    heading = None if flows.heading is None else flows.heading.loc[frames]
    gates = [
        {
            "name": name,
            "leaving": _numbers(leaving[name], 2),
            "left": _numbers(left[name], 2),
            "heading": None if heading is None else _numbers(heading[name], 2),
        }
        for name in left
    ]
    return {"gates": gates, "starts": leaving.index.tolist(), "width": flows.width}


def _trace(trace: pd.Series, reference: float | None) -> dict[str, Any]:
    """A long trace becomes the means of short stretches."""
    trace = trace[np.isfinite(trace)]
    stretch = np.arange(len(trace)) * MOST_TRACE_POINTS // max(len(trace), 1)
    means = pd.DataFrame({"time": trace.index, "value": trace.to_numpy()}).groupby(stretch).mean()
    return json_columns(means, time=3, value=3) | {"name": trace.name, "reference": reference}


def json_columns(rows: pd.DataFrame | Mapping[str, Any], **decimals: int) -> dict[str, Any]:
    return {name: _numbers(rows[name], places) for name, places in decimals.items()}


def _numbers(values: ArrayLike, decimals: int) -> list[Any]:
    """Rounded, with None for whatever is not finite, which JSON cannot hold."""
    rounded = np.asarray(values, dtype=float).round(decimals)
    finite = np.isfinite(rounded)
    plain = (rounded if decimals else np.where(finite, rounded, 0).astype(int)).astype(object)
    plain[~finite] = None
    return list(plain)
