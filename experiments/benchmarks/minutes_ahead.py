"""Forecasts of minutes: regular trains, uneven ones with a timetable, and a real office door."""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats

from experiments.real_data import SHARED
from experiments.tables import print_table
from ppl_abm import Run, Scene, track

HORIZONS, GAP, WARNING = (300.0, 600.0, 900.0), 30.0, 300.0
SEEN = 1800.0  # seconds, by which three trains have come
STAY = stats.gamma(5, scale=18)
CAUGHT = 0.95


def forecast_errors(run: Run, truth: pd.Series, since: float) -> pd.DataFrame:
    """By horizon: the mean absolute error on the floor, and the share that the intervals hold."""
    rows = run.occupancy_forecasts().query("place == 'floor' and time >= @since")
    true = truth.reindex(rows["time"] + rows["horizon"]).to_numpy()
    found = rows.assign(
        error=abs(rows["mean"] - true), held=(rows["low"] <= true) & (true <= rows["high"])
    )
    return found[~np.isnan(true)].groupby("horizon")[["error", "held"]].mean()


def announced(run: Run, truth: pd.Series, capacity: int) -> tuple[int, int, int, int]:
    """The overloads, those that an alert named `WARNING` ahead, the alerts, and the false ones."""
    over = truth > capacity
    onsets = truth.index[over & ~over.shift(fill_value=False)].to_numpy()
    alerts = run.alerts().query("state == 'expected'")
    named = (alerts["time"] + alerts["horizon"]).to_numpy()[:, None]
    right, early = abs(named - onsets) <= 2 * GAP, alerts[["time"]].to_numpy() <= onsets - WARNING
    judged = named[:, 0] <= truth.index[-1]
    return len(onsets), (right & early).any(0).sum(), judged.sum(), (judged & ~right.any(1)).sum()


def regular_trains(cases: Path, out: Path) -> tuple[pd.DataFrame, tuple[int, int, int, int]]:
    run = track(cases / "trains.csv", out, scene=cases / "trains.toml", forecast=HORIZONS)
    truth = pd.read_csv(cases / "trains_truth.csv", index_col="time")["inside"]
    return forecast_errors(run, truth, SEEN), announced(run, truth, 200)


@dataclass(frozen=True)
class Terminus:
    """Trains 4 to 14 minutes apart, at two platforms with sizes and delays of their own."""

    seed: int
    hours: float = 6.0
    sizes: tuple[float, float] = (300.0, 120.0)
    delays: tuple[float, float] = (60.0, 20.0)
    size_shape: float = 16.0
    jitter: float = 15.0
    late: float = 0.08
    """The share that are a further 2 to 8 minutes late. Half as many are cancelled."""
    street: float = 0.15

    def trains(self, random: np.random.Generator, due: pd.DataFrame, draws: int) -> np.ndarray:
        """`[2, draws, trains]`: when each begins, and its mean size."""
        shape, side = (draws, len(due)), due["side"].to_numpy()
        luck = random.random(shape)
        start = (
            due["time"].to_numpy()
            + np.take(self.delays, side)
            + random.normal(0, self.jitter, shape)
        )
        start += (luck < self.late) * random.uniform(120, 480, shape)
        sizes = random.gamma(self.size_shape, np.take(self.sizes, side) / self.size_shape, shape)
        return np.stack([np.where(luck > 1 - self.late / 2, np.inf, start), sizes])

    def day(self) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame, pd.Series]:
        """The timetable, its trains, the door counts, and the true number inside."""
        random, end = np.random.default_rng(self.seed), 3600 * self.hours
        times = np.cumsum(random.uniform(240, 840, int(end / 240))) // 60 * 60
        due = pd.DataFrame({"time": times[times < end + HORIZONS[-1]]})
        due["side"] = random.integers(2, size=len(due))
        due["gate"] = np.take(["east", "west"], due["side"])
        trains = self.trains(random, due, 1)[:, 0]
        people = random.poisson(trains[1]) * np.isfinite(trains[0])
        came = np.repeat(trains[0], people) + UNLOADING.rvs(people.sum(), random_state=random)
        walked = random.uniform(0, end, random.poisson(self.street * end))
        gates = np.append(np.repeat(due["gate"], people), ["street"] * len(walked))
        came = np.append(came, walked)
        left, edges = came + STAY.rvs(len(came), random_state=random), np.arange(0, end + 1, GAP)
        by = {"in": (came, gates), "out": (left, np.where(gates == "street", "east", "street"))}
        counts = pd.concat(
            pd.DataFrame({"time": edges[1:], "gate": gate}).assign(
                **{
                    way: random.binomial(np.histogram(when[where == gate], edges)[0], CAUGHT)
                    for way, (when, where) in by.items()
                }
            )
            for gate in ("east", "west", "street")
        )
        inside = np.cumsum(np.histogram(came, edges)[0] - np.histogram(left, edges)[0])
        return due, trains, counts.sort_values("time", kind="stable"), pd.Series(inside, edges[1:])

    def knowing(
        self, due: pd.DataFrame, trains: np.ndarray, times: np.ndarray, horizon: float
    ) -> np.ndarray:
        """The mean forecast of one who knows the true process, and each train that has begun."""
        ages = np.arange(0.0, 1500)
        inside = np.convolve(UNLOADING.pdf(ages), STAY.sf(ages))[: len(ages)]
        starts, sizes = self.trains(np.random.default_rng(0), due, 2000)
        found = []
        for now in times:
            begun, near = trains[0] <= now, abs(due["time"].to_numpy() - now) < 1500 + horizon
            own = trains[1] * np.interp(now + horizon - trains[0], ages, inside, 0, 0)
            possible, coming = starts[:, near & ~begun] > now, near & ~begun
            each = sizes[:, coming] * np.interp(
                now + horizon - starts[:, coming], ages, inside, 0, 0
            )
            found.append(own @ begun + ((each * possible).sum(0) / possible.sum(0)).sum())
        return np.add(found, self.street * float(STAY.mean()))

    def tracked(self, out: Path) -> tuple[Run, pd.DataFrame, np.ndarray, pd.Series]:
        due, trains, counts, truth = self.day()
        out.mkdir(parents=True, exist_ok=True)
        due[["time", "gate"]].to_csv(out / "timetable.csv", index=False)
        ends = {"street": 0, "east": 60, "west": 30}
        scene = Scene.model_validate(
            {
                "gates": [{"name": name, "ends": [[x, 4], [x, 8]]} for name, x in ends.items()],
                "stays": STAY.ppf((np.arange(50) + 0.5) / 50).tolist(),
                "counters": {"detection": CAUGHT},
            }
        )
        given = {"forecast": HORIZONS, "timetable": out / "timetable.csv", "particles": 256}
        return track(counts, out / "run", scene=scene, **given), due, trains, truth  # type: ignore[arg-type]

    def scores(self, out: Path, since: float = 3600.0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The errors by horizon, beside the knowing forecast's; and what was said of each train."""
        run, due, trains, truth = self.tracked(out)
        errors = forecast_errors(run, truth, since)
        for horizon in HORIZONS:
            true = truth.loc[since + horizon :]
            best = self.knowing(due, trains, true.index.to_numpy() - horizon, horizon)
            errors.loc[horizon, "knowing"] = abs(best - true).mean()
        lateness = trains[0] - due["time"] - np.take(self.delays, due["side"])
        kinds = np.select([np.isinf(lateness), lateness > 100], ["cancelled", "late"], "punctual")
        said = run.events().groupby("due")["state"].agg(", ".join).reindex(due["time"]).to_numpy()
        told = pd.DataFrame({"train": kinds, "said": said})
        return errors, told[due["time"].between(since, truth.index[-1] - 1800)]


UNLOADING = stats.gamma(3, scale=15)


def office(path: Path, out: Path) -> pd.DataFrame:
    """The error in the count of the half hour that ends an hour ahead."""
    run, counts = track(path, out, forecast=(1800, 3600)), pd.read_csv(path, parse_dates=["time"])
    ahead = run.arrival_forecasts().query("gate == 'floor'").pivot(index="time", columns="horizon")
    bias = run.to_datatree()["sample_stats"].to_dataset()["bias_in"][0].to_pandas().fillna(0.9)
    came, when = counts["in"], counts["time"].dt
    guesses = {
        "Ours": pd.Series(((ahead["mean"][3600] - ahead["mean"][1800]) * bias).to_numpy()).shift(2),
        "The mean for that time and kind of day": came.groupby([when.time, when.day_of_week > 4])
        .transform(lambda past: past.expanding().mean().shift())
        .fillna(came.shift(2)),
        "A week before": came.shift(336).fillna(came.shift(2)),
        "The last half hour": came.shift(2),
    }
    errors = pd.DataFrame(guesses).sub(came, axis=0).abs()[3:]
    return pd.DataFrame({"All 15 weeks": errors.mean(), "The last 10": errors.loc[1680:].mean()})


def show(table: pd.DataFrame) -> None:
    table = table.round(3).reset_index()
    print_table([*map(str, table.columns)], table.astype(str).to_numpy().tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["regular", "uneven", "office"])
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--seeds", type=int, nargs="*", default=[10, 11, 12, 13])
    given = parser.parse_args()
    warnings.simplefilter("default")
    with TemporaryDirectory() as name:
        folder, began = Path(name), time.process_time()
        if "regular" in given.parts:
            errors, alerts = regular_trains(given.shared / "cases/sites", folder / "regular")
            show(errors)
            print(
                "Of {} overloads, {} were announced. Of {} alerts, {} were false.".format(*alerts)
            )
        if "uneven" in given.parts:
            every, told = zip(
                *(Terminus(s).scores(folder / str(s)) for s in given.seeds), strict=True
            )
            errors = pd.concat(every).groupby("horizon").mean()
            show(errors.assign(ratio=errors["error"] / errors["knowing"]))
            show(pd.concat(told).fillna("nothing").value_counts().sort_index().to_frame())
        if "office" in given.parts:
            show(office(given.shared / "data/calit2/counts.csv", folder / "office"))
        print(f"{time.process_time() - began:.0f} s of CPU")


if __name__ == "__main__":
    main()
