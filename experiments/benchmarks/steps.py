"""One model step: against Pyro's own filter, against the bare kernel, and on more threads."""

from __future__ import annotations

import itertools
import statistics
import time
from collections.abc import Callable
from functools import partial

import numba
import torch
from pyro import poutine

from experiments.tables import print_table
from inference import JointSMC, Reading, State, Tracker, prior_guide, pyro_smc_filter
from inference.distributions import standard_normal, unit_uniform
from inference.filtering.roster import align
from inference.runtime import seeded
from inference.tracing.program import run_start, run_step
from ppl_abm.models import GrandCentral, Station
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.space.avoidance import avoidance
from ppl_abm.space.hard_discs import move_discs
from ppl_abm.space.overtaking import Rules, overtake

AGENTS, FILTER_PARTICLES, STEP_PARTICLES = 40, 1000, 10_000
SETTLING_STEPS, STEPS_A_READING, ROUNDS = 100, 5, 15
TORCH_THREADS = torch.get_num_threads()


def seconds(*jobs: Callable[[], object]) -> list[float]:
    """Medians. The jobs take turns, so that a change in the machine's pace meets them alike."""

    def timed(job: Callable[[], object]) -> float:
        started = time.perf_counter()
        job()
        return time.perf_counter() - started

    rounds = [list(map(timed, jobs)) for _ in range(1 + ROUNDS)]
    return [statistics.median(column) for column in zip(*rounds[1:], strict=True)]


def compared(first: float, second: float) -> list[str]:
    return [f"{1000 * first:.1f} ms", f"{1000 * second:.1f} ms", f"{first / second:.2f}"]


def settled(model: CrowdModel, particles: int) -> State:
    """People who are spread out, and meeting."""
    state = run_start(model, (particles, AGENTS))
    for _ in range(SETTLING_STEPS):
        state = run_step(model, state, model.time_step)
    return state


def against_pyro() -> None:
    """Both are bootstrap filters of the whole crowd. Pyro's torch gets every core."""
    model, twin, ids = GrandCentral(), GrandCentral(compiled=False), [*map(str, range(AGENTS))]
    state, readings = run_start(model, (1, AGENTS)), []
    for _ in range(1 + ROUNDS):
        for _ in range(STEPS_A_READING):
            state = run_step(model, state, model.time_step)
        readings.append(Reading(state.time, ids, model.sensor().distribution(state).sample()[0]))
    method = JointSMC(FILTER_PARTICLES, prior_guide, jitter=0.0, move=False)
    ours = Tracker(model, model.sensor(), method, known={i: {"entry_time": 0.0} for i in ids})
    theirs = pyro_smc_filter(twin, twin.sensor(), AGENTS, FILTER_PARTICLES)
    theirs.init()
    for_ours, for_theirs = itertools.tee(readings)

    def their_cycle() -> None:
        reading = next(for_theirs)
        torch.set_num_threads(TORCH_THREADS)
        for left in reversed(range(STEPS_A_READING)):
            start = reading.time - (left + 1) * model.time_step
            theirs.step(start, None if left else align(reading, ids))
        torch.set_num_threads(1)

    found = seconds(their_cycle, lambda: ours.update(next(for_ours)))
    print_table(["Pyro's `SMCFilter`", "Ours", "Ratio"], [compared(*found)])


def kernels_and_tracing() -> None:
    station, hall = Station(), GrandCentral()
    walkers, discs = settled(station, STEP_PARTICLES), settled(hall, STEP_PARTICLES)
    given = station.parameters
    slowdown = (given.speed_mean - given.speed_min) / given.speed_steps
    rules = Rules(*station.bounds, given.separation, given.speed_min, slowdown)
    exits, gates = station.exit_point(walkers), hall.exit_point(discs)
    shift = (torch.randint(3, walkers.shape) - 1) * walkers.speed.clamp(max=given.max_sidestep)
    stride, sidestep = (
        discs.speed * hall.time_step,
        hall.parameters.radius * standard_normal(discs.shape),
    )
    kernels: dict[str, Callable[[], object]] = {
        "station": partial(
            overtake, walkers.position, exits, walkers.speed, shift, walkers.present, rules
        ),
        "grand-central": partial(
            move_discs, discs.position, gates, stride, sidestep, discs.present, hall.arena
        ),
        "concourse": partial(
            avoidance, discs.position, standard_normal(gates.shape), discs.present
        ),
    }

    def bare(name: str, *draws: Callable[[tuple[int, int]], object]) -> Callable[[], object]:
        return lambda: ([draw(discs.shape) for draw in draws], kernels[name]())

    def on_threads(count: int, job: Callable[[], object]) -> None:
        numba.set_num_threads(count)
        job()

    rows = []
    for model, state, draws in (
        (station, walkers, [unit_uniform]),
        (hall, discs, [unit_uniform, standard_normal]),
    ):
        traced = partial(poutine.trace(run_step).get_trace, model, state, model.time_step)
        for threads in (1, 2):
            jobs = (partial(on_threads, threads, job) for job in (traced, bare(model.name, *draws)))
            rows.append([model.name, str(threads), *compared(*seconds(*jobs))])
    print_table(["Model", "Threads", "Traced step", "Kernel and draws", "Ratio"], rows)
    rows = [
        [name, *compared(*seconds(partial(on_threads, 1, job), partial(on_threads, 2, job)))]
        for name, job in kernels.items()
    ]
    print_table(["Kernel", "One thread", "Two", "Ratio"], rows)


if __name__ == "__main__":
    with seeded(0):
        against_pyro()
        kernels_and_tracing()
