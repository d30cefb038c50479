"""The likelihood of values of the shared parameters: the evidence of a filter for each."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from inference.calibration.bank import Bank
from inference.calibration.histories import first_histories
from inference.choosing import default_method
from inference.contract import Model, Reading, Sensor
from inference.errors import Approximation, ApproximationWarning, ModelError
from inference.filtering.auditing.findings import unchecked
from inference.filtering.tracker import Tracker
from inference.kalman.cap import RUNGS
from inference.kalman.layout import Combinations, VectorLayout
from inference.kalman.unscented import MANY_POINTS
from inference.method import Method, Problem
from inference.particles.smc import LocalSMC
from inference.runtime import seeded
from inference.shared import Values, holding, switching
from inference.tracing.inspection import structure_of

# A bank's particles times its slots. It takes about a kilobyte for each.
CELLS, MOST_VALUES = 200_000, 512
AUDITED_CALLS = [8**power for power in range(10)]


class Evaluated(NamedTuple):
    """The log likelihoods `[values]` of some values of the shared parameters."""

    log_likelihood: Tensor
    failed: Tensor
    """Whether each value's filter failed, so that its log likelihood is minus infinity."""
    cause: str
    """The message of the first failure."""


Runner = Callable[[Sequence[Values]], Iterable[Evaluated]]
"""Calls `Likelihood.of_bank` for each of some banks, here or elsewhere."""


class Likelihood:
    """The log likelihood of a model's shared parameters, as a function for any sampler.

    Call it with a sequence of values for each of `names`, `[count, ...]`, to get `[count]`. A
    value whose filter fails gets minus infinity. States that switch are summed out. The
    first call, and ever fewer later ones, also `audit` the filter at their best value, and warn.

    Args:
        method: A local UKF, whose evidence has no noise, or local SMC. By default that of
            `default_method`.
        known: As for a `Tracker`.
    """

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        readings: Iterable[Reading],
        method: Method[Any] | None = None,
        *,
        known: Mapping[str, Mapping[str, float]] | None = None,
        seed: int = 0,
    ) -> None:
        self.model, self._readings = model, list(readings)
        self._problem = Problem(model, sensor, structure_of(model))
        self.names = [n for n in self._problem.structure.shared if n not in switching(model)]
        self.method = method or default_method(model, sensor).method
        if self._problem.structure.diffuses and not method and isinstance(self.method, LocalSMC):
            self.method = LocalSMC(jitter=0.0)  # a blur would pass for the model's noise
        self._bank = Bank(self.method)
        # Keep each agent until its last reading. Then a value's likelihood does not depend on
        # which other values are in its bank.
        last = {str(agent): reading.time for reading in self._readings for agent in reading.ids}
        self._options: dict[str, Any] = {"known": known, "seed": seed, "bare_until": last}
        self._tracker = Tracker(model, sensor, self._bank, **self._options)
        self._calls, self._warned = 0, set[tuple[str, str]]()
        self._blank = self._tracker.snapshot()
        crowd = max((len(reading.ids) for reading in self._readings), default=0)
        self.bank_size = min(max(CELLS // (self._rows() * max(crowd, 1)), 4), MOST_VALUES)

    def __call__(self, values: Mapping[str, Any]) -> Tensor:
        if sorted(values) != sorted(self.names) or not self.names:
            raise ValueError(f"give values of {', '.join(self.names)}, not of {', '.join(values)}")
        trial, given = self._problem.structure.shared, {}
        for name, value in values.items():
            given[name] = torch.as_tensor(value, dtype=trial[name].dtype)
            given[name] = given[name].reshape(-1, *trial[name].shape[1:])
        if len({len(value) for value in given.values()}) > 1:
            raise ValueError("give as many values of each parameter")
        found, self._calls = self.evaluate(given).log_likelihood, self._calls + 1
        # Ever more seldom, so that a sampler's many calls cost few audits.
        if self._calls in AUDITED_CALLS and found.max() > -math.inf:
            for each in self.audit(
                {name: value[found.argmax(0, True)] for name, value in given.items()}
            ):
                if (each.cause, each.site) not in self._warned:
                    self._warned.add((each.cause, each.site))
                    each.warn()
        return found

    def audit(self, values: Values) -> list[Approximation]:
        """What the filter's audits find at one value of each parameter, `[1, 1, ...]` by name."""
        trial = {name: value[:1] for name, value in self._problem.structure.shared.items()}
        quietly = warnings.catch_warnings(action="ignore", category=ApproximationWarning)
        found: list[Approximation] = []
        try:
            with holding(trial | dict(values)), quietly:
                tracker = Tracker(self.model, self._problem.sensor, self.method, **self._options)
                for reading in self._readings:
                    tracker.update(reading)
                    found = tracker.approximations
        except ModelError as error:  # no reason to lose a finished posterior
            found.append(unchecked(self._problem, None, error))
        return found

    def evaluate(self, values: Values, runner: Runner | None = None) -> Evaluated:
        """Evaluate `values`, `[count, 1, ...]` by name, in banks whose sizes do not depend on the
        `runner`.
        """
        count = len(next(iter(values.values())))
        parts = torch.arange(count).chunk(math.ceil(count / self.bank_size))
        banks = [{name: value[part] for name, value in values.items()} for part in parts]
        found = runner(banks) if runner else map(self.of_bank, banks)
        likelihoods, failures, causes = zip(*found, strict=True)
        return Evaluated(
            torch.cat(likelihoods), torch.cat(failures), next(filter(None, causes), "")
        )

    def of_bank(self, values: Values) -> Evaluated:
        """One pass of the tracker over the readings, for `values`, `[count, 1, ...]` by name."""
        count = len(next(iter(values.values())))
        with seeded(0):
            filters = self._bank.filled(self._problem, self._blank["beliefs"][0], values, count)
        self._tracker.restore(self._blank | {"beliefs": [filters]})
        try:
            for reading in self._readings:
                self._tracker.update(reading)
        except (ModelError, RuntimeError) as error:  # every value has failed
            nothing = torch.full((count,), -math.inf, dtype=torch.float64)
            return Evaluated(nothing, torch.ones(count, dtype=torch.bool), str(error))
        (filters,) = self._tracker.snapshot()["beliefs"]
        return Evaluated(filters.log_likelihood, filters.failed, filters.cause)

    def _rows(self) -> int:
        """About how many particles the method runs for each value."""
        inner, rows = self._blank["beliefs"][0].inner, getattr(self.method, "particles", 256)
        if most := getattr(self.method, "hypotheses", 0):
            layout = VectorLayout.of(self._problem.structure)
            families, each = Combinations.of(layout).families.shape
            points = families * min(int(most * RUNGS[-1]), each) * (2 * layout.size + 5)
            rows = MANY_POINTS if inner.skewed else points
        return rows * len(first_histories(self.model, self._bank.histories)[1])
