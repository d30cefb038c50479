"""Whether a sensor, known values and readings fit the model that they are used with."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from inference.contract import READING, Model, Reading
from inference.errors import ModelError
from inference.filtering.roster import ENTRY_TIME
from inference.method import Problem
from inference.shared import held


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
    model, together = type(problem.model).__name__, problem.model.together
    allowed = [*dict.fromkeys(filter(None, (ENTRY_TIME, *problem.model.attributes, together)))]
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


def check_blocks(model: Model, known: Mapping[str, Mapping[str, float]]) -> None:
    name = model.together
    if name and all(math.isnan(row.get(name, math.nan)) for row in known.values()):
        cause = f"keeps agents `together` by '{name}', which is known for nobody; give it as known"
        raise ModelError(f"{type(model).__name__} {cause}")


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
