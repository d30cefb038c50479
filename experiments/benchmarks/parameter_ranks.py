"""Simulation-based calibration of `calibrate` on one of the manual's examples (Talts 2018).

If the posterior is right, the true value's rank among its draws is uniform over data sets.
"""

from __future__ import annotations

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.tables import print_table
from inference import Array, Likelihood, calibrate, carried, real, simulate

DOCS = Path(__file__).parents[2] / "docs"
SETS, DRAWS, THINNING = 100, 39, 3  # copies of a point would tie in rank, so draws are thinned
# The model's and the sensor's classes; agents, steps, and steps between readings.
EXAMPLES = {
    "social_force": ("SocialForce", "", 8, 20, 2),
    "outbreak": ("Outbreak", "Clinic", 100, 24, 1),
}


def trial(example: str, seed: int) -> dict[str, tuple[float, float]]:
    """For each parameter, the truth's rank, and the posterior's deviation over the prior's."""
    kind, reader, agents, steps, every = EXAMPLES[example]
    classes = runpy.run_path(str(DOCS / f"examples/{example}.py"))
    model = classes[kind](agents) if reader else classes[kind]()
    sensor, closed = (classes[reader](), agents) if reader else (model.sensor(), None)
    truth, readings = simulate(model, sensor, agents, steps, every=every, seed=seed)
    likelihood = Likelihood(model, sensor, readings, seed=seed, agents=closed)
    tree = calibrate(likelihood, chains=1, draws=THINNING * DRAWS, seed=seed, predictive=False)
    values = {
        name: real([float(carried(truth[0])[name]), *draws.values[0, ::THINNING]]).unsqueeze(1)
        for name, draws in tree["posterior"].items()
    }
    deviations = {name: float(getattr(type(model), name).prior.stddev) for name in values}
    # The parameters' ranks would pass the prior too. The likelihood's would not (Modrák 2023).
    values["likelihood"] = likelihood.evaluate(values).log_likelihood
    return {
        name: (
            float((each[1:] < each[0]).sum()),
            float(each[1:].std()) / deviations.get(name, np.nan),
        )
        for name, each in values.items()
    }


def excess(ranks: Array) -> Array:
    """`[..., DRAWS + 1]`: the ranks' distribution function, less a uniform one."""
    levels = np.arange(DRAWS + 1)
    above: Array = (ranks[..., None] <= levels).mean(-2) - (levels + 1) / (DRAWS + 1)
    return above


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", choices=EXAMPLES)
    began, example = time.process_time(), parser.parse_args().example
    trials = [trial(example, seed) for seed in range(SETS)]
    ranks, widths = np.array([[*each.values()] for each in trials]).T
    # A band that holds the whole curve of 95% of uniform samples (Säilynoja 2022), by simulation.
    shares = np.arange(1, DRAWS + 2) / (DRAWS + 1)
    error = np.sqrt(shares * (1 - shares) / SETS) + 1e-12
    uniform = np.random.default_rng(0).integers(DRAWS + 1, size=(5000, SETS))
    reach = np.quantile(np.abs(excess(uniform) / error).max(1), 0.95)
    figure, rows = Figure(figsize=(9, 3.2), layout="constrained"), []
    panels = figure.subplots(1, len(ranks), sharey=True)
    for axes, name, rank, width in zip(panels, trials[0], ranks, widths, strict=True):
        axes.fill_between(shares, -reach * error, reach * error, color="0.87", label="95% band")
        axes.plot(shares, excess(rank), label=f"{SETS} data sets")
        axes.set(title=name, xlabel="rank of the truth")
        covered = np.mean((rank >= 2) & (rank <= DRAWS - 2))
        farthest = np.abs(excess(rank) / error).max() / reach
        rows.append([name, f"{farthest:.2f}", f"{covered:.0%}", f"{np.median(width):.2f}"])
    panels[0].set_ylabel("distribution function, less uniform")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(DOCS / f"images/calibration/ranks-{example}.png", dpi=100)
    print_table(["Parameter", "Farthest, over the band", "In the 90% interval", "Width"], rows)
    print(f"{time.process_time() - began:.0f} CPU seconds")


if __name__ == "__main__":
    main()
