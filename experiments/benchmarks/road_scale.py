"""An evacuation of real streets: accuracy and memory with 10,000 people, and how time grows."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.benchmarks.memory import peak_gigabytes
from experiments.tables import print_table
from ppl_abm import Scene, score, simulate, track
from ppl_abm.commands.place.road_trials import GROUPS_KNOWN, follow_roads
from ppl_abm.commands.simulate.roads import simulate_roads
from ppl_abm.estimation.job import Job
from ppl_abm.readings.scenes import read_scene

PEOPLE, COUNTERS = 10_000, 40
SIZES = [(1000, 10), (1000, 40), (1000, 160), (4000, 10), (4000, 40), (16_000, 10), (16_000, 40)]
TIMED_STEPS, PARTICLES, ROUNDS = 5, 100, 3


def accuracy(roads: Path, folder: Path) -> None:
    """Through the files, as a user would, and first, so that the peak memory is its own."""
    made = simulate("evacuation", folder, scene=roads, agents=PEOPLE, counters=COUNTERS)
    made.agents[["id", *GROUPS_KNOWN]].to_csv(folder / "known.csv", index=False)
    made.observations.assign(count=-1).to_csv(folder / "none.csv", index=False)
    rows, given = [], {"scene": folder / "scene.toml", "known": folder / "known.csv"}
    for name, file in ((f"{COUNTERS}, at random", "observations"), ("None", "none")):
        started = time.process_time()
        run = track(folder / f"{file}.csv", folder / file, **given)  # type: ignore[arg-type]
        seconds, scores = time.process_time() - started, score(run, folder / "truth.csv")
        statistics = run.to_datatree()["sample_stats"].to_dataset()
        now, unmixed = scores["now"], int(statistics["unmixed"][0].sum())
        errors = f"{now['summed_error']:.1f}", f"{now['last_summed_error']:.1f}"
        coverage = f"{now['coverage_90']:.3f}", f"{now['busy_coverage_90']:.3f}"
        steps = f"{unmixed} of {len(scores['by_time'])}"
        rows.append(
            [name, *errors, *coverage, steps, f"{seconds:.0f} s", f"{peak_gigabytes():.2f} GB"]
        )
    titles = ["Counters", "Mean error", "Last error", "Coverage", "Where busy", "Not mixed"]
    print_table([*titles, "CPU", "Peak memory so far"], rows)


def cpu_seconds(scene: Scene, people: int, counters: int) -> float:
    tables, world = simulate_roads(scene=scene, agents=people, counters=counters, steps=TIMED_STEPS)
    started = time.process_time()
    follow_roads(tables, Job("counts", world, settings={"particles": PARTICLES}))
    return time.process_time() - started


def growth(roads: Path) -> None:
    """Each size's best time, since the machine's pace drifts and the first run loads kernels."""
    scene = read_scene(roads)
    rounds = [[cpu_seconds(scene, *size) for size in SIZES] for _ in range(ROUNDS)]
    seconds = [min(times) for times in zip(*rounds, strict=True)]
    least = SIZES[0][0] * SIZES[0][1]
    rows = [
        [f"{people:,}", counters, people * counters // least, f"{each / seconds[0]:.1f}"]
        for (people, counters), each in zip(SIZES, seconds, strict=True)
    ]
    print_table(
        ["People", "Counters", "Their product, over the first", "Time, over the first"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roads", type=Path, help="a GraphML file")
    path = parser.parse_args().roads
    with TemporaryDirectory() as scratch:
        accuracy(path, Path(scratch))
    growth(path)
