"""Runs a population forward with no readings, for forecasts and for simulations."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import LEAVES, Model
from inference.distributions import (
    Chance,
    Gaussian,
    Sticky,
    centred_normal,
    even_uniform,
    is_plain_choice,
    quickest,
)
from inference.method import Known
from inference.state import State
from inference.tracing.handlers import Know, Propose, Site, counts, log_weight, sample_sites, weighs
from inference.tracing.program import run_step, split_time

# Unless told, draws times agents is kept near this. The fewest add about 1% to a forecast's error.
USUAL_CELLS, FEWEST_DRAWS, MOST_DRAWS = 2500, 32, 256


def roll_forward(
    model: Model,
    cloud: Cloud,
    known: Known,
    horizons: Sequence[float],
    particles: int | None,
    stride: int | None = None,
    staying: bool = True,
) -> list[Cloud]:
    """Forecast a cloud: one new cloud for each horizon, given that the agent is still present.

    Agents that would leave by chance are kept inside and weighted by their chance of staying, so
    that no particle is wasted. That chance is each cloud's `survival`. With `staying` false, they
    leave as the model says. `stride` replaces the model's `forecast_stride`, and `known` is as in
    an `Estimate`.
    """
    outline = cloud.centres
    usual = min(max(USUAL_CELLS // outline.state.shape[1], FEWEST_DRAWS), MOST_DRAWS)
    state = (cloud.draw if staying else cloud.draw_with_absence)(particles or usual)
    joint = cloud.joint or outline.weights.shape[1] == 1
    paths = Paths(model, state, known, joint, stride or model.forecast_stride)
    clouds, reached = {}, 0.0
    for horizon in sorted(set(horizons)):
        paths.advance(horizon - reached, _Evenly(staying))
        clouds[horizon], reached = paths.cloud(staying), horizon
    return [clouds[horizon] for horizon in horizons]


def step_staying(model: Model, state: State, dt: float) -> tuple[State, Tensor, Tensor]:
    """One step in which nobody leaves by chance. It also gives each particle's chance of having
    stayed, and the weight that the model's factors give it, each `[particles, agents]`."""
    paths = Paths(model, state, {}, joint=False)
    paths.run(dt, 1, lambda _: paths._weighing(_Evenly(staying=True)))
    moved, scores = paths.state, paths._scores.clamp(min=-1e12)
    return moved, paths._held.exp() * moved.present, (scores - scores.amax(0)).exp()


class Paths:
    """Draws of a population, `[particles, agents]`, that are run forward with no readings.

    Forecasts, simulations and what-if scenarios all move their agents with `steps`.

    Args:
        model: The population's programs.
        state: Where the paths start. It is replaced at each step.
        known: Values of the agents' attributes, as in an `Estimate`.
        joint: Whether a factor on one agent weighs its whole row.
        stride: How many of the model's steps `advance` takes as one.
    """

    def __init__(
        self, model: Model, state: State, known: Known, joint: bool = True, stride: int = 1
    ) -> None:
        self.model, self.state, self.known = model, state, known
        self._joint, self._step = joint, model.time_step * stride
        self._scores = torch.zeros(state.shape[0], 1 if joint else state.shape[1]).double()
        self._held = torch.zeros((), dtype=torch.float64)

    def steps(
        self,
        dt: float,
        count: int | None = None,
        handler: Callable[[int], AbstractContextManager[Any]] = nullcontext,
        rest: bool = True,
    ) -> Iterator[int]:
        """Take steps of length `dt`, and after each yield how many have been taken.

        Between steps the caller may collect from `state`, or replace it to add and drop agents.

        Args:
            dt: In the model's unit of time.
            count: How many steps. None has no end.
            handler: Gives the Pyro handler for a step, from its number. The first is 0.
            rest: Whether to leave the state alone while the model `is_over`.
        """
        for number in itertools.islice(itertools.count(), count):
            if self.state.shape[1] and not (rest and self.model.is_over(self.state)):
                with handler(number), Know(self.known) if self.known else nullcontext():
                    self.state = run_step(self.model, self.state, dt)
            yield number + 1

    def advance(self, span: float, handler: AbstractContextManager[Any]) -> None:
        """Move on by the time `span` under a Pyro `handler`, and weigh the paths for `cloud`."""
        count, dt = split_time(span, self._step)
        self.run(dt, count, lambda _: self._weighing(handler))

    def run(
        self,
        dt: float,
        count: int,
        handler: Callable[[int], AbstractContextManager[Any]] = nullcontext,
    ) -> State:
        """Take `count` steps as `steps` does, or fewer if the model is over, and give the state."""
        for _ in self.steps(dt, count, handler):
            if self.model.is_over(self.state):
                break
        return self.state

    @contextmanager
    def _weighing(self, handler: AbstractContextManager[Any]) -> Iterator[None]:
        present = self.state.present
        with poutine.trace() as tracer, handler:
            yield
        for site in sample_sites(tracer.trace):
            if counts(site) and (term := log_weight(site)).dim():
                term = torch.where(present, term, 0.0)
                if site["name"] == LEAVES and "prior" in site["infer"]:
                    self._held = self._held + term
                else:
                    whole = self._joint and weighs(site)
                    self._scores = self._scores + (term.sum(1, True) if whole else term)

    def cloud(self, held_in: bool = False) -> Cloud:
        """The weighted paths. They have a `survival` if the handler has `held_in` the agents."""
        free, weights = (
            s.clamp(min=-1e12).softmax(0) for s in (self._scores, self._scores + self._held)
        )
        survival = (free * self._held.exp()).sum(0) if held_in else None
        return Cloud(self.state, weights, joint=self._joint, survival=survival)


class _Evenly(Propose):
    """Spreads the draws of the usual laws evenly over the paths. Each path is still a true draw,
    but their average is steadier, so that fewer are needed."""

    def __init__(self, staying: bool) -> None:
        super().__init__(_stay if staying else lambda _, prior: prior)

    def _pyro_sample(self, site: Site) -> None:
        super()._pyro_sample(site)
        if site["is_observed"] or site["value"] is not None or len(site["fn"].batch_shape) != 2:
            return
        law = quickest(site["fn"])
        if type(law) is Gaussian:
            site["value"] = torch.addcmul(law.loc, centred_normal(law.shape()), law.stddev)
        elif is_plain_choice(law):
            at = law.choose if isinstance(law, Sticky) else law.icdf
            site["value"] = at(even_uniform(law.batch_shape))


def _stay(site: str, prior: TorchDistribution) -> TorchDistribution:
    return Chance(0.0) if site == LEAVES else prior
