"""Which of several sensors a reading is for, and whether they can be used together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from inference.contract import Reading, Sensor
from inference.errors import ModelError
from inference.fusion.readers import as_named
from inference.method import Counting, Method


def leading_sensors(
    sources: Mapping[str, Sensor], method: Method[Any] | None, beside: Sensor | None, closed: bool
) -> tuple[Sensor, Sensor | None]:
    """The sensor that the method is built for, and any that a method for counts takes beside it."""
    if beside or not sources or not all(isinstance(each, Sensor) for each in sources.values()):
        raise ValueError("give a Sensor for each name, and put any sensor `beside` among them")
    counters = [each for each in sources.values() if each.channels is not None]
    naming = [each for each in sources.values() if each.channels is None]
    if isinstance(method, Counting):
        if (len(counters), len(naming)) != (1, 1):
            name = type(method).__name__
            raise ModelError(f"{name} takes one source of counts and one of named agents")
        return counters[0], naming[0]
    if closed:
        raise ValueError("`known` and `agents` need one source, whose ids are the agents'")
    if len(fields := {each.measures for each in naming}) != 1 or None in fields:
        raise ModelError(
            "among several sources, one at least must read agents, and all that do must have the "
            "same `measures`"
        )
    return as_named(max(naming, key=lambda each: each.noise)), None


def sources_of(reading: Reading, sources: Mapping[str, Sensor]) -> list[str | None]:
    """The source of each part of a reading. Where there is only one, it need not be named."""
    if not sources:
        if reading.source is not None:
            raise ValueError(f"the source '{reading.source}' needs a Tracker with sensors by name")
        return []
    only = next(iter(sources)) if len(sources) == 1 else None
    named = [only if part.source is None else part.source for part in reading.parts()]
    for name, part in zip(named, reading.parts(), strict=True):
        where = f"the reading at {reading.time}"
        if name not in sources:
            raise ValueError(f"{where} has the source {name!r}; use one of {', '.join(sources)}")
        if named.count(name) > 1 or part.time != reading.time:
            raise ValueError(f"{where} has '{name}' twice, or at another time")
    return named


def counts_first(reading: Reading, sources: Mapping[str, Sensor]) -> Reading:
    """As a method for counts takes it: the counts, with any named agents beside them."""
    parts = {sources[part.source or ""].channels is None: part for part in reading.parts()}
    counts = parts.get(False, Reading(reading.time, [], torch.zeros(0)))
    return replace(counts, beside=parts.get(True))
