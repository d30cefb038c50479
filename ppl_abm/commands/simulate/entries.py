"""When the people of a simulation come in, and by which gate."""

import math

import numpy as np
import torch
from torch import Tensor

from inference import Array, ArrivalProgram, Known, ModelError, as_planned, blaming, structure_of
from ppl_abm.errors import InputError
from ppl_abm.estimation.arrivals import OWN_EVENTS, scene_rate
from ppl_abm.limits import Limit
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.timetables import DAY, Timetable

USUAL_AGENTS, STREAM = 30, 102
USUAL_SECONDS, MOST_BINS = 3600.0, 3600  # for which a program's arrivals are drawn
PEOPLE = Limit(1e6, "people in a simulation", "give fewer --steps")


def entries(
    model: CrowdModel, agents: int | None, steps: int | None, timetable: Timetable | None, seed: int
) -> tuple[Tensor, Known]:
    """Each one's step of entry, and their `entry` where that is settled."""
    with blaming(model, "arrival_model"):
        program = model.arrival_model()
    if program and timetable:
        raise InputError(OWN_EVENTS)
    if not (program or timetable):
        return _usual(model, agents or USUAL_AGENTS), {}
    random, names, step = (
        np.random.default_rng([seed, STREAM]),
        model.entrances.names,
        model.time_step,
    )
    seconds = None if steps is None else (steps + 1) * step
    if timetable:
        timetable.open(names, None, (0, seconds or DAY))
        events = timetable.between(0, seconds or math.inf)
        each = [as_planned(time, people, random) for time, _, people in events]
        gates = np.repeat([names.index(gate) for _, gate, _ in events], [*map(len, each)])
        times = np.concatenate([[], *each])
        seconds = seconds or times.max(initial=0)
        PEOPLE.check(expected := scene_rate(model) * seconds)
        usual = step * _usual(model, USUAL_AGENTS + round(expected + 6 * expected**0.5)).numpy()
        usual = usual[usual < seconds]
        times, gates = np.append(times, usual), np.append(gates, np.nan * usual)
    elif program:
        times, gates = _of_program(
            ArrivalProgram(program, max(len(names), 1)), seconds, step, random
        )
        agents = agents or (None if steps else USUAL_AGENTS)
    if not len(order := times.argsort(kind="stable")[:agents]):
        raise InputError("nobody comes in that time; give more --steps")
    PEOPLE.check(len(order))
    if names and "entry" not in structure_of(model).sites:
        raise ModelError(f"{type(model).__name__}.start has no site 'entry' to send people in by")
    known = {"entry": torch.from_numpy(gates[order]).double()} if names else {}
    return torch.from_numpy(times[order] / step + 1e-6).long(), known


def _usual(model: CrowdModel, agents: int) -> Tensor:
    with blaming(model, "entry_steps"):
        return model.entry_steps(agents)


def _of_program(
    program: ArrivalProgram, seconds: float | None, step: float, random: np.random.Generator
) -> tuple[Array, Array]:
    seconds = seconds or USUAL_SECONDS
    edges = np.linspace(0, seconds, min(math.ceil(seconds / step), MOST_BINS) + 1)
    means = program.draw(edges, 1, random).means[:, 0]
    PEOPLE.check(means.sum())
    bins, gates = np.indices(means.shape).reshape(2, -1).repeat(random.poisson(means).ravel(), 1)
    return random.uniform(edges[bins], edges[bins + 1]), gates
