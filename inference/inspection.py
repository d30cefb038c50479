"""A trial run that learns a model's structure from its trace and refuses a broken one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from inference.contract import Model
from inference.errors import ModelError
from inference.handlers import sample_sites, weighs
from inference.program import run_start, run_step
from inference.runtime import seeded
from inference.state import State

# Unusual and unequal sizes, so that a mixed-up axis cannot pass by luck.
TRIAL_SHAPE = (13, 7)
TRIAL_STEPS = 3


@dataclass(frozen=True)
class SiteInfo:
    discrete: bool
    low: float
    high: float
    event_shape: tuple[int, ...]
    boxed: bool
    """Whether `low` and `high` are all that limits it, unlike a point on a simplex."""


@dataclass(frozen=True)
class Structure:
    """The latent sites of a model's two programs, and the state that they keep."""

    start_sites: Mapping[str, SiteInfo]
    midway_sites: Mapping[str, SiteInfo]
    step_sites: Mapping[str, SiteInfo]
    latents: Mapping[str, SiteInfo]
    """The sites whose values stay in the state."""
    empty: State
    """A state with every field, one particle and no agents."""
    weighted: tuple[str, ...] = ()
    """The factors, observed sites and scaled sites of the two programs."""


def inspect(model: Model) -> Structure:
    """Raises `ModelError`, naming the cause, if the model breaks the contract."""
    name = type(model).__name__
    if not model.time_step > 0:
        raise ModelError(f"{name}.time_step must be above zero, not {model.time_step}")
    if not model.forecast_stride >= 1:
        raise ModelError(f"{name}.forecast_stride must be 1 or more, not {model.forecast_stride}")
    with seeded(0), pyro.validation_enabled(True), _Weighted() as weighted:
        found, midway_sites = _try(
            model, "start", lambda: run_start(model, TRIAL_SHAPE, midway=True)
        )
        state, start_sites = _try(model, "start", lambda: run_start(model, TRIAL_SHAPE))
        if different := set(found) ^ set(state):
            raise ModelError(
                f"{name}.start must return the same fields whether or not `midway`, "
                f"but differs in: {', '.join(sorted(different))}"
            )
        step_sites: dict[str, SiteInfo] = {}
        for _ in range(TRIAL_STEPS):
            state, sites = _try_step(model, state)
            step_sites |= sites
    for attribute in model.attributes:
        if attribute not in start_sites or start_sites[attribute].event_shape:
            raise ModelError(f"{name}: attribute '{attribute}' is not a scalar site of `start`")
    sites = midway_sites | start_sites | step_sites
    kept = {key: sites[key] for key in state if key in sites}
    empty = state.map(lambda value: value[:1, :0])
    return Structure(start_sites, midway_sites, step_sites, kept, empty, tuple(weighted.names))


class _Weighted(poutine.messenger.Messenger):
    def __init__(self) -> None:
        self.names: dict[str, None] = {}

    def _pyro_post_sample(self, site: Any) -> None:
        if weighs(site) and not site["infer"].get("_deterministic"):
            self.names[site["name"]] = None


def _try_step(model: Model, state: State) -> tuple[State, dict[str, SiteInfo]]:
    def step_on_a_copy() -> State:
        given = state.map(torch.clone)
        moved = run_step(model, given, model.time_step)
        for field, value in state.items():
            where = f"{type(model).__name__}.step"
            if not torch.equal(given[field], value):
                raise ModelError(f"{where} changes '{field}' in place; use `state.replace`")
            if (moved[field].shape, moved[field].dtype) != (value.shape, value.dtype):
                raise ModelError(
                    f"{where} turns '{field}' from {value.dtype} {list(value.shape)} "
                    f"into {moved[field].dtype} {list(moved[field].shape)}"
                )
        return moved

    return _try(model, "step", step_on_a_copy)


def _try(model: Model, method: str, run: Callable[[], State]) -> tuple[State, dict[str, SiteInfo]]:
    where = f"{type(model).__name__}.{method}"
    trace = poutine.trace(run).get_trace()
    state: State = trace.nodes["_RETURN"]["value"]
    for field, value in state.items():
        if not value.isfinite().all():
            raise ModelError(f"{where} puts NaN or infinity in the field '{field}'")
    for attribute, value in vars(model).items():
        if any(tensor.shape[:2] == TRIAL_SHAPE for tensor in _tensors(value)):
            raise ModelError(
                f"{where} keeps particles' values in `self.{attribute}`, where a filter cannot "
                "resample them; return them as a field of the state"
            )
    stream = torch.get_rng_state()
    again = poutine.replay(run, trace=trace)()
    drew = not torch.equal(stream, torch.get_rng_state())
    if drew or any(not torch.equal(state[field], again[field]) for field in state):
        raise ModelError(
            f"{where} is random outside its sites: randomness must go through `pyro.sample`"
        )
    latent = [site for site in sample_sites(trace) if not site["is_observed"]]
    for site in latent:
        if site["fn"].batch_shape != TRIAL_SHAPE:
            raise ModelError(
                f"{where}: site '{site['name']}' has batch shape {list(site['fn'].batch_shape)}, "
                f"not [particles, agents] = {list(TRIAL_SHAPE)}; is `.to_event(1)` missing?"
            )
        name, fixed = (
            site["name"],
            site["fn"].support.is_discrete or site["name"] in model.attributes,
        )
        if fixed and name in state and (state[name] != site["value"])[state.present].any():
            raise ModelError(
                f"{where} returns a field '{name}' that differs from the site '{name}'; "
                "give one of them another name"
            )
    return state, {site["name"]: _describe(site["fn"]) for site in latent}


def _describe(law: Any) -> SiteInfo:
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    binary = support is torch.distributions.constraints.boolean
    low = torch.as_tensor(getattr(support, "lower_bound", 0 if binary else -torch.inf))
    high = torch.as_tensor(getattr(support, "upper_bound", 1 if binary else torch.inf))
    boxed = support is torch.distributions.constraints.real or any(
        hasattr(support, bound) for bound in ("lower_bound", "upper_bound")
    )
    return SiteInfo(
        support.is_discrete, float(low.min()), float(high.max()), tuple(law.event_shape), boxed
    )


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors(item)
