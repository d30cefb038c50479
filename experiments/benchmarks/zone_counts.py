"""Occupancy from counters on half of 16 zones: a real concourse, and then simulated crowds."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from experiments import intervals
from experiments.real_data import RealData
from experiments.tables import print_table
from inference.compiled import Array
from ppl_abm import Scene, fit, simulate, track
from ppl_abm.models import Concourse
from ppl_abm.scene import CounterSettings
from ppl_abm.scene.schema import WHOLE_FLOOR
from ppl_abm.scene.zones import grid_zones, true_occupancy
from ppl_abm.sensors.counts import count_tracks

STEP, HORIZONS = 0.8, (9.6, 28.8)
ZONES = [f"{column}{row}" for column, row in product("ABCD", "1234")]
BLACK = [zone for number, zone in enumerate(ZONES) if (number // 4 + number) % 2 == 0]
WHITE = [zone for zone in ZONES if zone not in BLACK]
# The zones with counters, their detection and their false alarms.
LAYOUTS = {
    "chequerboard": (BLACK, 1.0, 0.0),
    "the other squares": (WHITE, 1.0, 0.0),
    "one side": (ZONES[:8], 1.0, 0.0),
    "chequerboard, noisy": (BLACK, 0.8, 0.5),
}
PENALTIES, FOLDS = np.geomspace(1, 1e5, 11), 5
CROWDS, CROWD_STEPS, FILLING = 10, 300, 60.0
STEADY = {"surges": 0, "bursts": 0, "party": 1, "misfit": 0, "level": 0.1}


def lagged(lags: Sequence[int]) -> Callable[[pd.DataFrame], Array]:
    return lambda counts: np.hstack([counts.shift(lag).fillna(counts.iloc[0]) for lag in lags])


def smoothed(halflives: Sequence[int]) -> Callable[[pd.DataFrame], Array]:
    return lambda counts: np.hstack([counts, *(counts.ewm(halflife=h).mean() for h in halflives)])


FEATURES = (
    lagged([0]),
    lagged(range(0, 20, 2)),
    lagged([0, 2, 4, 8, 12, 16, 24, 32, 48, 64]),
    smoothed([3, 10, 30]),
    smoothed([2, 5, 12, 30, 100]),
)


def ridge(inputs: Array, targets: Array, penalty: float, new: Array) -> Array:
    centre, usual = inputs.mean(0), targets.mean(0)
    centred = inputs - centre
    square = centred.T @ centred + penalty * np.eye(len(centre))
    weights = np.linalg.solve(square, centred.T @ (targets - usual))
    predicted: Array = ((new - centre) @ weights + usual).clip(min=0)
    return predicted


def best_ridge(counts: pd.DataFrame, targets: Array, new: pd.DataFrame) -> Array:
    """With the lags and the penalty that do best on held-out blocks of the training time."""
    candidates = [(make(counts)[: len(targets)], make(new)) for make in FEATURES]
    fold = np.arange(len(targets)) * FOLDS // len(targets)

    def held_out_error(choice: tuple[tuple[Array, Array], float]) -> float:
        (inputs, _), penalty = choice
        blocks = [fold == number for number in range(FOLDS)]
        found = [ridge(inputs[~out], targets[~out], penalty, inputs[out]) for out in blocks]
        return float(np.abs(np.vstack(found) - targets).mean())

    (inputs, fresh), penalty = min(product(candidates, PENALTIES), key=held_out_error)
    return ridge(inputs, targets, penalty, fresh)


@dataclass(frozen=True)
class Period:
    """`counts` and `people` have a row for each time."""

    readings: pd.DataFrame
    counts: pd.DataFrame
    people: pd.DataFrame

    @staticmethod
    def of(tracks: pd.DataFrame, scene: Scene, seed: int) -> Period:
        readings = count_tracks(tracks, scene, seed=seed)
        counts = by_time(readings.rename(columns={"sensor": "place"}), "count")
        return Period(readings, counts, by_time(true_occupancy(tracks, scene), "people"))


def by_time(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    return rows.pivot(index="time", columns="place", values=column)


def with_counters(scene: Scene, zones: list[str], detection: float, false_alarms: float) -> Scene:
    places = {zone: zone for zone in zones}
    counters = CounterSettings(detection=detection, false_alarms=false_alarms, places=places)
    return scene.model_copy(update={"counters": counters})


def tracked(readings: pd.DataFrame, scene: Scene, **options: Any) -> Mapping[float, pd.DataFrame]:
    """The rows of occupancy by horizon, with the estimates at 0."""
    with TemporaryDirectory() as folder:
        run = track(readings, folder, scene=scene, **options)
        ahead = run.occupancy_forecasts()
        return {0.0: run.occupancy()} | {h: ahead[ahead["horizon"] == h] for h in HORIZONS}


def real_rows(name: str, scene: Scene, data: RealData) -> Iterator[list[str]]:
    counted, detection, false_alarms = LAYOUTS[name]
    scene = with_counters(scene, counted, detection, false_alarms)
    train = Period.of(pd.read_csv(data.train), scene, seed=0)
    test = Period.of(pd.read_csv(data.test), scene, seed=1)
    started = time.process_time()
    ours = tracked(test.readings, scene, forecast=HORIZONS)
    print(f"{name}: {time.process_time() - started:.0f} s of CPU for {len(test.counts)} updates")

    others = [zone for zone in ZONES if zone not in counted]
    questions = [(0.0, "others", others), (0.0, "whole floor", [WHOLE_FLOOR])]
    questions += [
        (h, *zones) for h in HORIZONS for zones in (("counted", counted), ("others", others))
    ]
    for horizon, label, zones in questions:
        steps = round(horizon / STEP)
        true = test.people[zones].to_numpy()[steps:]
        mean, low, high = (
            by_time(ours[horizon], column)[zones].to_numpy()[: len(true)]
            for column in ("mean", "low", "high")
        )
        # Where nothing is counted, what persists is the filter's own estimate.
        latest = (test.counts - false_alarms) / detection
        latest = latest.clip(lower=0) if label == "counted" else by_time(ours[0.0], "mean")
        guesses = [
            mean,
            train.people[zones].mean().to_numpy()[None],
            best_ridge(train.counts, train.people[zones].to_numpy()[steps:], test.counts),
            *([latest[zones].to_numpy()] if horizon else []),
        ]
        errors = [f"{np.abs(guess[: len(true)] - true).mean():.2f}" for guess in guesses]
        covered = f"{((low <= true) & (true <= high)).mean():.1%}"
        when = f"in {horizon:g} s" if horizon else "now"
        yield [name, f"{label}, {when}", *errors, *[""] * (not horizon), covered]


def simulated_scores(scene: Scene, seed: int) -> Iterator[dict[str, Any]]:
    crowd = simulate("concourse", scene=scene, agents=400, steps=CROWD_STEPS, seed=seed)
    people = crowd.observations
    # A fifth of the people, each read at every fifth step.
    carried = (people["id"].astype(int) % 5 == 0) & ((people["time"] / STEP).round() % 5 == 0)
    counts = count_tracks(crowd.truth, scene, seed=seed)
    counts = counts[(counts["time"] / STEP).round() % 5 == 0]
    true = true_occupancy(crowd.truth, scene).query("time >= @FILLING")
    runs: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "default settings": (counts, {}),
        "steady arrivals": (counts, {"settings": STEADY}),
        "steady arrivals, with phones": (counts, {"settings": STEADY, "phones": people[carried]}),
    }
    for name, (readings, options) in runs.items():
        rows = tracked(readings, scene, seed=seed, particles=4096, **options)[0.0].merge(true)
        rows["covered"] = rows["people"].between(rows["low"], rows["high"])
        others, floor = rows[rows["place"].isin(WHITE)], rows[rows["place"] == WHOLE_FLOOR]
        usual = others.groupby("place")["people"].transform("mean")
        yield {
            "run": name,
            "error": (others["mean"] - others["people"]).abs().mean(),
            "hindsight": (usual - others["people"]).abs().mean(),
            "zones": 100 * others["covered"].mean(),
            "floor": 100 * floor["covered"].mean(),
        }


def simulated_table() -> None:
    hall = grid_zones(Concourse.example_scene().model_copy(update={"zones": {}}), "4x4")
    scene = with_counters(hall, BLACK, 0.9, 0.1)
    scores = pd.DataFrame([row for seed in range(CROWDS) for row in simulated_scores(scene, seed)])
    forms = {"error": ".2f", "hindsight": ".2f", "zones": ".1f", "floor": ".1f"}
    titles = ["Run", "Error", "Each zone's own mean", "Zones covered, %", "Floor covered, %"]
    rows = [
        [name, *(f"{intervals.mean(part[column]):{form}}" for column, form in forms.items())]
        for name, part in scores.groupby("run", sort=False)
    ]
    print_table(titles, rows)


def real_table(data: RealData) -> None:
    scene = grid_zones(fit(data.train), "4x4")
    rows = [row for name in LAYOUTS for row in real_rows(name, scene, data)]
    titles = ["Counters", "Zones", "Filter", "Historical mean", "Ridge", "Persistence", "Covered"]
    print_table(titles, rows)


def main() -> None:
    real_table(RealData.from_arguments(__doc__))
    simulated_table()


if __name__ == "__main__":
    main()
