"""`demo`: the whole workflow on a made-up ticket hall, with nothing to download."""

from pathlib import Path
from typing import Any

from ppl_abm.commands.fit import fit
from ppl_abm.commands.score import score
from ppl_abm.commands.simulate.command import simulate
from ppl_abm.commands.track.command import track
from ppl_abm.errors import InputError
from ppl_abm.files.outputs import staged
from ppl_abm.files.text import PathLike
from ppl_abm.report import plot_against_truth, write_report
from ppl_abm.runs.layout import READINGS
from ppl_abm.runs.owning import sorted_out
from ppl_abm.scene.storage import save_scene

PAST_PEOPLE, PAST_NOISE = 400, 0.05
PEOPLE, NOISE = 80, 0.5
HORIZON = 4.8
LIMITS = {"kiosk": 8, "platforms": 10}


def demo(out: PathLike = "demo-run", *, progress: bool = False) -> dict[str, Any]:
    """Learn the hall from one crowd, track another, and return the scores.

    The page is `run/report.html`, and `demo.png` shows the run beside the truth.
    """
    past, today, scene = Path(out, "past"), Path(out, "today"), Path(out, "scene.toml")
    _refuse_another_run(Path(out, "run"), today / "observations.csv")
    simulate("concourse", past, agents=PAST_PEOPLE, noise=PAST_NOISE, seed=1, progress=progress)
    hall = simulate("concourse", today, agents=PEOPLE, noise=NOISE, seed=2, progress=progress)
    learned = fit(past / "observations.csv", progress=progress)
    # Tracks cannot tell where the walls and zones are, so those are added as a user would.
    added = {"floor": hall.scene.floor, "zones": hall.scene.zones}
    save_scene(learned.model_copy(update=added), scene, "demo")
    run = track(
        today / "observations.csv",
        Path(out, "run"),
        scene=scene,
        noise=NOISE,
        forecast=[HORIZON],
        overwrite=True,
        progress=progress,
    )
    with staged(out, ["demo.png"], "demo") as scratch:
        plot_against_truth(run, today / "truth.csv").savefig(scratch / "demo.png", dpi=130)
    write_report(run, limits=LIMITS)
    return score(run, today / "truth.csv")


def _refuse_another_run(folder: Path, readings: Path) -> None:
    """Refuse a folder whose run is not an earlier demo's, judging by its first readings."""
    if sorted_out(folder)[0] and (journal := folder / READINGS).is_file():
        taken = journal.read_bytes().splitlines()[1:]
        known = set(readings.read_bytes().splitlines()) if readings.is_file() else set()
        if not known.issuperset(taken[:100]):
            raise InputError(f"{folder} holds a run that is not the demo's; choose another --out")
