"""Readings as a filter can use them, and what is wrong with those that it cannot."""

import math
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import constraints

from inference.contract import READING, Observation, Reading, Sensor
from inference.errors import Approximation
from inference.method import Problem
from inference.runtime import seeded
from inference.shared import holding
from inference.tracing.handlers import log_weights
from inference.tracing.program import run_sensor

IMPOSSIBLE_VALUE = "impossible values"
WHOLE_ROWS = "a row that lacks a value is left out whole, since its sensor or method needs it all"


class Intake:
    """`doubt` is told of whatever is left out. `by_law` says whether the method weighs each row by
    the sensor's law, and so can use a part of one."""

    def __init__(
        self, problem: Problem, by_law: bool, doubt: Callable[[Approximation], None]
    ) -> None:
        self._problem, self._sensor, self._by_law, self._doubt = (
            problem,
            problem.sensor,
            by_law,
            doubt,
        )

    def checked(self, reading: Reading, followed: Container[str] = ()) -> Reading:
        """With text ids and real values, less the rows that cannot be used."""
        sensor, ids, where = (
            self._sensor,
            [*map(str, reading.ids)],
            f"the reading at {reading.time}",
        )
        values, self._trial = as_values(reading), self._problem.structure.trial.at(reading.time)
        if len(set(ids)) != len(ids) or len(ids) != len(values):
            raise ValueError(f"{where} needs one row for each distinct id")
        if sensor.channels is not None and (strange := set(ids) - set(sensor.channels)):
            raise ValueError(f"the sensor has no channel {', '.join(sorted(strange))}")
        if sensor.measures is not None:
            shape = self._problem.structure.empty[sensor.measures].shape[2:]
            if ids and values.shape[1:] != shape:
                raise ValueError(f"each row of a reading must have the shape {list(shape)}")
            values = values.reshape(len(ids), *shape)
        elif self._by_law and self._law is not None:
            values = self._possible(values, where, reading.time)
        finite = values.isfinite().unsqueeze(-1).flatten(1)
        if not (usable := finite.all(1)).all():
            values = values.where(values.isfinite(), math.nan)
            for row in (finite.any(1) & ~usable).nonzero().flatten().tolist():
                if self._reads_parts:  # a guide needs all of an agent's first row
                    usable[row] = sensor.measures is None or ids[row] in followed
                else:
                    self._doubt(Approximation("missing values", READING, None, WHOLE_ROWS))
        scores = None if reading.scores is None else torch.as_tensor(reading.scores).double()
        if scores is not None and scores.shape != usable.shape:
            raise ValueError(f"{where} needs one score for each row")
        kept = [name for name, good in zip(ids, usable.tolist(), strict=True) if good]
        scores = None if scores is None else scores[usable]
        return Reading(float(reading.time), kept, values[usable], self._beside(reading), scores)

    def _beside(self, reading: Reading) -> Reading | None:
        if not (sensor := self._problem.beside):
            if reading.beside:
                raise ValueError(
                    "a reading beside another needs a tracker with the sensor `beside`"
                )
            return None
        intake = Intake(replace(self._problem, sensor=sensor, beside=None), False, self._doubt)
        return intake.checked(reading.beside or Reading(reading.time, [], torch.zeros(0)))

    def _possible(self, values: Tensor, where: str, time: float) -> Tensor:
        """In the shape of the sensor's law, with NaN for any value that no state could give."""
        law, name = self._law, type(self._sensor).__name__
        if values.numel() != len(values) * law.event_shape.numel():
            shapes = list(values.shape[1:]), name, list(law.event_shape)
            raise ValueError("{} has rows of the shape {}, but {} gives {}".format(where, *shapes))
        values = values.reshape(len(values), *law.event_shape)
        support: Any = constraints.real
        with suppress(NotImplementedError):
            support = getattr(law.support, "base_constraint", law.support)
        if support is constraints.boolean:
            support = constraints.integer_interval(0, 1)  # type: ignore[no-untyped-call]
        odd = (values % 1 != 0) & support.is_discrete
        for bound, beyond in (("lower_bound", torch.lt), ("upper_bound", torch.gt)):
            if isinstance(limit := getattr(support, bound, None), int | float):  # a tensor may vary
                odd = odd | beyond(values, limit)
        if (odd := odd & values.isfinite()).any():
            said = f"{where} has {float(values[odd][0]):g}, which {name} cannot read"
            self._doubt(Approximation(IMPOSSIBLE_VALUE, READING, time, f"{said}; it is left out"))
        return values.masked_fill(odd, math.nan)

    @cached_property
    def _law(self) -> Any:
        """On the trial's agents. None if it fails there, or if `observe` may read another."""
        structure = self._problem.structure
        with suppress(Exception), seeded(0), holding(structure.shared), poutine.block():
            if type(self._sensor).observe is Sensor.observe:
                return self._sensor.distribution(self._trial)
        return None

    @cached_property
    def _reads_parts(self) -> bool:
        """Whether the sensor heeds an observation's `missing`."""
        structure, sensor = self._problem.structure, self._sensor
        with suppress(Exception), seeded(0), holding(structure.shared), poutine.block():
            values = sensor.distribution(self._trial).sample()[0].double()
            missing = (torch.arange(values[0].numel()) == 0).view_as(values[0]).expand_as(values)
            whole = Observation.on_time(values * ~missing, True)
            with_it, without = (
                log_weights(poutine.trace(run_sensor).get_trace(sensor, self._trial, each))
                for each in (whole, replace(whole, missing=missing))
            )
            return self._by_law and not torch.equal(with_it, without)
        return False


def as_values(reading: Reading) -> Tensor:
    """From a tensor, an array, a series or a list, in which None is NaN."""
    values = reading.values
    return (
        values.double() if isinstance(values, Tensor) else torch.tensor(np.asarray(values, float))
    )


def check_time(time: Any, before: float) -> None:
    if not isinstance(time, int | float | np.number | Tensor):
        raise ValueError(f"a reading's time must be a number in the model's unit, not {time!r}")
    if not before < time < math.inf:
        raise ValueError(f"times must increase, but {time} follows {before}")


def checked_record(problem: Problem, readings: Sequence[Reading]) -> list[Reading]:
    """The readings with NaN in place of what is missing. It refuses at once whatever would spoil a
    long pass over them."""

    def refuse(doubt: Approximation) -> None:
        if doubt.cause == IMPOSSIBLE_VALUE:
            raise ValueError(
                doubt.message.replace("it is left out", "mark a missing value with NaN")
            )

    intake, before = Intake(problem, True, refuse), -math.inf
    for reading in readings:
        check_time(reading.time, before)
        before = intake.checked(reading).time
    return [replace(r, ids=[*map(str, r.ids)], values=as_values(r)) for r in readings]
