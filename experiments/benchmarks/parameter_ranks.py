"""Simulation-based calibration of `calibrate` on the social-force example (Talts 2018).

If the posterior is right, the true value's rank among its draws is uniform over data sets.
"""

from __future__ import annotations

import runpy
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.tables import print_table
from inference import Array, Likelihood, calibrate, carried, simulate

DOCS = Path(__file__).parents[2] / "docs"
SocialForce = runpy.run_path(str(DOCS / "examples/social_force.py"))["SocialForce"]
SETS, AGENTS, STEPS, EVERY, DRAWS = 100, 8, 20, 2, 39
NAMES = ("relaxation", "repulsion")


def trial(seed: int) -> list[tuple[float, float]]:
    """For each parameter, the truth's rank, and the posterior's deviation over the prior's."""
    model = SocialForce()
    truth, readings = simulate(model, model.sensor(), AGENTS, STEPS, every=EVERY, seed=seed)
    likelihood = Likelihood(model, model.sensor(), readings, seed=seed)
    posterior = calibrate(likelihood, chains=1, draws=DRAWS, seed=seed)["posterior"]
    return [
        (
            float((posterior[name] < float(carried(truth[0])[name])).sum()),
            float(posterior[name].std()) / float(getattr(SocialForce, name).prior.stddev),
        )
        for name in NAMES
    ]


def excess(ranks: Array) -> Array:
    """`[..., DRAWS + 1]`: the ranks' distribution function, less a uniform one."""
    levels = np.arange(DRAWS + 1)
    above: Array = (ranks[..., None] <= levels).mean(-2) - (levels + 1) / (DRAWS + 1)
    return above


def main() -> None:
    began = time.process_time()
    ranks, widths = np.array([trial(seed) for seed in range(SETS)]).T
    # A band that holds the whole curve of 95% of uniform samples (Säilynoja 2022), by simulation.
    shares = np.arange(1, DRAWS + 2) / (DRAWS + 1)
    error = np.sqrt(shares * (1 - shares) / SETS) + 1e-12
    uniform = np.random.default_rng(0).integers(DRAWS + 1, size=(5000, SETS))
    reach = np.quantile(np.abs(excess(uniform) / error).max(1), 0.95)
    figure, rows = Figure(figsize=(8, 3), layout="constrained"), []
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name, rank, width in zip(panels, NAMES, ranks, widths, strict=True):
        axes.fill_between(shares, -reach * error, reach * error, color="0.87", label="95% band")
        axes.plot(shares, excess(rank), label=f"{SETS} data sets")
        axes.set(title=name, xlabel="rank of the truth, as a share")
        covered = np.mean((rank >= 2) & (rank <= DRAWS - 2))
        farthest = np.abs(excess(rank) / error).max() / reach
        rows.append([name, f"{farthest:.2f}", f"{covered:.0%}", f"{np.median(width):.2f}"])
    panels[0].set_ylabel("distribution function, less uniform")
    panels[0].legend(frameon=False, fontsize="small")
    figure.savefig(DOCS / "images/calibration/parameter-ranks.png", dpi=100)
    print_table(["Parameter", "Farthest, over the band", "In the 90% interval", "Width"], rows)
    print(f"{time.process_time() - began:.0f} CPU seconds")


if __name__ == "__main__":
    main()
