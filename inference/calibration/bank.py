"""A bank of filters: one for each value of the shared latents, weighted by its evidence."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from inference.calibration.folding import folded, repeated
from inference.calibration.histories import branch, first_histories
from inference.cloud import Cloud
from inference.contract import Observation
from inference.distributions import real
from inference.errors import ImpossibleError, ModelError, cause_of
from inference.kalman.ukf import ARRIVALS_AT_ONCE, UKF
from inference.kalman.unscented import GONE
from inference.method import Known, Leg, Method, Problem, Update
from inference.particles.smc import IMPOSSIBLE, SMC, JointSMC
from inference.shared import Values, holding
from inference.state import State
from inference.tracing.program import starting_at


@dataclass(frozen=True)
class Filters:
    """A member is a value of the parameters, with one history of the states that switch."""

    inner: Any
    """The method's own belief, with a slot for each agent of each member."""
    values: dict[str, Tensor]
    """`[members, 1, ...]`. A value's histories lie together."""
    log_weights: Tensor
    """`[values, histories]`: the evidence so far, times the chance of the history."""
    failed: Tensor
    """`[values]`. One whose filter fails gets no weight, and another's filter in its place."""
    agents: int = 0
    time: float = math.nan
    cause: str = ""
    """Of the first failure."""
    read_at: float = math.nan
    """Of the last reading. An agent who is restarted meets it again, but it counts once."""

    @property
    def members(self) -> int:
        return self.log_weights.numel()

    @property
    def log_likelihood(self) -> Tensor:
        return self.log_weights.logsumexp(1)

    def slots(self, members: Tensor, agents: Tensor | None = None) -> Tensor:
        agents = torch.arange(self.agents) if agents is None else agents
        return (members.unsqueeze(1) * self.agents + agents).flatten()


@dataclass(frozen=True)
class Corrected:
    """What an update of the bank showed."""

    filters: Filters
    log_densities: Tensor
    """`[members, agents]`, or `[members, 1]` from a joint filter."""
    presence: Tensor
    """`[members, agents]`."""
    cloud: Callable[[Tensor], Cloud]
    """Of some slots. A Kalman filter makes none unless it is asked."""
    statistics: dict[str, float]


@dataclass(frozen=True)
class Bank:
    """Runs a filter for many values at once, and reports only their evidence."""

    method: Method[Any]
    histories: int = 6
    """How many histories of the states that switch are kept for each value."""

    local: ClassVar[bool] = False  # to start an agent afresh would change the evidence
    learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.method, JointSMC):  # with no moves, its evidence is unbiased
            object.__setattr__(self, "method", replace(self.method, move=False))

    @property
    def reads_parts(self) -> bool:
        return getattr(self.method, "reads_parts", False)

    def init(self, problem: Problem) -> Filters:
        name, method = type(self.method).__name__, self.method
        if getattr(method, "finds_agents", False):
            raise ModelError(
                "shared parameters are learned from readings that name their agents, or from a "
                "closed crowd under JointSMC"
            )
        own = not type(method).__module__.startswith("inference.")
        if not (isinstance(method, SMC) or (method.local and (own or isinstance(method, UKF)))):
            raise ModelError(f"{name} gives no sound evidence; use the local UKF or SMC")
        if not (trial := problem.structure.shared):
            raise ModelError(f"{type(problem.model).__name__} has no shared parameter to learn")
        one = {name: value[:1] for name, value in trial.items()}
        inner = method.init(folded(problem, one, problem.structure.trial.shape[1]))
        return Filters(inner, one, torch.zeros(1, 1), torch.zeros(1, dtype=torch.bool))

    def filled(self, problem: Problem, empty: Filters, values: Values, count: int) -> Filters:
        """A bank with no agents yet, for `count` values `[count, 1, ...]` of the parameters."""
        states, chances = first_histories(problem.model, self.histories)
        every = {name: v.repeat_interleave(len(chances), 0) for name, v in values.items()}
        every |= {name: state.repeat(count).unsqueeze(1) for name, state in states.items()}
        return Filters(empty.inner, every, chances.repeat(count, 1), torch.zeros(count).bool())

    def picked(self, belief: Filters, members: Tensor) -> Filters:
        """With these members' filters and values. The caller sees to the weights."""
        values = {name: value[members] for name, value in belief.values.items()}
        inner = self.method.select(belief.inner, belief.slots(members))
        if not self.method.local:
            weights = inner.log_weights.expand(-1, belief.members)[:, members]
            inner = replace(inner, log_weights=weights)
        return replace(belief, inner=inner, values=values)

    def admit(
        self, problem: Problem, belief: Filters, count: int, known: Known, sight: Observation | None
    ) -> Filters:
        def admit(new: Tensor, problem: Problem, inner: Any) -> Any:
            slots = new.repeat(problem.copies)
            given = {site: values[slots] for site, values in known.items()}
            try:
                with starting_at(belief.time):
                    seen = sight and sight.select(slots)
                    return self.method.admit(problem, inner, len(slots), given, seen)
            except ImpossibleError as error:
                raise ImpossibleError(str(error), int(slots[error.slot])) from None

        def joined(belief: Filters, inner: Any, arrivals: Tensor) -> Filters:
            """`arrivals`, `[members, count]`, are each member's among the slots at the end."""
            old = torch.arange(belief.members * belief.agents).view(belief.members, belief.agents)
            order = torch.cat([old, old.numel() + arrivals], 1)
            inner = self.method.select(inner, order.flatten())
            return replace(belief, inner=inner, agents=order.shape[1])

        # A Kalman filter's new agents are costly, and mostly the same under every value. Shared
        # particles would give the values the same errors.
        first, every = {name: v[:1] for name, v in belief.values.items()}, torch.arange(count)
        if not (sampled := isinstance(self.method, SMC)):
            with suppress(ValueError, RuntimeError), holding({}) as read:
                inner = admit(every, folded(problem, first, count), belief.inner)
                if not read & first.keys():
                    return joined(belief, inner, every.expand(belief.members, count))
        at_once = count if sampled or problem.structure.size else ARRIVALS_AT_ONCE // belief.members
        for new in torch.split(every, max(1, at_once)):
            belief, inner = self._guarded(problem, belief, partial(admit, new), len(new))
            arrivals = torch.arange(belief.members * len(new)).view(belief.members, len(new))
            belief = joined(belief, inner, arrivals)
        return belief

    def select(self, belief: Filters, slots: Tensor) -> Filters:
        inner = self.method.select(belief.inner, belief.slots(torch.arange(belief.members), slots))
        return replace(belief, inner=inner, agents=len(slots))

    def predict(self, problem: Problem, belief: Filters, leg: Leg) -> Filters:
        if belief.log_weights.shape[1] > 1 and (span := leg.end - belief.time) > 0:
            parents, states, weights = branch(
                problem.model, belief.values, belief.log_weights, span
            )
            belief = self.picked(belief, parents)
            belief = replace(belief, values=belief.values | states, log_weights=weights)

        def predict(problem: Problem, inner: Any) -> Any:
            known = {site: values.repeat(problem.copies) for site, values in leg.known.items()}
            seen = repeated(leg.observation, problem.copies)
            return self.method.predict(problem, inner, replace(leg, known=known, observation=seen))

        belief, inner = self._guarded(problem, belief, predict, belief.agents)
        return replace(belief, inner=inner, time=leg.end)

    def update(
        self, problem: Problem, belief: Filters, observation: Observation
    ) -> Update[Filters]:
        """Its cloud says only who is still present under some value."""
        done = self.correct(problem, belief, observation)
        alive = done.filters.log_weights.flatten() > -math.inf
        present = ((done.presence >= GONE) & alive.unsqueeze(1)).any(0, keepdim=True)
        return Update(done.filters, Cloud(State(present=present), torch.ones(1, 1)), {})

    def correct(self, problem: Problem, belief: Filters, observation: Observation) -> Corrected:
        def correct(problem: Problem, inner: Any) -> tuple[Any, ...]:
            seen, method = repeated(observation, problem.copies), self.method
            if isinstance(method, UKF):
                inner, statistics = method.correct(problem, inner, seen)
                densities, presence = inner.log_densities, inner.presence
                return inner, densities, presence, lambda s: inner.select(s).cloud(), statistics
            done = method.update(problem, inner, seen)
            if not method.local:
                return _of_joint(done, problem.copies)
            if done.log_densities is None:
                raise ModelError(f"{type(method).__name__} gives no `log_densities` to learn from")
            cloud = done.cloud
            return done.belief, done.log_densities, cloud.presence, cloud.select, done.statistics

        belief, found = self._guarded(problem, belief, correct, belief.agents)
        inner, densities, presence, cloud, statistics = found
        shape = (belief.members, belief.agents)
        columns = belief.agents if self.method.local else 1
        densities = densities.reshape(shape[0], columns) if columns else torch.zeros(shape)
        evidence = densities.masked_fill(~(densities > IMPOSSIBLE / 10), -math.inf).sum(1)
        if belief.read_at != belief.time:
            belief = replace(
                belief, log_weights=belief.log_weights + evidence.view_as(belief.log_weights)
            )
        belief = replace(belief, inner=inner, read_at=belief.time)
        return Corrected(belief, densities, presence.reshape(shape), cloud, dict(statistics))

    def _guarded(
        self, problem: Problem, belief: Filters, run: Callable[[Problem, Any], Any], agents: int
    ) -> tuple[Filters, Any]:
        """What `run` returns, and the bank without the values for which it fails.

        They are found by halving. If all fail, the first error is raised.
        """
        while True:
            try:
                return belief, run(folded(problem, belief.values, agents), belief.inner)
            except (ValueError, RuntimeError) as error:
                if is_mistake(error):
                    raise
                members = torch.arange(belief.members)
                found = self._faults(problem, belief, run, agents)
                bad = torch.isin(members, torch.tensor([*found], dtype=torch.long))
                if not found or bad.all():
                    raise
            failed = belief.failed | bad.view_as(belief.log_weights).any(1)
            belief = replace(
                self.picked(belief, torch.where(bad, members[~bad][0], members)),
                log_weights=belief.log_weights.masked_fill(failed.unsqueeze(1), -math.inf),
                failed=failed,
                cause=belief.cause or next(iter(found.values())),
            )

    def _faults(
        self, problem: Problem, belief: Filters, run: Callable[[Problem, Any], Any], agents: int
    ) -> dict[int, str]:
        found, suspects = {}, [*reversed(torch.arange(belief.members).chunk(2))]
        while suspects:
            part = self.picked(belief, members := suspects.pop())
            try:
                run(folded(problem, part.values, agents), part.inner)
            except (ValueError, RuntimeError) as error:
                if len(members) == 1:
                    found[int(members)] = str(error)
                else:
                    suspects += reversed(members.chunk(2))
        return found


def is_mistake(error: Exception) -> bool:
    """Whether it is a fault in a program's text, which no other value would mend."""
    return isinstance(cause_of(error), NameError | AttributeError | TypeError | ImportError)


def _of_joint(done: Update[Any], copies: int) -> tuple[Any, ...]:
    """As `Bank.correct` needs it. Nobody is given up, since the others may depend on them."""
    state, weights, densities = done.cloud.state, done.cloud.weights, done.log_densities

    def cloud(slots: Tensor) -> Cloud:
        return Cloud(state.select(slots), weights[:, slots * copies // state.shape[1]], joint=True)

    densities = real([done.statistics["log_evidence"]]) if densities is None else densities
    return done.belief, densities, torch.ones(state.shape[1]), cloud, done.statistics
