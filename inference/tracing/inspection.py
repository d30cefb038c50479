"""A trial run that learns a model's structure from its trace and refuses a broken one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from inference.contract import LEAVES, Model
from inference.distributions import Gaussian
from inference.errors import ModelError, cause_of
from inference.runtime import seeded
from inference.shared import Values, draw_shared, holding
from inference.state import State
from inference.tracing.handlers import innermost, sample_sites, weighs
from inference.tracing.program import run_start, run_step, starting_at

# Unusual and unequal sizes, so that a mixed-up axis cannot pass by luck.
TRIAL_SHAPE = (13, 7)
TRIAL_STEPS = 3
MOST_TRIED = 1000  # a larger crowd is tried whole only if it must be
TRIAL_DRAWS, TRIAL_PLACES = 251, 6
NORMALS = (
    Gaussian,
    torch.distributions.Normal,
    torch.distributions.MultivariateNormal,
    torch.distributions.LowRankMultivariateNormal,
    dist.Delta,
)
ANGLES = (
    torch.distributions.VonMises,
    dist.SineBivariateVonMises,
    dist.SineSkewed,
    dist.ProjectedNormal,
)


@dataclass(frozen=True)
class SiteInfo:
    discrete: bool
    low: float
    high: float
    event_shape: tuple[int, ...]
    boxed: bool
    """Whether `low` and `high` are all that limits it, unlike a point on a simplex, or a value
    whose bounds depend on others."""
    normal: bool
    angle: bool

    @property
    def unbounded(self) -> bool:
        return self.boxed and (self.low, self.high) == (-torch.inf, torch.inf)

    @property
    def options(self) -> int:
        """The number of values of a discrete site, or zero if they cannot be listed."""
        listed = self.discrete and self.boxed and not self.event_shape
        return int(self.high - self.low) + 1 if listed and self.high - self.low < torch.inf else 0


@dataclass(frozen=True)
class Structure:
    """The latent sites of a model's two programs, and the state that they keep."""

    start_sites: Mapping[str, SiteInfo]
    midway_sites: Mapping[str, SiteInfo]
    step_sites: Mapping[str, SiteInfo]
    latents: Mapping[str, SiteInfo]
    """The sites whose values stay in the state, and within the site's range."""
    empty: State
    """A state with every field, one particle and no agents."""
    weighted: tuple[str, ...]
    """The factors, observed sites and scaled sites of the two programs."""
    discrete: tuple[str, ...]
    """The discrete fields that differ between particles, apart from `present`."""
    trial: State
    """A few agents that `start` drew midway, on whom a method can test the model."""
    shared: Values
    """The unfixed shared latents, each with the values that it had in the trial."""
    fixed: tuple[str, ...] = ()
    """The fields that `step` leaves as they are."""
    uncertain: tuple[str, ...] = ()
    """The fields that differ between particles."""
    size: int | None = None
    """The number of agents, if the programs run on no other, as when they have a contact matrix."""

    @property
    def sites(self) -> dict[str, SiteInfo]:
        """The latent sites of both programs, by name."""
        return {**self.midway_sites, **self.start_sites, **self.step_sites}

    @property
    def diffuses(self) -> bool:
        """Whether a step draws any real noise."""
        return any(not site.discrete for site in self.step_sites.values())

    @property
    def jumps(self) -> bool:
        """Whether a step draws discrete noise, which the state does not keep."""
        passing = self.step_sites.keys() - self.latents.keys() - {LEAVES}
        return any(self.step_sites[name].discrete for name in passing)

    @property
    def attributes(self) -> list[str]:
        """The latents that keep their first value for an agent's whole stay."""
        return [name for name in self.latents if name in self.fixed and name not in self.step_sites]


@dataclass(frozen=True)
class _Run:
    """One run of `start` or `step`."""

    before: State | None
    after: State
    sites: dict[str, SiteInfo]
    values: dict[str, Tensor]
    weighted: list[str]


def structure_of(model: Model, agents: int | None = None, time: float | None = None) -> Structure:
    """Run a `model` on trial, to learn its sites and fields.

    The trial has the run's number of `agents` and its first `time`, if they are given. Otherwise
    it has a few agents at time 0 or, if that fails, those of the model's last trial. Raises
    `ModelError`, naming the cause, if the model breaks the contract.
    """
    try:
        structure = _tried(model, TRIAL_SHAPE[1], time or 0.0)
    except ModelError as error:
        last_agents, last_time = vars(model).get("_trial", (None, None))
        if not may_need_context(error):
            raise
        if time is None and last_time:
            return structure_of(model, agents, last_time)
        if not (agents := agents or last_agents):
            raise
        structure = replace(_tried(model, agents, time or 0.0), size=agents)
    else:
        if agents and agents != TRIAL_SHAPE[1]:
            structure = _tried(model, agents, time or 0.0) if agents <= MOST_TRIED else structure
        elif not _runs_on_more(model, structure):
            structure = replace(structure, size=TRIAL_SHAPE[1])
    if structure.size or time:
        vars(model)["_trial"] = structure.size, time
    return structure


def _runs_on_more(model: Model, structure: Structure) -> bool:
    """Or else its tables fit the usual trial only by chance."""
    shape, time = (TRIAL_SHAPE[0], 2 * TRIAL_SHAPE[1]), structure.trial.time
    try:
        with seeded(0), holding(structure.shared), starting_at(time), poutine.block():
            run_step(model, run_start(model, shape), model.time_step)
    except ModelError as error:
        return not may_need_context(error)
    return True


def may_need_context(error: ModelError) -> bool:
    """Whether a trial might pass with another number of agents, or at another time."""
    return isinstance(cause_of(error), LookupError | RuntimeError | ValueError | AssertionError)


def _tried(model: Model, agents: int, time: float) -> Structure:
    errors, shape = [], (TRIAL_SHAPE[0] - 2 * (agents == TRIAL_SHAPE[0]), agents)
    for values in _trial_values(model, shape[0]):
        try:
            with holding(values), starting_at(time), poutine.block():
                return _structure(model, values, shape)
        except ModelError as error:
            errors.append(error)
    raise errors[0]


def _trial_values(model: Model, particles: int) -> Iterator[Values]:
    """Similar draws of the shared latents, one for each particle: first from the middle of the
    prior, and then from elsewhere, since a model need not run for every value."""
    with seeded(0):
        draws = draw_shared(model, TRIAL_DRAWS)
    given = {name: value[:1] for name, value in draws.items() if len(value) != TRIAL_DRAWS}
    drawn = {name: value for name, value in draws.items() if name not in given}
    if not drawn:
        yield given
        return
    ranks = torch.cat([v.flatten(1).argsort(0).argsort(0) for v in drawn.values()], 1).double()
    for centre in (ranks.mean(0), *ranks[:TRIAL_PLACES]):
        nearest = (ranks - centre).norm(dim=1).argsort()[:particles]
        yield given | {name: value[nearest] for name, value in drawn.items()}


def _structure(model: Model, shared: Values, shape: tuple[int, int]) -> Structure:
    name = type(model).__name__
    if not model.time_step > 0:
        raise ModelError(f"{name}.time_step must be above zero, not {model.time_step}")
    if not model.forecast_stride >= 1:
        raise ModelError(f"{name}.forecast_stride must be 1 or more, not {model.forecast_stride}")
    with seeded(0), pyro.validation_enabled(True):
        midway = _try(model, None, lambda: run_start(model, shape, midway=True))
        start = _try(model, None, lambda: run_start(model, shape))
        if different := set(midway.after) ^ set(start.after):
            raise ModelError(
                f"{name}.start must return the same fields whether or not `midway`, "
                f"but differs in: {', '.join(sorted(different))}"
            )
        runs = [midway, start]
        for number in range(TRIAL_STEPS):
            try:
                runs.append(_try_step(model, runs[-1].after))
            except ModelError as error:  # a table by time may be shorter than the trial
                if not (number and isinstance(cause_of(error), LookupError)):
                    raise
    for attribute in model.attributes:
        if attribute not in start.sites or start.sites[attribute].event_shape:
            raise ModelError(f"{name}: attribute '{attribute}' is not a scalar site of `start`")
    state = runs[-1].after
    whole = [key for key, value in state.items() if not value.double().frac().any()]
    uncertain = tuple(key for key in state if any(varies(run.after, key) for run in runs))
    return Structure(
        start.sites,
        midway.sites,
        {key: site for run in runs[2:] for key, site in run.sites.items()},
        {key: site for key in state if (site := _kept(key, runs))},
        state.map(lambda value: value[:1, :0]),
        tuple(dict.fromkeys(key for run in runs for key in run.weighted)),
        tuple(key for key in whole if key in uncertain),
        midway.after,
        shared,
        tuple(key for key in state if torch.equal(state[key], start.after[key])),
        uncertain,
    )


def varies(state: State, field: str) -> bool:
    """Whether a field differs between the particles in which an agent is present."""
    first = state[field][state.present.long().argmax(0), torch.arange(state.shape[1])]
    return bool((state[field] != first)[state.present].any())


def _kept(field: str, runs: Sequence[_Run]) -> SiteInfo | None:
    """The site of that name, if its range is the field's for good. That of `start` may not be."""
    drawn = [run for run in runs if field in run.sites]
    if not drawn:
        return None
    site = drawn[-1].sites[field]
    ranges = {
        (run.sites[field].low, run.sites[field].high)
        for run in drawn
        if site.discrete or run.before is not None
    }
    # A field that was never bounded may be recomputed, or now and then stopped short of its site.
    free = all(run.sites[field].unbounded for run in drawn)
    for run in runs:
        value, present = run.after[field], (run.before or run.after).present
        source = run.values.get(field, value if free or not run.before else run.before[field])
        if source.shape != value.shape or not (site.discrete or value.is_floating_point()):
            return None
        same = (value == source)[present]
        held = same.all() or (free and same.any())
        if not held or (site.boxed and ((value < site.low) | (value > site.high)).any()):
            return None
    return site if len(ranges) < 2 else replace(site, boxed=False)


def _try_step(model: Model, state: State) -> _Run:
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

    return _try(model, state, step_on_a_copy)


def _try(model: Model, before: State | None, run: Callable[[], State]) -> _Run:
    where = f"{type(model).__name__}.{'step' if before else 'start'}"
    earlier = [tensor for value in vars(model).values() for tensor in _tensors(value)]
    with poutine.trace() as tracer:
        state, trace = run(), tracer.trace
    for field, value in state.items():
        if not value.isfinite().all():
            raise ModelError(f"{where} puts NaN or infinity in the field '{field}'")
    for attribute, value in vars(model).items():
        alike = (tensor for tensor in _tensors(value) if tensor.shape[:2] == state.shape)
        if any(all(tensor is not old for old in earlier) for tensor in alike):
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
    for site in sample_sites(trace):
        if site["fn"].batch_shape != state.shape:
            raise ModelError(
                f"{where}: site '{site['name']}' has batch shape {list(site['fn'].batch_shape)}, "
                f"not [particles, agents] = {list(state.shape)}; is `.to_event(1)` missing?"
            )
    for site in latent:
        name = site["name"]
        fixed = site["fn"].support.is_discrete or name in model.attributes
        if fixed and name in state and (state[name] != site["value"])[state.present].any():
            raise ModelError(
                f"{where} returns a field '{name}' that differs from the site '{name}'; "
                "give one of them another name"
            )
    return _Run(
        before,
        state,
        {site["name"]: _describe(site["fn"]) for site in latent},
        {site["name"]: site["value"] for site in latent},
        [site["name"] for site in sample_sites(trace) if weighs(site)],
    )


def _describe(law: Any) -> SiteInfo:
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    binary = support is torch.distributions.constraints.boolean
    low = torch.as_tensor(getattr(support, "lower_bound", 0 if binary else -torch.inf))
    high = torch.as_tensor(getattr(support, "upper_bound", 1 if binary else torch.inf))
    boxed = support is torch.distributions.constraints.real or binary
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        boxed = bool(low.min() == low.max() and high.min() == high.max())
    return SiteInfo(
        support.is_discrete,
        float(low.min()),
        float(high.max()),
        tuple(law.event_shape),
        boxed,
        normal=isinstance(innermost(law), NORMALS),
        angle=isinstance(innermost(law), ANGLES),
    )


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors(item)
