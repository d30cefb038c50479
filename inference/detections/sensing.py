"""The program of a sensor that finds agents and names none, and how a filter reads that program."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor

from inference.contract import READING, Model, Sensor
from inference.distributions import Gaussian, real
from inference.errors import ModelError, blaming
from inference.method import Problem
from inference.shared import Shared, all_held, declared, held, holding
from inference.state import State
from inference.tracing.handlers import innermost
from inference.tracing.inspection import structure_of

if TYPE_CHECKING:
    from pyro.distributions.torch_distribution import TorchDistribution

DRIFT = "drift"
LEARNED = "sensor."  # before the name under which a learned value is held
# Online EM needs each rate's conjugate prior.
RATES: dict[str, type] = {
    "detection_rate": dist.Beta,
    "clutter_rate": dist.Gamma,
    "doubling_share": dist.Beta,
}


class _Learned(Shared):
    """Reads as the value that its sensor has learned so far."""

    def __get__(self, sensor: Any, owner: type) -> Any:
        return self if sensor is None else sensor.learned(self.name)


class DetectionSensor(Sensor):
    """A detector, for `Association`. As it stands it has no memory, and takes no note of a score.

    `distribution` is a normal or a Student's t. Its mean is the measured field plus a linear
    function of `state.drift`, the part of an agent's error that lasts, which has that field's
    shape and starts as a standard normal. A state from outside the filter has no `drift`.

    `name = PyroSample(Normal(...))` in the class declares a number, or an array, that is learned
    during a run. A subclass may also replace the priors of the three rates, within their families.
    """

    detection_rate = PyroSample(dist.Beta(real(18), real(2)))
    """The chance of being detected, where `detected` gives none."""
    clutter_rate = PyroSample(dist.Gamma(real(1), real(1)))
    """The mean number of false detections in a frame."""
    doubling_share = PyroSample(dist.Beta(real(1), real(2)))
    """The share of false detections that are a second one of some agent."""
    priors: Mapping[str, tuple[Any, Any]] = {}
    """The mean and standard deviation of each normal prior. A subclass may add to it directly."""

    overlap: float = 0.0
    """For how long an old track may still be detected after a new one opens for the same agent. If
    above zero, a new track can take over the id of a lost one."""

    doubling: float = 0.0
    """If above zero, a learned share of false detections are second ones of real agents, with
    errors this many times as large."""

    longest_still: float = 0.0
    """If above zero, a track that has never moved is named in a warning after this long."""

    masking: str = "leave out the rows there"
    """That warning's advice."""

    @classmethod
    def _take_priors(cls) -> None:
        for name, latent in declared(cls).items():
            if name not in vars(cls) and (name in cls.priors or name in RATES):
                continue
            law, family = innermost(latent.prior), RATES.get(name, torch.distributions.Normal)
            if not issubclass(type(law), family):
                raise ModelError(f"the prior of {cls.__name__}.{name} must be a {family.__name__}")
            if name not in RATES:
                cls.priors = {**cls.priors, name: (law.mean.tolist(), law.stddev.tolist())}
                setattr(cls, name, _Learned(latent.prior, name))

    def learned(self, name: str) -> Tensor:
        """A learned number's estimate so far, `[particles, 1, ...]`; at first, its prior mean."""
        value = held(LEARNED + name)
        return real(self.priors[name][0])[None, None] if value is None else value

    def in_view(self, values: Tensor) -> Tensor:
        """Positions, standardised by the mean and standard deviation of the detections so far."""
        view = held(LEARNED + "view")
        return torch.zeros_like(values) if view is None else (values - view[0, :-1]) / view[0, -1]

    def drift(self, last: Tensor, dt: float) -> TorchDistribution:
        """The law of `drift`, a time `dt` after it was `last`: normal, and linear in that."""
        return Gaussian(torch.zeros_like(last), 1.0)

    def detected(self, state: State, dt: float) -> Tensor | None:
        """The chance `[particles, agents]` of being detected. None is one learned rate for all.

        `state` is one row of expected values. It also has `missed`, the chance of a miss in the
        frame `dt` before; `silence`, the time from the last detection to that frame; and `seen`,
        the chance of having been present and detected in it.
        """
        return None

    def falseness(self, ranks: Tensor) -> Tensor:
        """The log likelihood ratio, false over real, of each detection's score. `ranks` are the
        scores' ranks among the latest, as quantiles of a standard normal."""
        return torch.zeros_like(ranks)

    def lingering(self, dt: float) -> float:
        """The chance that a false detection is made again in the same place, `dt` later."""
        return 0.0


def rate_priors(sensor: DetectionSensor) -> dict[str, tuple[float, float]]:
    """The prior of each of `RATES`, as so many imagined events in so many trials."""
    priors = declared(DetectionSensor) | declared(type(sensor))  # a subclass may reuse a name
    laws = {name: innermost(priors[name].prior) for name in RATES}
    return {
        name: (float(law.concentration), float(law.rate))
        if isinstance(law, dist.Gamma)
        else (float(law.concentration1), float(law.concentration1 + law.concentration0))
        for name, law in laws.items()
    }


class Linear(NamedTuple):
    """A law whose mean is linear in `drift`. Shapes start with `[particles, agents]`."""

    mean: Tensor
    slope: Tensor
    covariance: Tensor
    tails: Tensor | None
    """The degrees of freedom, unless it is normal."""


class Sensing:
    """A problem's sensor as a `DetectionSensor`, and the problem that the filter is given."""

    def __init__(self, problem: Problem) -> None:
        sensor, model = problem.sensor, problem.model
        if sensor.measures is None or sensor.channels is not None:
            name = type(sensor).__name__
            raise ModelError(f"detections are of a field, but {name} measures none")
        if DRIFT in problem.structure.empty:
            raise ModelError(f"the field '{DRIFT}' of {type(model).__name__} is the detector's")
        self.given, self.field = problem, sensor.measures
        self.plain = not isinstance(sensor, DetectionSensor)
        self.sensor = sensor if isinstance(sensor, DetectionSensor) else RoundSensor(sensor)

    @cached_property
    def problem(self) -> Problem:
        """Agents carry a `drift`. They are admitted by a round error, which is then replaced."""
        given = self.given
        named = type(type(given.model).__name__, (_Carrying,), {})  # as errors are to name it
        model = named(given.model, self.field)
        structure = structure_of(model)
        # The drift is the filter's own, and no reason for SMC to give up its move.
        own = tuple(name for name in structure.uncertain if name != DRIFT)
        sensor = given.sensor if self.plain else RoundSensor(given.sensor)
        return Problem(model, sensor, replace(structure, uncertain=own))

    def check(self) -> None:
        """Refuses a sensor that would be misread, by a trial on some new agents."""
        state, name = self.problem.structure.trial, type(self.given.sensor).__name__
        at_rest = state.replace(**{DRIFT: torch.zeros_like(state[DRIFT])})
        dt = self.problem.model.time_step
        laws: list[tuple[str, Tensor, Callable[[State], Linear]]] = [
            (READING, state[self.field], self.reading),
            (DRIFT, at_rest[DRIFT], lambda state: self.drifted(state[DRIFT], dt)),
        ]
        for site, start, law in laws:
            found, variances = law(state), law(at_rest).covariance.diagonal(0, -2, -1)
            off = found.mean - start - apply(law(at_rest).slope, state[DRIFT])
            if not ((variances > 0) & (variances < math.inf) & (off.abs() < 1e-6)).all():
                at = f"at '{self.field}'" if site == READING else "at zero"
                raise ModelError(
                    f"detections need the site '{site}' of {name} to have its mean {at}, but for a "
                    f"multiple of '{DRIFT}', and a variance above zero; with ids, use SMC"
                )

    def reading(self, state: State) -> Linear:
        def law(drift: Tensor) -> TorchDistribution:
            copies = state.map(lambda value: torch.cat([value] * (1 + drift.shape[-1])))
            return self.given.sensor.distribution(copies.replace(**{DRIFT: drift}))

        with blaming(self.given.sensor, "distribution"):
            return _linear(law, state[DRIFT])

    def drifted(self, last: Tensor, dt: float) -> Linear:
        with blaming(self.sensor, DRIFT):
            return _linear(lambda drift: self.sensor.drift(drift, dt), last)


def _linear(law_at: Any, drift: Tensor) -> Linear:
    """One run of the program, on copies of the particles: as they are, and nudged on each axis."""
    rows, axes = len(drift), drift.shape[-1]
    nudged = torch.cat([drift, *(drift + unit for unit in torch.eye(axes))])
    banks = {n: torch.cat([v] * (1 + axes)) for n, v in all_held().items() if v.shape[:1] > (1,)}
    with holding(banks):
        law = law_at(nudged)
    means, full = law.mean.expand_as(nudged), getattr(law, "covariance_matrix", None)
    mean, *others = means.tensor_split(1 + axes)
    slope = torch.stack(others, -1) - mean.unsqueeze(-1)
    covariance = torch.diag_embed(law.variance.expand_as(means)) if full is None else full
    tails = law.df.expand(means.shape[:-1])[:rows] if hasattr(law, "df") else None
    return Linear(mean, slope, covariance.expand(*means.shape, axes)[:rows], tails)


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors.unsqueeze(-1)).squeeze(-1)


def without_drift(state: State) -> State:
    return State(time=state.time, **{name: v for name, v in state.items() if name != DRIFT})


class RoundSensor(DetectionSensor):
    def __init__(self, like: Sensor) -> None:
        self.measures, self.noise = like.measures, like.noise

    def distribution(self, state: State) -> TorchDistribution:
        return Gaussian(state[self.measures or ""], self.noise)


class _Carrying(Model):
    """A model whose agents also hold a `drift`. Only a frame changes it, but the filter must
    follow how it correlates with all else."""

    def __init__(self, model: Model, field: str) -> None:
        self.model, self.field, self.time_step = model, field, model.time_step
        self.attributes, self.approximated = model.attributes, model.approximated

    def start(self, midway: bool) -> State:
        state = self.model.start(midway)
        first = Gaussian(torch.zeros(state[self.field].shape[-1]), 1.0)
        return state.replace(**{DRIFT: pyro.sample(f"first_{DRIFT}", first)})

    def step(self, state: State, dt: float) -> State:
        return self.model.step(without_drift(state), dt).replace(**{DRIFT: state[DRIFT]})

    def is_over(self, state: State) -> bool:
        return self.model.is_over(without_drift(state))

    def labels(self) -> dict[str, Sequence[str]]:
        return self.model.labels()
