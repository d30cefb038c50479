"""Whether a sensor, known values and readings fit the model that they are used with."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from pyro import poutine

from inference.contract import READING, Model, Observation, Reading, Sensor
from inference.errors import ModelError
from inference.filtering.roster import ENTRY_TIME
from inference.method import Problem
from inference.runtime import seeded
from inference.shared import held, holding
from inference.tracing.handlers import log_weights
from inference.tracing.inspection import Structure, structure_of
from inference.tracing.program import run_sensor


def check_sensor(problem: Problem) -> None:
    sensor, model = problem.sensor, type(problem.model).__name__
    if sensor.measures is None:
        return
    field = problem.structure.empty.get(sensor.measures)
    if field is None or field.dim() != 3:
        raise ModelError(f"the sensor measures '{sensor.measures}', not a vector field of {model}")
    if not sensor.noise > 0:
        raise ModelError(f"the sensor's noise must be above zero, not {sensor.noise}")


def check_shared(problem: Problem, method: object) -> None:
    for name in problem.structure.shared:
        if held(name) is None and not getattr(method, "learns", False):
            raise ModelError(
                f"'{name}' of {type(problem.model).__name__} is shared by all agents, and has no "
                f"value, which {type(method).__name__} cannot infer; fix it, or calibrate it"
            )


def check_known(own: Model, structure: Structure, known: Mapping[str, Mapping[str, float]]) -> None:
    model = type(own).__name__
    allowed = [*dict.fromkeys(filter(None, (ENTRY_TIME, *own.attributes, own.together)))]
    for agent, row in known.items():
        for name, value in row.items():
            if name not in allowed:
                choices = ", ".join(allowed)
                raise ModelError(
                    f"{model} has no attribute '{name}'; these can be known: {choices}"
                )
            site = structure.start_sites.get(name)
            if site is None or math.isnan(value):
                continue
            if not site.low <= value <= site.high or (site.discrete and value % 1):
                kind = "a whole number" if site.discrete else "a number"
                raise ModelError(
                    f"the known {name} of agent {agent} is {value:g}, but {model} needs "
                    f"{kind} from {site.low:g} to {site.high:g}"
                )


def check_blocks(model: Model, known: Mapping[str, Mapping[str, float]]) -> None:
    name = model.together
    if name and all(math.isnan(row.get(name, math.nan)) for row in known.values()):
        cause = f"keeps agents `together` by '{name}', which is known for nobody; give it as known"
        raise ModelError(f"{type(model).__name__} {cause}")


def check_population(
    sensor: Sensor, known: Mapping[str, Mapping[str, float]], agents: int | None
) -> None:
    if agents is not None and agents < max(1, len(known)):
        raise ValueError(f"agents must be at least 1, and count the known ones, but is {agents}")
    entries = [row.get(ENTRY_TIME, math.nan) for row in known.values()]
    if sensor.channels is not None and not agents and all(map(math.isnan, entries)):
        raise ModelError(
            f"the site '{READING}' of {type(sensor).__name__} names nobody, so nobody "
            f"would be followed; give `agents`, or an '{ENTRY_TIME}' for each in `known`, or use "
            "Kriging"
        )


def reads_parts(problem: Problem) -> bool:
    """Whether the sensor can use a row that lacks a value: what stands in for it must not count."""
    state, sensor = problem.structure.trial, problem.sensor
    try:
        with seeded(0), holding(problem.structure.shared), poutine.block():
            values = sensor.distribution(state).sample()[0].double()
            missing = (torch.arange(values[0].numel()) == 0).view_as(values[0]).expand_as(values)
            whole = Observation.on_time(values * ~missing, True)
            both = [
                log_weights(poutine.trace(run_sensor).get_trace(sensor, state, each))
                for each in (whole, replace(whole, missing=missing))
            ]
    except Exception:
        return False
    return not torch.equal(*both)


def checked_reading(
    problem: Problem, reading: Reading, partly: Callable[[str], bool] = lambda _: False
) -> Reading:
    """The reading with text ids and real values, less the rows that hold NaN. A row that has other
    values is kept if its id can be read `partly`."""
    sensor = problem.sensor
    ids = [str(name) for name in reading.ids]
    values = torch.as_tensor(reading.values, dtype=torch.float64)
    if len(set(ids)) != len(ids) or len(ids) != len(values):
        raise ValueError(f"the reading at {reading.time} needs one row for each distinct id")
    if sensor.channels is not None and (strange := set(ids) - set(sensor.channels)):
        raise ValueError(f"the sensor has no channel {', '.join(sorted(strange))}")
    if sensor.measures is not None:
        shape = problem.structure.empty[sensor.measures].shape[2:]
        if ids and values.shape[1:] != shape:
            raise ValueError(f"each row of a reading must have the shape {list(shape)}")
        values = values.reshape(len(ids), *shape)
    finite = values.isfinite().unsqueeze(-1).flatten(1)
    if not (whole := finite.all(1)).all():
        values = values.where(values.isfinite(), math.nan)
        for row in (finite.any(1) & ~whole).nonzero().flatten().tolist():
            whole[row] = partly(ids[row])
    kept = [name for name, good in zip(ids, whole.tolist(), strict=True) if good]
    if reading.beside and not problem.beside:
        raise ValueError("a reading beside another needs the tracker's sensor `beside`")
    beside = None
    if problem.beside:
        named = reading.beside or Reading(reading.time, [], values.new_zeros(0))
        beside = checked_reading(replace(problem, sensor=problem.beside, beside=None), named)
    scores = None if reading.scores is None else torch.as_tensor(reading.scores).double()
    if scores is not None and scores.shape != whole.shape:
        raise ValueError(f"the reading at {reading.time} needs one score for each row")
    scores = None if scores is None else scores[whole]
    return Reading(float(reading.time), kept, values[whole], beside, scores)


def check_record(problem: Problem, readings: Sequence[Reading]) -> None:
    """Refuse at once what would spoil a long pass over the `readings`."""
    name, state = type(problem.sensor).__name__, problem.structure.trial
    law = None
    with suppress(Exception), seeded(0), holding(problem.structure.shared), poutine.block():
        law = problem.sensor.distribution(state)  # which may be made for one size of crowd
    for before, given in zip([None, *readings], readings, strict=False):
        if before and not before.time < given.time:
            raise ValueError(f"times must increase, but {given.time} follows {before.time}")
        values, where = checked_reading(problem, given).values, f"the reading at {given.time:g}"
        if law is None or not len(values):
            continue
        if values.shape[1:] != law.event_shape:
            wanted = f"{name} gives rows of the shape {list(law.event_shape)}"
            raise ValueError(
                f"{where} has rows of the shape {list(values.shape[1:])}, but {wanted}"
            )
        with suppress(NotImplementedError):
            support = getattr(law.support, "base_constraint", law.support)
            low = torch.as_tensor(getattr(support, "lower_bound", 0)).min()
            if support.is_discrete and (odd := (values < low) | (values % 1 != 0)).any():
                raise ValueError(f"{where} has {float(values[odd][0]):g}, which {name} cannot read")


def structure_for(
    model: Model,
    sensor: Sensor,
    readings: Sequence[Reading],
    known: Mapping[str, Mapping[str, float]] | None,
    agents: int | None,
) -> tuple[Structure, Mapping[str, Mapping[str, float]]]:
    """A trial with the crowd and the clock of a whole record, and the `known` for its tracker. In
    that, a model with tables by agent has its numbered ids, since some may be first read later."""
    read = {str(a): dict[str, float]() for r in readings if sensor.channels is None for a in r.ids}
    named = read | dict(known or {})
    check_population(sensor, known or {}, agents)
    structure = structure_of(model, agents or len(named), readings[0].time if readings else 0.0)
    return structure, named if structure.size and all(map(str.isdecimal, named)) else known or {}
