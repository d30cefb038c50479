"""`demo`: the whole workflow on a made-up ticket hall, with nothing to download."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ppl_abm.files.text import PathLike, staged
from ppl_abm.fitting import fit
from ppl_abm.report.plots import overview
from ppl_abm.scoring import score
from ppl_abm.simulation import simulate
from ppl_abm.tracking import track

PAST_PEOPLE, PAST_NOISE = 400, 0.05
PEOPLE, NOISE = 80, 0.5
HORIZON = 4.8


def demo(out: PathLike = "demo-run", *, progress: bool = False) -> dict[str, Any]:
    """Learn the hall from one crowd, track another, save `demo.png`, and return the scores."""
    past, today, scene = Path(out, "past"), Path(out, "today"), Path(out, "scene.toml")
    simulate("concourse", past, agents=PAST_PEOPLE, noise=PAST_NOISE, seed=1, progress=progress)
    crowd = simulate("concourse", today, agents=PEOPLE, noise=NOISE, seed=2, progress=progress)
    fit(past / "observations.csv", scene, progress=progress)
    run = track(
        today / "observations.csv",
        Path(out, "run"),
        scene=scene,
        noise=NOISE,
        forecast=[HORIZON],
        overwrite=True,
        progress=progress,
    )
    with staged(out, ["demo.png"]) as scratch:
        overview(run, crowd.truth, crowd.scene).savefig(scratch / "demo.png", dpi=130)
    return score(run, today / "truth.csv")
