"""Simulation-based calibration: each method follows crowds from the model that it is given."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy import stats

from experiments.crowds import follow
from experiments.figures import MODEL, OURS, legend, panels
from experiments.intervals import share
from experiments.tables import print_table
from experiments.twins import model_of
from inference import Cloud
from ppl_abm import simulate
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.methods import chosen_method
from ppl_abm.estimation.summary import departure


class Case(NamedTuple):
    model: str
    agents: int
    steps: int | None
    """None runs until all have left, so that their exits are those that they took."""
    known: tuple[str, ...]


# The EnKF and the joint filters cannot learn exits, and joint SMC needs a small crowd.
HALL = Case("concourse", 50, None, ())
STATION = Case("station", 20, 55, ("entry_time", "entry", "exit"))
FEW = STATION._replace(agents=3)
CASES = {"smc": HALL, "ukf": HALL, "rjukf": HALL, "enkf": STATION}
CASES |= {f"{method} --joint": FEW for method in ("smc", "ukf", "rjukf", "enkf")}
PEOPLE, JUDGED_AT, BINS = 600, 10, 10  # each person is judged once, at their tenth reading
FIELDS = ("position", "speed")


def rank(cloud: Cloud, field: str, slot: int, truth: float) -> float:
    """The belief's chance below the truth; for a position, along x."""
    values = cloud.state[field][:, slot].reshape(len(cloud.weights), -1)[:, 0]
    if cloud.exact:  # a few points that stand for normals
        mean, variance = cloud.mean(field)[slot].flatten()[0], cloud.covariance(field)[slot, 0, 0]
        return float(torch.special.ndtr((truth - mean) / variance.sqrt()))
    return float(cloud.weights_if_present[:, slot] @ (values < truth).double())


def judged(name: str, seed: int) -> Iterator[dict[str, Any]]:
    case, (method, _, joint) = CASES[name], name.partition(" ")
    crowd = simulate(case.model, agents=case.agents, steps=case.steps, seed=seed)
    model, people = model_of(crowd, crowd.scene.sensor.noise), crowd.agents.set_index("id")
    chosen = chosen_method("tracks", method, Job("tracks", joint=bool(joint)), model)[0]
    read = crowd.observations
    due = read[read.groupby("id").cumcount() == JUDGED_AT - 1][["time", "id"]].merge(crowd.truth)
    for estimate in follow(model, chosen, crowd, seed, case.known):
        leaving = departure(model, estimate)
        for person, x in due.loc[due["time"] == estimate.time, ["id", "x"]].to_numpy():
            slot, true = estimate.ids.index(person), people.loc[person]
            assert leaving
            yield {
                "position": rank(estimate.cloud, "position", slot, x),
                "speed": rank(estimate.cloud, "speed", slot, true["speed"]),
                "chances": leaving.chances[slot].numpy(),
                "taken": np.array(model.exits.names) == true["exit"],
            }
        if estimate.time >= due["time"].max():
            return


def table_row(name: str, rows: pd.DataFrame) -> list[str]:
    cells = [name, CASES[name].model, str(len(rows))]
    for field in FIELDS:
        counts = np.histogram(rows[field], BINS, (0, 1))[0]
        cells += [
            f"{share(rows[field].between(0.05, 0.95)):.0%}",
            f"{stats.chisquare(counts).pvalue:.2g}",
        ]
    chances, taken = np.stack(rows["chances"]), np.stack(rows["taken"])
    right = share(taken[np.arange(len(rows)), chances.argmax(1)])
    return [*cells, f"{chances.max(1).mean():.0%}, {right:.0%}" if CASES[name] is HALL else ""]


def rank_picture(found: dict[str, pd.DataFrame]) -> Figure:
    """The grey band holds a bar of a calibrated method 99 times in 100."""
    figure, every = panels(len(found), len(FIELDS), sharey=True)
    figure.set_size_inches(1.7 * len(found), 4)
    for column, (name, rows) in enumerate(found.items()):
        for row, field in enumerate(FIELDS):
            axes, counts = every[row * len(found) + column], np.histogram(rows[field], BINS, (0, 1))
            low, high = np.array(stats.binom.interval(0.99, len(rows), 1 / BINS)) * BINS / len(rows)
            axes.axhspan(low, high, color="0.85")
            axes.stairs(counts[0] * BINS / len(rows), counts[1], color=OURS, fill=True, alpha=0.7)
            axes.set(title="" if row else name, ylabel="" if column else field, xticks=[0, 0.5, 1])
    figure.supxlabel("rank of the truth", fontsize="medium")
    return figure


def reliability_picture(found: dict[str, pd.DataFrame]) -> Figure:
    figure, (axes,) = panels()
    axes.plot([0, 1], [0, 1], ":", color=MODEL)
    for name, rows in found.items():
        if CASES[name] is HALL:
            pairs = pd.DataFrame({key: np.concatenate(rows[key]) for key in ("chances", "taken")})
            means = pairs.groupby((pairs["chances"] * BINS).clip(upper=BINS - 1).astype(int)).mean()
            axes.plot(means["chances"], means["taken"], "o-", markersize=4, label=name)
    axes.set(xlabel="stated chance of an exit", ylabel="share who left by it")
    legend(axes)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/calibration"))
    out = parser.parse_args().out
    found = {
        name: pd.DataFrame(
            [row for seed in range(PEOPLE // case.agents) for row in judged(name, seed)]
        )
        for name, case in CASES.items()
    }
    titles = [title for field in FIELDS for title in (f"{field.capitalize()} in 90%", "p")]
    rows = (table_row(*each) for each in found.items())
    print_table(["Method", "Model", "People", *titles, "Likeliest exit: stated, right"], rows)
    out.mkdir(parents=True, exist_ok=True)
    rank_picture(found).savefig(out / "ranks.png")
    reliability_picture(found).savefig(out / "reliability.png")


if __name__ == "__main__":
    main()
