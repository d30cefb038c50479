"""Inference compilation (Le, Baydin and Wood 2017): fit a guide to the model's own simulations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from inference.contract import READING, Model, Observation, Sensor
from inference.errors import ModelError
from inference.kalman.joint_rjukf import JointRJUKF
from inference.kalman.rjukf import LocalRJUKF
from inference.particles.smc import SMC
from inference.runtime import seeded
from inference.simulation import simulate
from inference.state import State
from inference.tracing.guide_programs import Offer, consult, log_density, trace_guide
from inference.tracing.guides import Lookahead
from inference.tracing.handlers import Site
from inference.tracing.inspection import structure_of
from inference.tracing.program import plates, unroll
from inference.tracking.tracker import Tracker

Case = Callable[[], list[Tensor]]
"""Runs the guide on one simulated step, for its log density of each true value that it proposes."""

TRAINING_STREAM = 102
LAST_RATE = 0.05  # as a share of the first


def train_guide(
    method: SMC | LocalRJUKF | JointRJUKF,
    model: Model,
    sensor: Sensor,
    *,
    agents: int = 200,
    steps: int = 20,
    every: int = 1,
    crowds: int = 5,
    updates: int = 1000,
    learning_rate: float = 0.01,
    seed: int = 0,
) -> list[float]:
    """Train, in place, the `pyro.param`s and `pyro.module`s of `method.guide`, or its own
    parameters if it is a module.

    It simulates `crowds` of `agents` for `steps`, read `every` so many. Each of Adam's `updates`
    raises the guide's density of the true values in one step. Returns each update's loss: minus
    the mean log density, in nats a value.
    """
    if min(agents, every, crowds, updates) < 1 or steps < every:
        raise ValueError("agents, every, crowds and updates must be 1 or more, and steps >= every")
    crowd = _step_cases if isinstance(method, SMC) else _jump_cases
    adam = pyro.optim.ClippedAdam({"lr": learning_rate, "lrd": LAST_RATE ** (1 / updates)})
    guide, losses = method.guide, []
    own = list(guide.parameters()) if isinstance(guide, torch.nn.Module) else []
    with seeded(seed, TRAINING_STREAM):
        cases = [
            c for _ in range(crowds) for c in crowd(method, model, sensor, agents, steps, every)
        ]
        for number in torch.randint(len(cases), (updates,)).tolist():
            with torch.enable_grad(), poutine.trace(param_only=True) as tracer:
                densities = torch.cat([torch.zeros(0), *cases[number]()])
                loss = -densities.mean()
            if not len(densities) or not loss.requires_grad:  # a guide may pass over some steps
                continue
            if not loss.isfinite():
                raise ModelError(f"the guide's loss is {loss.item()}; can it reach every value?")
            torch.autograd.backward(loss)
            registered = [site["value"].unconstrained() for site in tracer.trace.nodes.values()]
            if parameters := [p for p in dict.fromkeys(own + registered) if p.grad is not None]:
                adam(parameters)
                pyro.infer.util.zero_grads(parameters)
                losses.append(loss.item())
    if not losses:
        raise ModelError(
            "no site of the guide depends on a `pyro.param` or a `pyro.module`; a new module under "
            "an old name needs `pyro.clear_param_store()`"
        )
    return losses


def _step_cases(
    method: Any, model: Model, sensor: Sensor, agents: int, steps: int, every: int
) -> Iterator[Case]:
    """The guide sees the true state before a step, and the next reading."""
    names = structure_of(model).step_sites
    with poutine.trace() as tracer:
        states = unroll(model, agents, steps - steps % every, sensor=sensor)
    nodes = tracer.trace.nodes

    def case(step: int) -> list[Tensor]:
        state, read_at = states[step - 1], step + -step % every
        values = nodes[f"{read_at}/{READING}"]["value"][0].double()
        on_time = torch.zeros(len(values))
        seen = states[read_at].present[0] if sensor.channels is None else on_time == 0
        observation = Observation(values, seen, on_time, on_time)
        ahead = Lookahead(sensor, observation, step == read_at, state, model.time_step)
        sites = {name: nodes[f"{step}/{name}"] for name in names if f"{step}/{name}" in nodes}
        true = state.replace(**{name: site["value"] for name, site in sites.items()})
        with _Replay(true):
            offered = consult(method.guide, state, ahead, names)
        return _densities({name: offered(name, site["fn"]) for name, site in sites.items()}, true)

    return (partial(case, step) for step in range(1, len(states)))


def _jump_cases(
    method: Any, model: Model, sensor: Sensor, agents: int, steps: int, every: int
) -> Iterator[Case]:
    """The guide sees a filter's estimates: on true states it would learn to be too sure."""
    names = [name for name, site in structure_of(model).latents.items() if site.discrete]

    def case(now: State, earlier: State, true: State) -> list[Tensor]:
        with _Replay(true), plates(*now.shape):
            offers, _ = trace_guide(method.guide, {"now": now, "earlier": earlier}, names)
        return _densities(offers, true)

    asked: list[tuple[State, State]] = []
    listener = replace(method, guide=lambda now, earlier: asked.append((now, earlier)))
    known = {str(agent): {"entry_time": 0.0} for agent in range(agents) if sensor.channels}
    seed = int(torch.randint(2**31, ()))
    tracker = Tracker(model, sensor, listener, seed=seed, known=known)
    truth, readings = simulate(model, sensor, agents, steps, every=every, seed=seed)
    for true, reading in zip(truth, readings, strict=True):
        asked.clear()
        slots = torch.tensor([int(agent) for agent in tracker.update(reading).ids])
        if asked:
            yield partial(case, *asked[-1], true.select(slots))


def _densities(offers: Mapping[str, Offer | None], true: State) -> list[Tensor]:
    return [
        log_density(offer, true[name])[true.present & offer.steered]
        for name, offer in offers.items()
        if offer is not None
    ]


class _Replay(Messenger):
    """Give a guide's sites their true values, for its later sites to depend on."""

    def __init__(self, true: State) -> None:
        super().__init__()
        self.true = true

    def _pyro_post_sample(self, site: Site) -> None:
        if site["name"] in self.true and not site["infer"].get("is_auxiliary"):
            site["value"] = self.true[site["name"]].to(site["value"].dtype)
