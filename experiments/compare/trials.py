"""One method on one crowd, through `track` and `score` as a user would run it."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import shapely

from experiments.compare.cost import measured
from experiments.compare.problems import ObservedCrowd, crowd_of, scene_of
from inference import ModelError
from ppl_abm import InputError, InputWarning, Run, Scene, score, track
from ppl_abm.report.scores.sets import score_detections
from ppl_abm.report.scores.tracks import EXIT_RADIUS, FEWEST_ROWS_FOR_EXIT

ANONYMOUS = "correspondence"
WARM_UP_READINGS = 3

_warm: set[tuple[str, str]] = set()


def trial(
    data: str,
    excerpt: int | None,
    readings: int,
    model: str,
    method: str,
    particles: int | None,
    seed: int,
) -> dict[str, Any]:
    """`method` is as on the command line. If it cannot run the problem, `refusal` says why."""
    crowd, scene = crowd_of(data, excerpt, readings, seed), scene_of(model)
    name, seen = method.removesuffix(" --joint"), crowd.readings
    if method == ANONYMOUS:
        seen = seen.sort_values(["time", "x"]).drop(columns="id")
    options: dict[str, Any] = {
        "method": name,
        "joint": name != method,
        "particles": particles,
        "seed": seed,
    }
    with TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # of a poor fit, which the scores show
        folder = Path(scratch)
        if crowd.known is not None:
            options["known"] = _saved(crowd.known, folder / "known.csv")
        # A short run first, so that neither compiling nor importing counts as the method's cost.
        if (model, method) not in _warm:
            first = seen[seen["time"].rank(method="dense") <= WARM_UP_READINGS]
            try:
                track(_saved(first, folder / "first.csv"), folder / "first", scene=scene, **options)
            except (InputError, ModelError) as error:
                return {"refusal": str(error)}
            _warm.add((model, method))
        path = _saved(seen, folder / "readings.csv")
        with measured() as cost:
            run = track(path, folder / "run", scene=scene, **options)

        estimates = run.estimates()
        sets = score_detections(estimates, seen, crowd.truth)
        return {
            "people": len(seen) / seen["time"].nunique(),
            **({} if method == ANONYMOUS else _by_person(run, estimates, crowd, scene, folder)),
            "gospa_ratio": sets["now"]["gospa"] / sets["sensor"]["gospa"],
            **cost,
        }


def gates_right(estimates: pd.DataFrame, truth: pd.DataFrame, scene: Scene) -> float:
    """Of the walks that end at a gate, the share in which that gate is the likeliest halfway.

    `score` asks for a point instead, which would count a wide gate's width against a method.
    """
    walks = truth.groupby("id")
    ends = walks.last()[walks.size() >= FEWEST_ROWS_FOR_EXIT]
    ends = ends[ends["time"] < truth["time"].max()]
    if ends.empty:
        return math.nan
    points = shapely.points(ends[["x", "y"]].to_numpy())
    gaps = {gate.name: shapely.LineString(gate.ends).distance(points) for gate in scene.exits}
    to_gates = pd.DataFrame(gaps, ends.index)
    taken = to_gates.idxmin(axis=1)[to_gates.min(axis=1) <= EXIT_RADIUS]
    halfway = truth[walks.cumcount() == walks["time"].transform("size") // 2]
    guesses = pd.merge_asof(halfway, estimates, "time", by="id", direction="nearest")
    return float((guesses.set_index("id")["exit"][taken.index] == taken).mean())


def _by_person(
    run: Run, estimates: pd.DataFrame, crowd: ObservedCrowd, scene: Scene, folder: Path
) -> dict[str, float]:
    scores = score(run, _saved(crowd.truth, folder / "truth.csv"))
    found = {key: scores["now"][key] for key in ("error", "crps", "coverage_90")}
    found["error_ratio"] = scores["now"]["error"] / scores["sensor"]["error"]
    if crowd.known is None:
        found["gates"] = gates_right(estimates, crowd.truth, scene)
    return found


def _saved(table: pd.DataFrame, path: Path) -> Path:
    table.to_csv(path, index=False)
    return path
