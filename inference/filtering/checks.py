"""Whether a method, a sensor, known values and readings fit the model that they are used with."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from inference.contract import READING, Reading
from inference.errors import ImpossibleError, ModelError
from inference.filtering.roster import ENTRY_TIME
from inference.method import Known, Problem
from inference.shared import held

WEIGHTED = "is a factor, an observed site or a scaled one"


def check_method(problem: Problem, name: str, local: bool, jitter: float | None) -> None:
    sensor = type(problem.sensor).__name__
    if local and problem.sensor.channels is not None:
        raise ModelError(
            f"local {name} needs evidence for each agent, but the site '{READING}' of {sensor} "
            "depends on many at once; use the joint filter"
        )
    if jitter is not None and not 0 <= jitter < math.inf:
        raise ValueError(f"jitter must be zero or more, not {jitter}")
    if jitter and problem.sensor.measures is None:
        raise ModelError(f"jitter blurs the field that is measured, but {sensor} names none")


def refusal(owner: object, method_name: str, site: str, reason: str) -> ModelError:
    """The error for a site of a model or sensor that only SMC can run."""
    return ModelError(
        f"{method_name} cannot honour '{site}' of {type(owner).__name__}, which {reason}; use SMC"
    )


def refuse_weights(problem: Problem, method_name: str) -> None:
    """Raises `ModelError` if `start` or `step` has a factor, an observed site or a scaled one."""
    for name in problem.structure.weighted:
        raise refusal(problem.model, method_name, name, WEIGHTED)


def require_possible(problem: Problem, known: Known, log_weights: Tensor) -> None:
    """`log_weights` is `[draws, agents]`, for agents who join."""
    if known and (impossible := ~(log_weights > -math.inf).any(0)).any():
        slot = int(impossible.long().argmax())
        names = ", ".join(name for name, values in known.items() if not values[slot].isnan())
        model = type(problem.model).__name__
        raise ImpossibleError(f"what is known ({names}) is impossible under {model}", slot)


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


def check_known(problem: Problem, known: Mapping[str, Mapping[str, float]]) -> None:
    model, allowed = type(problem.model).__name__, (ENTRY_TIME, *problem.model.attributes)
    for agent, row in known.items():
        for name, value in row.items():
            if name not in allowed:
                choices = ", ".join(allowed)
                raise ModelError(
                    f"{model} has no attribute '{name}'; these can be known: {choices}"
                )
            site = problem.structure.start_sites.get(name)
            if site is None or math.isnan(value):
                continue
            if not site.low <= value <= site.high or (site.discrete and value % 1):
                kind = "a whole number" if site.discrete else "a number"
                raise ModelError(
                    f"the known {name} of agent {agent} is {value:g}, but {model} needs "
                    f"{kind} from {site.low:g} to {site.high:g}"
                )


def check_population(
    problem: Problem, known: Mapping[str, Mapping[str, float]], agents: int | None
) -> None:
    if agents is not None and agents < max(1, len(known)):
        raise ValueError(f"agents must be at least 1, and count the known ones, but is {agents}")
    entries = [row.get(ENTRY_TIME, math.nan) for row in known.values()]
    if problem.sensor.channels is not None and not agents and all(map(math.isnan, entries)):
        raise ModelError(
            f"the site '{READING}' of {type(problem.sensor).__name__} names nobody, so nobody "
            f"would be followed; give `agents`, or an '{ENTRY_TIME}' for each in `known`, or use "
            "Kriging"
        )


def checked_reading(problem: Problem, reading: Reading) -> Reading:
    """The reading with text ids and real values, less the rows that hold NaN."""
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
    whole = values.isfinite().unsqueeze(-1).flatten(1).all(1)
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
