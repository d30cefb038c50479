"""The likelihood of values of the shared parameters: the evidence of a filter for each."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from inference.calibration.bank import Bank, is_mistake
from inference.calibration.gradients import with_gradient
from inference.calibration.histories import first_histories
from inference.calibration.noise import FIRST_PARTICLES, PAIRS, Noise
from inference.calibration.replicates import PRIOR, Replicating, replicated, replicating
from inference.choosing import DefaultMethod, default_method
from inference.contract import Model, Reading, Sensor
from inference.errors import Approximation, ApproximationWarning, ModelError, cause_of, warn_once
from inference.filtering.auditing.findings import unchecked
from inference.filtering.checks import structure_for
from inference.filtering.intake import checked_record
from inference.kalman.cap import RUNGS
from inference.kalman.layout import Combinations, VectorLayout
from inference.kalman.unscented import MANY_POINTS
from inference.method import Method, Problem
from inference.particles.smc import SMC, JointSMC, LocalSMC
from inference.runtime import seeded
from inference.shared import Values, holding, switching
from inference.tracing.inspection import Structure
from inference.tracking.tracker import Tracker

# A bank's particles times its slots. It takes about a kilobyte for each.
CELLS, MOST_VALUES = 200_000, 512
JOINT_CELLS = 1_000_000  # its particles are lighter, and its fixed cost is larger
ARRIVING_ROWS = 128  # a crowd that joins all at once takes many points, if only briefly
AUDITED_CALLS = [8**power for power in range(10)]


class Evaluated(NamedTuple):
    """The log likelihoods `[values]` of some values of the shared parameters."""

    log_likelihood: Tensor
    failed: Tensor
    """Whether each value's filter failed, so that its log likelihood is minus infinity."""
    cause: str
    """The message of the first failure."""


class Task(dict[str, Tensor]):
    """A bank of values, `[count, 1, ...]` by name, and how `Likelihood.of_bank` is to run it."""

    particles: int = 0
    """Under SMC. Zero is the method's own number."""
    stream: int = 0
    """Of random numbers, for SMC and replicates. Banks that shared one would share their errors."""
    group: str = ""
    """If it is that of some replicates, the result has those, as `replicated` gives them."""


Runner = Callable[[Sequence[Values]], Iterable[Evaluated]]
"""Calls `Likelihood.of_bank` for each of some banks, here or elsewhere."""


class Likelihood:
    """The log likelihood of a model's shared parameters, as a function for any sampler.

    Call it with a sequence of values for each of `names`, `[count, ...]`, to get `[count]`. A
    value whose filter fails gets minus infinity, with a warning. States that switch are summed out.
    The first call, and ever fewer later ones, also `audit` the filter at their best value. Under
    the UKF it has a gradient, by differences.

    Args:
        method: A local UKF, whose evidence has no noise, or SMC. By default that of
            `default_method`.
        known: As for a `Tracker`.
        agents: The size of a closed crowd, as for a `Tracker`.
        adapt: Whether SMC's particles are chosen from the noise of its evidence. By default they
            are if no `method` is given.
    """

    replicable = True
    """Whether it can replicate its readings, for a predictive check."""

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        readings: Iterable[Reading],
        method: Method[Any] | None = None,
        *,
        known: Mapping[str, Mapping[str, float]] | None = None,
        seed: int = 0,
        agents: int | None = None,
        adapt: bool | None = None,
    ) -> None:
        self.model, self.sensor, self.readings = model, sensor, list(readings)
        # Keep each agent until its last reading. Then a value's likelihood does not depend on
        # which other values are in its bank.
        last = {str(agent): reading.time for reading in self.readings for agent in reading.ids}
        structure, known = structure_for(model, sensor, self.readings, known, agents)
        self._problem, self._structure = Problem(model, sensor, structure), structure
        self.names = [name for name in structure.shared if name not in switching(model)]
        self.method = method or _for_evidence(default_method(model, sensor, structure), structure)
        self._options: dict[str, Any] = {"known": known, "agents": agents, "bare_until": last}
        self._seed, self._calls, self._warned = seed, 0, dict[tuple[str, str], Approximation]()
        self._tracker = self.tracker(Bank(self.method))
        self._blank = self._tracker.snapshot()
        if sensor.channels is None:
            agents = agents or max((len(reading.ids) for reading in self.readings), default=0)
        self._crowd = max(agents or len(known), 1)
        adapts = isinstance(self.method, SMC) and (method is None if adapt is None else adapt)
        self.noise = Noise(self.method, self._crowd) if adapts else None
        self.readings = checked_record(self._problem, self.readings)

    @property
    def bank_size(self) -> int:
        """How many values are run at once."""
        cells, least = (CELLS, 4) if self.method.local else (JOINT_CELLS, 1)
        return min(max(cells // (self._rows() * self._crowd), least), MOST_VALUES)

    def __call__(self, values: Mapping[str, Any]) -> Tensor:
        if sorted(values) != sorted(self.names) or not self.names:
            raise ValueError(f"give values of {', '.join(self.names)}, not of {', '.join(values)}")
        trial, given = self._structure.shared, {}
        for name, value in values.items():
            given[name] = torch.as_tensor(value, dtype=trial[name].dtype)
            given[name] = given[name].reshape(-1, *trial[name].shape[1:])
        if len({len(value) for value in given.values()}) > 1:
            raise ValueError("give as many values of each parameter")
        plain, self._calls = {name: v.detach() for name, v in given.items()}, self._calls + 1
        found = self.evaluate(plain)
        while self._calls == 1 and self.noise and self.tune(_best(plain, found), falling=False):
            found = self.evaluate(plain)
        doubts = []
        if found.failed.any():
            said = f"the filters of some values failed, so they got minus infinity: {found.cause}"
            doubts.append(Approximation("failures", ", ".join(self.names), None, said))
        # Ever more seldom, so that a sampler's many calls cost few audits.
        if self._calls in AUDITED_CALLS and found.log_likelihood.max() > -math.inf:
            doubts += self.audit(_best(plain, found))
        for doubt in doubts:
            warn_once(doubt, self._warned)
        return with_gradient(found.log_likelihood, given, self._smoothly)

    def _smoothly(self, values: Values) -> Tensor:
        if isinstance(self.method, SMC):
            raise ModelError(
                f"the likelihood of {type(self.model).__name__} has no gradient, since SMC's "
                "evidence is noisy; use `calibrate`, or a sampler that needs none"
            )
        return self.evaluate(values).log_likelihood

    def tune(
        self, values: Values, runner: Runner | None = None, most: float = 4, falling: bool = True
    ) -> bool:
        """Choose SMC's particles by the noise at some `values`, and say whether their number has
        changed. It rises by a factor of `most` at most."""
        assert self.noise
        count = len(next(iter(values.values())))
        rows = torch.arange(2 * PAIRS) % PAIRS % count
        found = self.evaluate({name: each[rows] for name, each in values.items()}, runner)
        if found.failed.all():
            return False
        pairs = found.log_likelihood.view(2, -1)[:, ~found.failed.view(2, -1).any(0)]
        old, self.method = self.method, self.noise.tuned(self.method, pairs, most, falling)
        return old is not self.method

    def tracker(
        self, method: Method[Any], stream: int = 0, sensor: Sensor | None = None
    ) -> Tracker:
        """A tracker of these readings that wants only their evidence. Only a filter is audited."""
        given = {"seed": self._seed + stream, "structure": self._structure, **self._options}
        with poutine.block():
            return Tracker(self.model, sensor or self.sensor, method, **given)

    def audit(self, values: Values) -> list[Approximation]:
        """What the filter's audits find at one value of each parameter, `[1, 1, ...]` by name."""
        trial = {name: value[:1] for name, value in self._structure.shared.items()}
        quietly = warnings.catch_warnings(action="ignore", category=ApproximationWarning)
        found: list[Approximation] = []
        if not self.method.local:  # its evidence is unbiased, however few its particles
            return found
        try:
            with holding(trial | dict(values)), quietly, poutine.block():
                tracker = self.tracker(self.method)
                for reading in self.readings:
                    tracker.update(reading)
                    found = tracker.approximations
        except ModelError as error:  # no reason to lose a finished posterior
            found.append(unchecked(self._problem, None, error))
        return found

    def evaluate(self, values: Values, runner: Runner | None = None, group: str = "") -> Evaluated:
        """Evaluate `values`, `[count, 1, ...]` by name, in banks whose sizes do not depend on the
        `runner`. `group` is as for a `Task`.
        """
        count, size = len(next(iter(values.values()))), self.bank_size
        size = min(MOST_VALUES, max(CELLS // self._crowd, 1)) if group == PRIOR else size
        parts, banks = torch.arange(count).chunk(math.ceil(count / size)), []
        whole = zlib.crc32(b"".join(value.numpy().tobytes() for value in values.values()))
        for number, part in enumerate(parts):
            banks.append(task := Task({name: value[part] for name, value in values.items()}))
            task.group, task.stream = group, (whole << 16) + number
            task.particles = self.method.particles if isinstance(self.method, SMC) else 0
        found = runner(banks) if runner else map(self.of_bank, banks)
        likelihoods, failures, causes = zip(*found, strict=True)
        return Evaluated(
            torch.cat(likelihoods), torch.cat(failures), next(filter(None, causes), "")
        )

    def of_bank(self, values: Values) -> Evaluated:
        """One pass of the tracker over the readings, for `values`, `[count, 1, ...]` by name."""
        task, method = values if isinstance(values, Task) else Task(values), self.method
        if task.particles and isinstance(method, SMC):
            method = replace(method, particles=task.particles)
        count, bank, sensor = len(next(iter(task.values()))), Bank(method), self.sensor
        if task.group:
            bank, sensor = replicating(self._problem, method, task.group)
        tracker, blank = self._tracker, self._blank
        if task.group or task.particles:
            stream = task.stream * isinstance(bank.method, SMC)
            blank = (tracker := self.tracker(bank, stream, sensor)).snapshot()
        with seeded(0), poutine.block():
            filters = bank.filled(self._problem, blank["beliefs"][0], task, count)
        tracker.restore(blank | {"beliefs": [filters]})
        try:
            with poutine.block():  # a caller's handlers, such as SVI's, are not for the filter
                if isinstance(bank, Replicating):
                    with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
                        columns = replicated(tracker, bank, self.readings, task.stream)
                    return Evaluated(columns, torch.zeros(count, dtype=torch.bool), "")
                for reading in self.readings:
                    tracker.update(reading)
        except (ModelError, RuntimeError) as error:  # every value has failed
            short_table = count > 1 and isinstance(cause_of(error), LookupError)
            if is_mistake(error) or short_table or task.group:
                raise
            nothing = torch.full((count,), -math.inf, dtype=torch.float64)
            return Evaluated(nothing, torch.ones(count, dtype=torch.bool), str(error))
        (filters,) = tracker.snapshot()["beliefs"]
        return Evaluated(filters.log_likelihood, filters.failed, filters.cause)

    def _rows(self) -> int:
        """About how many particles the method runs for each value."""
        inner, rows = self._blank["beliefs"][0].inner, getattr(self.method, "particles", 256)
        if most := getattr(self.method, "hypotheses", 0):
            layout = VectorLayout.of(self._structure)
            families, each = Combinations.of(layout).families.shape
            points = families * min(int(most * RUNGS[-1]), each) * (2 * layout.size + 5)
            points = max(points, ARRIVING_ROWS * bool(self._structure.size))
            rows = MANY_POINTS if inner.skewed else points
        return rows * len(first_histories(self.model, Bank.histories)[1])


def _for_evidence(default: DefaultMethod, structure: Structure) -> Method[Any]:
    if isinstance(default.method, JointSMC):
        return JointSMC(FIRST_PARTICLES, jitter=0.0 if structure.diffuses else None)
    if isinstance(default.method, LocalSMC) and structure.diffuses:
        return LocalSMC(jitter=0.0)  # a blur would pass for the model's noise
    return default.method


def _best(values: Values, found: Evaluated) -> Values:
    return {name: value[found.log_likelihood.argmax(0, True)] for name, value in values.items()}
