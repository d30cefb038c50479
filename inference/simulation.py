"""Run a model forward by ancestral sampling, and read it with a sensor."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Tensor

from inference.contract import READING, Model, Reading, Sensor
from inference.distributions import real
from inference.errors import ModelError, NoClockError, blaming
from inference.filtering.checks import as_known, check_known
from inference.filtering.forecast import Paths
from inference.filtering.roster import ENTRY_TIME, OPEN, WHOLE, Roster, closed_crowd
from inference.method import Known
from inference.numerics.indexing import taking
from inference.runtime import seeded
from inference.shared import carried, carry, draw_shared, holding, switched
from inference.state import State
from inference.tracing.handlers import Know, sample_sites
from inference.tracing.inspection import structure_of
from inference.tracing.program import plates, run_start, starting_at

# The crowd's stream is apart from the sensor's, so that a sensor's settings change no walk.
# Neither is a filter's stream, which with the same seed would replay the truth's own draws.
CROWD_STREAM, SENSOR_STREAM = 100, 101


class Simulated(NamedTuple):
    """What `simulate` returns: the true states, and a sensor's readings of them."""

    truth: list[State]
    """A state `[1, agents, ...]` for each reading. Only those inside are `present`.
    `carried(state)` gives the shared latents that were drawn."""
    readings: list[Reading]
    """The readings, ready for `Tracker.update`. The agent in slot 3 has the id "3"."""


def simulate(
    model: Model,
    sensor: Sensor,
    agents: int,
    steps: int,
    *,
    every: int = 1,
    entry_steps: Tensor | Sequence[int] | None = None,
    seed: int = 0,
    known: Mapping[str, Mapping[str, float]] | None = None,
    start: float = 0.0,
) -> Simulated:
    """One population for `steps` of the model's steps, read at time `start` and `every` so many.

    `entry_steps`, `[agents]`, is the step at which each enters; otherwise all are there at 0.
    `known` sets attributes and entry times by id, as for a `Tracker`. The slots are in the
    order that a `Tracker` gives those ids.
    """
    if min(agents, every) < 1 or min(steps, seed) < 0:
        raise ValueError("agents and every must be at least 1, and steps and seed at least 0")
    structure, known = structure_of(model, agents, start), as_known(known)
    check_known(model, structure, known)
    if known.keys() - set(ids := closed_crowd(known, agents, bool(structure.size))):
        raise ValueError(f"`known` has {len(known)} ids, which is more than the {agents} agents")
    given = Roster(known).known_of(ids)
    if entry_steps is None:
        times = real([known.get(agent, {}).get(ENTRY_TIME, start) for agent in ids])
        entry_steps = ((times.nan_to_num(start) - start) / model.time_step).round().clamp(min=0)
    entries = torch.as_tensor(entry_steps)
    if entries.shape != (agents,) or (entries < 0).any() or (entries % 1).any():
        raise ValueError(
            f"entry_steps needs a whole number, 0 or more, for each of {agents} agents"
        )
    if structure.size and entries.any():
        raise ModelError(f"{WHOLE}, so its agents must all be there at the start. {OPEN}")
    with seeded(seed, CROWD_STREAM):
        entering, _ = draw_agents(model, agents, 1, given, start + entries * model.time_step)
        latest, truth, seen = entering.replace(present=entering.present & False), [], []
        opening = None if structure.size else entries.long()
        walked = walk(model, entering.at(start), opening, steps, known=given)
        for step, (slots, state) in enumerate(walked):
            fields = {name: old.index_copy(1, slots, state[name]) for name, old in latest.items()}
            latest = carry(State(time=state.time, **fields), carried(state) if len(slots) else {})
            if step % every == 0:
                truth.append(latest)
                seen.append(latest if sensor.channels is None else state)
    with seeded(seed, SENSOR_STREAM):
        readings = []
        for whole, state in zip(truth, seen, strict=True):
            with holding(carried(whole)):
                readings.append(_read(sensor, state, ids))
    return Simulated(truth, readings)


def _read(sensor: Sensor, state: State, agents: Sequence[str]) -> Reading:
    by_agent, ids = sensor.channels is None, agents if sensor.channels is None else sensor.channels
    with plates(1, len(ids), "agents" if by_agent else "channels"), blaming(sensor, "distribution"):
        values = pyro.sample(READING, sensor.distribution(state))[0].double()
    read = state.present[0].nonzero().flatten() if by_agent else torch.arange(len(ids))
    return Reading(state.time, [ids[row] for row in read.tolist()], values[read])


def draw_agents(
    model: Model,
    agents: int,
    particles: int = 1,
    known: Known | None = None,
    times: Tensor | None = None,
) -> tuple[State, dict[str, Tensor]]:
    """Draw entering agents, and give their state and each site's value `[particles, agents, ...]`.

    The state carries a draw of each unfixed shared latent for each particle. It warns of factors,
    observed sites and scales, since a forward simulation cannot apply their weights. `known` sets
    attributes, `[agents]` by name. A `start` that reads the clock needs their entry `times`.
    """
    structure = structure_of(model)
    if weighted := ", ".join(f"'{name}'" for name in structure.weighted):
        message = f"{type(model).__name__} is simulated without the weights of {weighted}"
        warnings.warn(f"{message}, which drawing paths forward cannot apply", stacklevel=2)
    values = draw_shared(model, particles)

    def drawn(time: float | None) -> tuple[State, State]:
        with poutine.trace() as tracer, holding(values), Know(known or {}), starting_at(time):
            state = carry(run_start(model, (particles, agents)), values)
        return state, State(**{s["name"]: s["value"] for s in sample_sites(tracer.trace)})

    try:
        state, sites = drawn(None)
    except NoClockError:
        if times is None:
            raise
        moments, which = torch.unique(times, return_inverse=True)
        rows = which * particles + torch.arange(particles).unsqueeze(1)
        state, sites = (
            State.concatenate(each, 0).map(taking((len(moments) * particles, agents), rows))
            for each in zip(*map(drawn, moments.tolist()), strict=True)
        )
    return state, dict(sites)


def walk(
    model: Model,
    entering: State,
    entry_steps: Tensor | None = None,
    steps: int | None = None,
    longest_stay: int | None = None,
    admits: Callable[[State, State], Tensor] | None = None,
    known: Known | None = None,
) -> Iterator[tuple[Tensor, State]]:
    """Simulate agents who enter and leave. Each step yields the slots inside, and their state.

    It starts at step 0, and ends after `steps` or, with none, once all have entered and the model
    `is_over`. With `entry_steps`, `[agents]`, each agent of `entering` joins at its own step. It is
    dropped once it has left in every particle, or stayed `longest_stay` steps. `admits(inside,
    due)` says which of those due may join; the rest try again at the next step. The clock starts
    at the time of `entering`, and `known` attributes keep their values. Draws come from torch's
    current random stream.
    """
    entries = (
        torch.zeros(entering.shape[1], dtype=torch.long) if entry_steps is None else entry_steps
    )
    slots, last_entry = entries[:0], int(entries.max())
    paths = Paths(model, entering.select(slots), {})
    for step in chain([0], paths.steps(model.time_step, steps, rest=False)):
        state = paths.state
        if step and (values := carried(entering)):  # newcomers meet the crowd's shared state
            values = carried(state) if len(slots) else switched(model, values, model.time_step)
            entering = carry(entering, values)
        new = (entries == step).nonzero().flatten()
        if admits and len(new) and not (let_in := admits(state, entering.select(new))).all():
            entries = entries.index_fill(0, new[~let_in], step + 1)
            new, last_entry = new[let_in], max(last_entry, step + 1)
        if len(new):
            slots, order = torch.cat([slots, new]).sort()
            state = State.concatenate([state, entering.select(new)], dim=1).select(order)
        if longest_stay is not None:
            state = state.replace(present=state.present & (step - entries[slots] < longest_stay))
        state = state.at(round(entering.time + step * model.time_step, 9))
        yield slots, state
        if steps is None and step >= last_entry and model.is_over(state):
            return
        kept = state.present.any(0).nonzero().flatten()
        if entry_steps is not None and len(kept) < len(slots):
            slots, state = slots[kept], state.select(kept)
        paths.state, paths.known = state, {n: v[slots] for n, v in (known or {}).items()}
