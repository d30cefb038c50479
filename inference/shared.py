"""Latents that all agents share: how a model declares them, and how they get their values.

A model reads one as `self.name`. It is then either fixed on the model, or held by whoever runs the
program, with a value for each particle. Outside a filter, a state may carry its own values.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from operator import methodcaller
from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor
from torch.nn import Module

from inference.distributions import Choice, real
from inference.errors import ModelError, blaming
from inference.runtime import for_pyro
from inference.state import State

Values = Mapping[str, Tensor]
"""By name, `[particles, 1, ...]`."""

CARRIED = "shared."  # before the name of a field that carries a shared value
_HELD: ContextVar[tuple[Values, tuple[set[str], ...]] | None] = ContextVar("held", default=None)


class UnheldError(ModelError):
    """A shared latent was read where it has no value."""


class Shared:
    """What a `PyroSample` becomes in a model's class. An instance's own attribute hides it."""

    assigned = False
    """Whether it stands for a prior that only some instances of the class were given."""

    def _belongs_to(self, model: object) -> bool:
        return not self.assigned or self.name in vars(model).get("_priors", {})

    def __init__(self, prior: Any, name: str = "") -> None:
        self.prior, self.name = prior, name

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: object, owner: type) -> Any:
        if model is None:
            return self
        if not self._belongs_to(model):
            raise AttributeError(f"'{owner.__name__}' object has no attribute '{self.name}'")
        if (value := held(self.name)) is not None:
            return value
        if isinstance(derived := self.law(model), Tensor):
            return derived
        raise UnheldError(
            f"'{self.name}' of {owner.__name__} has a prior, and no value here; fix it, or learn "
            "it and read it only in `start`, `step` and the sensor"
        )

    def law(self, model: object) -> Any:
        """The prior, with a batch of one or `[particles, 1]`; or a value that others determine."""
        if hasattr(prior := vars(model).get("_priors", {}).get(self.name, self.prior), "sample"):
            return for_pyro(prior).to_event()
        with blaming(model, self.name):
            law = for_pyro(prior(model))
        if not hasattr(law, "sample"):
            return torch.as_tensor(law)
        by_particle = len(law.batch_shape) > 1 and law.batch_shape[1] == 1
        return law.to_event(len(law.batch_shape) - 2 * by_particle)


class Switching(Shared):
    """A state that all agents share and that changes, such as an alarm: a Markov chain.

    Declared in a model's class, it is read as whole numbers `[particles, 1]`.

    Args:
        first: The chance of each state at the start.
        rates: `[states, states]`: switches per unit of time, from a row's state to a column's.
            The diagonal is ignored.
    """

    def __init__(self, first: Sequence[float], rates: Sequence[Sequence[float]]) -> None:
        self.first, flows = real(first), real(rates).clone()
        if flows.shape != (len(first),) * 2 or not (flows.fill_diagonal_(0) >= 0).all():
            raise ModelError("Switching needs a rate, zero or more, from each state to each other")
        if not ((self.first >= 0).all() and abs(float(self.first.sum()) - 1) < 1e-6):
            raise ModelError("the first chances of Switching must sum to one")
        self.generator = flows - flows.sum(1).diag()
        super().__init__(dist.Categorical(self.first))

    def over(self, span: float) -> Tensor:
        """`[states, states]`: the chance of being in a column's state, this long after a row's."""
        return torch.matrix_exp(self.generator * span).clamp(min=0)


def declare(kind: type) -> None:
    """Make each `PyroSample` of a class readable, which Pyro does only in a `PyroModule`."""
    for name, member in _members(kind).items():
        if isinstance(member, PyroSample):
            setattr(kind, name, Shared(member.prior, name))


def adopt(model: object) -> None:
    """Declare each `PyroSample` that was assigned to a model, or to a `PyroModule` that it holds.
    One in a module is named by its path, such as "net.rate"."""
    own, kind = vars(model), type(model)
    found = {n: own.pop(n).prior for n, each in [*own.items()] if isinstance(each, PyroSample)}
    found |= own.get("_pyro_samples", {})
    own.get("_pyro_samples", {}).clear()
    for path, part in {**own, **own.get("_modules", {})}.items():
        for inner, module in part.named_modules(prefix=path) if isinstance(part, Module) else ():
            for name, prior in (samples := vars(module).get("_pyro_samples", {})).items():
                if (whole := f"{inner}.{name}") not in own.get("_priors", {}):
                    found[whole] = (
                        prior if hasattr(prior, "sample") else partial(_of, prior, module)
                    )
                    samples[name] = partial(_of, methodcaller("__getattribute__", whole), model)
    if found:
        own["_priors"] = own.get("_priors", {}) | found
    for name in sorted(own.get("_priors", {}).keys() - declared(kind).keys()):
        if hasattr(kind, name):
            raise ModelError(f"{kind.__name__} has a value for '{name}', so cannot give it a prior")
        setattr(kind, name, latent := Shared(own["_priors"][name], name))
        latent.assigned = True


def _of(function: Callable[[Any], Any], owner: object, _: object) -> Any:
    return function(owner)


def declared(kind: type) -> dict[str, Shared]:
    """The shared latents of a model's class, by name."""
    return {name: each for name, each in _members(kind).items() if isinstance(each, Shared)}


def _members(kind: type) -> dict[str, Any]:
    return {name: each for base in reversed(kind.__mro__) for name, each in vars(base).items()}


def unfixed(model: object) -> dict[str, Shared]:
    """What a model declares, less what is fixed, and then what was `freed`."""
    adopt(model)
    own = {name: each for name, each in declared(type(model)).items() if name not in vars(model)}
    own = {name: each for name, each in own.items() if each._belongs_to(model)}
    return {**own, **vars(model).get("_freed", {})}


def switching(model: object) -> dict[str, Switching]:
    return {name: each for name, each in unfixed(model).items() if isinstance(each, Switching)}


def fix(model: object, values: Mapping[str, Any]) -> None:
    """Fix some of a model's shared latents. Each value is a number, or a list of numbers."""
    adopt(model)
    known = declared(type(model))
    for name, value in values.items():
        if name not in known:
            raise ModelError(f"{type(model).__name__} has no shared parameter '{name}'")
        try:
            vars(model)[name] = real(value)[None, None]
        except (TypeError, ValueError):
            raise ModelError(f"the value of '{name}' must be a number, not {value!r}") from None
    for name, value in values.items():
        with suppress(UnheldError):  # its range depends on a parameter that is not fixed
            law, given = known[name].law(model), vars(model)[name]
            fits = not isinstance(law, Tensor) and given.shape[2:] == law.event_shape
            if not (fits and given.isfinite().all() and law.support.check(given).all()):
                raise ModelError(f"'{name}' is fixed at {value}, outside the support of its prior")
            with torch.random.fork_rng():
                vars(model)[name] = given if law.sample().is_floating_point() else given.long()


def free(model: object, priors: Mapping[str, Any]) -> None:
    """Add shared latents with these `priors` to one model. Its programs read them by `held`."""
    added = {name: Shared(prior, name) for name, prior in priors.items()}
    vars(model)["_freed"] = vars(model).get("_freed", {}) | added


@contextmanager
def holding(values: Values) -> Iterator[set[str]]:
    """Give shared latents values, `[particles, 1, ...]` by name, for any program run in the block.
    It yields a set, which collects the names that are read."""
    outer, readers = _HELD.get() or ({}, ())
    read: set[str] = set()
    token = _HELD.set(({**outer, **values}, (*readers, read)))
    try:
        yield read
    finally:
        _HELD.reset(token)


def held(name: str) -> Tensor | None:
    """The values that `holding` gives this name, if any."""
    values, readers = _HELD.get() or ({}, ())
    for read in readers:
        read.add(name)
    return values.get(name)


def all_held() -> Values:
    return (_HELD.get() or ({},))[0]


def holds_many() -> bool:
    """Whether the held values have an axis of particles, which must then be kept."""
    return any(value.dim() > 1 or value.numel() > 1 for value in all_held().values())


def ancestral(model: object, choose: Callable[[str, Any], Tensor]) -> dict[str, Tensor]:
    """Pick a value for each unfixed latent by `choose(name, prior)`, parents before children."""
    values: dict[str, Tensor] = {}
    waiting = unfixed(model)
    while waiting:
        later, error = {}, None
        for name, latent in waiting.items():
            try:
                with holding(values):
                    law = latent.law(model)
            except UnheldError as unheld:
                later[name], error = latent, unheld
                continue
            if not isinstance(law, Tensor):
                values[name] = choose(name, law)
        if error and len(later) == len(waiting):
            raise error
        waiting = later
    return values


def draw_shared(model: object, particles: int = 1) -> dict[str, Tensor]:
    """Values `[particles, 1, ...]` of the unfixed shared latents: as held, or from the prior."""

    def draw(name: str, law: Any) -> Tensor:
        value = held(name)
        value = law.expand((particles, 1)).sample() if value is None else value
        return value.double() if value.is_floating_point() else value

    return ancestral(model, draw)


def carry(state: State, values: Values) -> State:
    """The state with shared `values`, `[particles, 1, ...]`, attached. Its steps then use them."""
    spread = {CARRIED + n: v.expand(*state.shape, *v.shape[2:]) for n, v in values.items()}
    return state.replace(**{name: value.contiguous() for name, value in spread.items()})


def carried(state: State) -> dict[str, Tensor]:
    """The shared values that a state carries, `[particles, 1, ...]` by name."""
    return {n.removeprefix(CARRIED): v[:, :1] for n, v in state.items() if n.startswith(CARRIED)}


def typical(state: State) -> dict[str, Tensor]:
    """One value of each that a state carries, with no axis of particles: for code that works on
    summaries of a cloud."""
    values = carried(state) if state.shape[1] else {}
    return {name: value[len(value) // 2, 0] for name, value in values.items()}


def bare(state: State) -> State:
    """The state without the shared values that it carries."""
    return State(time=state.time, **{n: v for n, v in state.items() if not n.startswith(CARRIED)})


def switched(model: object, values: Values, span: float) -> dict[str, Tensor]:
    """The values a while later: each `Switching` one has had its chance to change."""
    chains = switching(model)
    return {
        name: Choice(chains[name].over(span)[value]).sample() if name in chains else value
        for name, value in values.items()
    }
