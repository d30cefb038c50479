"""The belief of an unscented filter: normal distributions, one for each hypothesis about an agent.

A hypothesis is a combination of the lasting discrete sites. The joint form has one for the crowd.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.distributions import centred_normal, unit_uniform
from inference.kalman.layout import Combinations, VectorLayout
from inference.kalman.placing import balanced_normals, staggered
from inference.kalman.sigma import as_block_matrices, root
from inference.numerics.indexing import take_slots, taking
from inference.numerics.matrices import scatter
from inference.numerics.moments import mixture_moments
from inference.numerics.ranking import heaviest
from inference.numerics.resampling import systematic
from inference.state import State

CLOUD_ROWS = 256


class Strains(NamedTuple):
    """How far a step is from what the filter assumes. Each is a squared error in an agent's worst
    component, over that component's predicted variance, and is averaged over the crowd."""

    additive: float = 0.0
    """From noise that is simply added."""
    sharing: float = 0.0
    """From hypotheses that can share a linearisation."""
    linear: float = 0.0
    """From being linear."""


@dataclass(frozen=True)
class Mixture:
    layout: VectorLayout
    combinations: Combinations
    joint: bool
    others: State
    """`[hypotheses, agents]`: the fields that are not in the vector."""
    mean: Tensor
    """`[hypotheses, agents, size]`."""
    covariance: Tensor
    """`[hypotheses, agents, size, size]`, or `[1, 1, agents * size, agents * size]` if joint."""
    weights: Tensor
    """`[hypotheses, agents]`, given presence. Zero marks a spare place."""
    presence: Tensor
    absorbed: Tensor
    """`[agents]`: whether the coming reading is already in, as it is for those who join by it."""
    log_evidence: Tensor
    """`[agents]`, gathered since the last update. Only its sum has a meaning if joint."""
    log_densities: Tensor | None = None
    """`[agents]`: all the evidence of the last update, if local."""
    skewed: bool = False
    """Whether a trial found a step's noise other than normal and added, so that every step takes
    many points."""
    chained: bool = False
    """Whether the chances of a step's discrete sites depend on each other's new values."""
    sharing: tuple[str, ...] = ()
    """Hypotheses that differ only at these sites share one linearisation of a step."""
    resampled: float = 0.0
    """The mean share of an agent's weight that the latest mix had no room to keep as it was."""
    rung: int = 0
    """How far the cap on hypotheses has risen."""
    strains: Strains = Strains()  # noqa: RUF009
    """The worst of the latest steps, fading."""
    samples: Tensor | None = None
    """`[hypotheses, agents, points, size]`, from a step that was far from normal up to the reading
    that follows it. They are NaN for agents who have joined since."""

    def at(self, offsets: Tensor, still: int = 0, before: Sequence[Mixture] = ()) -> State:
        """States at `[points, hypotheses, ...]` offsets from the means, a row for each pair, and
        then `still` more points at the means. The means of other mixtures may come `before`."""
        offsets = offsets.reshape(len(offsets), *self.mean.shape)
        first, points = sum(len(each.mean) for each in before), len(offsets) + still

        def laid_out(own: Tensor, others: list[Tensor]) -> tuple[Tensor, Tensor]:
            rows = own.new_empty(first + points * len(own), *own.shape[1:])
            own_rows = rows[first:].view(points, *own.shape).copy_(own)
            if others:
                torch.cat(others, out=rows[:first])
            return rows, own_rows

        vectors, own = laid_out(self.mean, [each.mean for each in before])
        own[: len(offsets)] += offsets
        others = {
            name: laid_out(value, [each.others[name] for each in before])[0]
            for name, value in self.others.items()
        }
        return State(time=self.others.time, **others, **self.layout.unpack(vectors))

    def offsets(self, normals: Tensor) -> Tensor:
        """`[points, hypotheses, blocks, size]`, from standard normals `[points, blocks, size]`."""
        hypotheses = torch.arange(len(self.mean)).repeat(len(normals)).unsqueeze(1)
        offsets = scatter(root(self.covariance), hypotheses, normals)
        return offsets.view(len(normals), *self.covariance.shape[:-1])

    def at_time(self, time: float) -> Mixture:
        return replace(self, others=self.others.at(time))

    def centres(self) -> State:
        return self.others.replace(**self.layout.unpack(self.mean))

    def select(self, slots: Tensor) -> Mixture:
        if self.joint:
            size = self.layout.size
            components = (slots.unsqueeze(-1) * size + torch.arange(size)).flatten()
            covariance = self.covariance[:, :, components][..., components]
        else:
            covariance = take_slots(self.covariance, slots)
        return replace(
            self,
            others=self.others.map(lambda value: take_slots(value, slots)),
            mean=take_slots(self.mean, slots),
            covariance=covariance,
            weights=take_slots(self.weights, slots),
            presence=self.presence[slots],
            absorbed=self.absorbed[slots],
            log_evidence=self.log_evidence[slots],
            samples=None if self.samples is None else self.samples[:, slots],
        )

    def pick(self, hypotheses: Tensor, weights: Tensor) -> Mixture:
        """A local mixture of each agent's `hypotheses`, `[count, agents]`."""
        take = taking(self.weights.shape, hypotheses)
        return replace(
            self,
            others=self.others.map(take),
            mean=take(self.mean),
            covariance=take(self.covariance),
            weights=weights,
            samples=None if self.samples is None else take(self.samples),
        )

    def in_order(self) -> Mixture:
        """By weight, so that neighbours meet each other's best hypotheses."""
        order, weights = heaviest(self.weights)
        return self.pick(order, weights / weights.sum(0))

    def joined(self, arrivals: Mixture) -> Mixture:
        """With the agents of a local mixture appended."""
        count = max(len(self.weights), len(arrivals.weights))
        old, new = self._padded(count), arrivals._padded(count)
        if self.joint:
            blocks = (old.covariance[0, 0], as_block_matrices(new.covariance, joint=True)[0, 0])
            covariance = torch.block_diag(*blocks)[None, None]  # type: ignore[no-untyped-call]
        else:
            covariance = torch.cat([old.covariance, new.covariance], dim=1)
        if (points := old.samples if new.samples is None else new.samples) is not None:
            points = torch.cat([each._samples_like(points) for each in (old, new)], dim=1)
        return replace(
            self,
            samples=points,
            others=State.concatenate([old.others, new.others], dim=1),
            mean=torch.cat([old.mean, new.mean], dim=1),
            covariance=covariance,
            weights=torch.cat([old.weights, new.weights], dim=1),
            presence=torch.cat([old.presence, new.presence]),
            absorbed=torch.cat([old.absorbed, new.absorbed]),
            log_evidence=torch.cat([old.log_evidence, new.log_evidence]),
        )

    def put(self, slots: Tensor, agents: Mixture) -> Mixture:
        """With the `agents` of a local mixture in place of those in `slots`."""
        order = torch.arange(len(self.presence))
        order[slots] = len(order) + torch.arange(len(slots))
        return self.joined(agents).select(order)

    def by_family(self) -> Tensor:
        """`[families, agents]`: the weight of each value of the fixed attributes."""
        totals = self.weights.new_zeros(len(self.combinations.families), len(self.presence))
        return totals.scatter_add_(0, self.families, self.weights)

    def scaled(self, factors: Tensor) -> Mixture:
        """With each family's weight times its factor, `[families, agents]`, and in order."""
        return replace(self, weights=self.weights * factors.gather(0, self.families)).in_order()

    @property
    def families(self) -> Tensor:
        """`[hypotheses, agents]`: the family of each hypothesis."""
        return self.combinations.number(self.others, but=self.layout.redrawn)

    def cloud(self) -> Cloud:
        return self.points() if self.joint else MixtureCloud(self)

    def points(self) -> Cloud:
        """Points that have each hypothesis's mean and covariance exactly."""
        hypotheses, agents, size = self.mean.shape
        if self.joint:
            factor = root(self.covariance, self.covariance[0, 0].diagonal() > 0)
            count = max(CLOUD_ROWS, 2 * factor.shape[-1])
            offsets = balanced_normals(count, factor.shape[-1]) @ factor[0, 0].T
        else:
            count = 2 * max(CLOUD_ROWS // 2 // hypotheses, size)
            normals = staggered(balanced_normals(count, size), agents)
            offsets = self.offsets(normals)
        # A hypothesis's points lie together. If the weights repeated with a period, evenly
        # spaced draws could fall in step with it, and meet only a few hypotheses.
        vectors = (self.mean + offsets.reshape(count, *self.mean.shape)).transpose(0, 1)
        others = self.others.map(lambda value: value.repeat_interleave(count, 0))
        points = others.replace(**self.layout.unpack(vectors.flatten(0, 1)))
        return self.with_absence(points, self.weights.repeat_interleave(count, 0) / count)

    def with_absence(self, draws: State, weights: Tensor, chain: bool = False) -> Cloud:
        """A cloud of draws given presence, and one more row for having left."""
        here = draws.replace(present=torch.ones(draws.shape, dtype=torch.bool))
        gone = here.map(lambda value: value[:1]).replace(present=~here.present[:1])
        weights = torch.cat([weights * self.presence, 1 - self.presence.unsqueeze(0)])
        return Cloud(State.concatenate([here, gone], dim=0), weights, True, chain, self.joint)

    def _samples_like(self, others: Tensor) -> Tensor:
        shape = (*self.weights.shape, *others.shape[2:])
        if self.samples is not None and self.samples.shape == shape:
            return self.samples
        return others.new_full(shape, torch.nan)

    def _padded(self, count: int) -> Mixture:
        spare = count - len(self.weights)
        if not spare:
            return self
        rows = torch.cat([torch.arange(len(self.weights)), torch.zeros(spare, dtype=torch.long)])
        weights = torch.cat([self.weights, self.weights.new_zeros(spare, self.weights.shape[1])])
        return self.pick(rows.unsqueeze(-1).expand(weights.shape), weights)


class MixtureCloud(Cloud):
    """A local mixture as a cloud. Its summaries and draws come straight from the normals, and its
    points are made only for whoever reads `state` or `weights`."""

    mixture: Mixture
    exact = True
    _fields = ("mixture",)  # all that a checkpoint needs

    def __new__(cls, mixture: Mixture | None = None, **fields: Any) -> Any:
        return Cloud(**fields) if fields else super().__new__(cls)  # for `dataclasses.replace`

    def __init__(self, mixture: Mixture) -> None:
        vars(self)["mixture"] = mixture

    @property
    def state(self) -> State:
        return self._points.state

    @property
    def weights(self) -> Tensor:
        return self._points.weights

    @cached_property
    def presence(self) -> Tensor:
        return self.mixture.presence.clamp(max=1.0)

    @cached_property
    def centres(self) -> Cloud:
        return self.mixture.with_absence(self.mixture.centres(), self._shares)

    def select(self, agents: Tensor) -> Cloud:
        return MixtureCloud(self.mixture.select(agents))

    def probabilities(self, field: str, options: int) -> Tensor:
        totals = self._shares.new_zeros(options, len(self.presence))
        if field not in self.mixture.others:
            return super().probabilities(field, options)
        return totals.scatter_add_(0, self.mixture.others[field].long(), self._shares).T

    def count_present(self) -> Tensor:
        return self.centres.count_present()

    def draw(self, count: int) -> State:
        mixture, agents = self.mixture, len(self.presence)
        chosen = systematic(self._shares, unit_uniform((agents,)), count)[torch.randperm(count)]
        take = taking(self._shares.shape, chosen)
        normals = centred_normal((count, agents, mixture.layout.size))
        vectors = take(mixture.mean) + scatter(root(mixture.covariance), chosen, normals)
        present = torch.ones(chosen.shape, dtype=torch.bool)
        return mixture.others.map(take).replace(**mixture.layout.unpack(vectors), present=present)

    def _summary(self, field: str) -> tuple[Tensor, Tensor]:
        mixture = self.mixture
        if (span := mixture.layout.plain_span(field)) is None:
            return super()._summary(field)
        return mixture_moments(mixture.mean, mixture.covariance, self._shares, span)

    def _event_shape(self, field: str) -> tuple[int, ...]:
        shapes = self.mixture.layout.shapes
        return shapes[field] if field in shapes else self.mixture.others[field].shape[2:]

    @cached_property
    def _shares(self) -> Tensor:
        return self.mixture.weights / self.mixture.weights.sum(0)

    @cached_property
    def _points(self) -> Cloud:
        return self.mixture.points()
