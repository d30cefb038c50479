"""Whether a sensor and known values fit the model that they are used with."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from inference.contract import READING, Model, Reading, Sensor
from inference.errors import ModelError
from inference.filtering.intake import check_time
from inference.filtering.roster import ENTRY_TIME
from inference.method import Problem
from inference.shared import held
from inference.tracing.inspection import Structure, structure_of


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


def as_known(known: Mapping[Any, Mapping[str, float]] | None) -> dict[str, Mapping[str, float]]:
    """With text ids."""
    if not all(isinstance(row, Mapping) for row in (known or {}).values()):
        raise ValueError("`known` has a mapping for each id, as in {'anna': {'age': 30}}")
    return {str(agent): row for agent, row in (known or {}).items()}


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
    named = read | (known := as_known(known))
    check_population(sensor, known, agents)
    check_time(first := readings[0].time if readings else 0.0, -math.inf)
    structure = structure_of(model, agents or len(named), first)
    return structure, named if structure.size and all(map(str.isdecimal, named)) else known
