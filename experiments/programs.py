"""Small random programs, each with a reference answer that shares no code with the filters."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from inference import Choice, Gaussian, Model, Reading, Sensor, State, real

FEATURES = ("plain", "late", "place", "noise", "skew", "bounds", "values", "bend", "jumps")
FAMILIES = (*FEATURES, "coupled", "contagion")
GRID = torch.linspace(-14, 14, 701, dtype=torch.float64)
PUSHES = torch.linspace(-5, 5, 251, dtype=torch.float64)
LATE, PLACE, JUMP_CHANCE = 15, 0.5, 0.08


class Reference(NamedTuple):
    """Shapes start with `[readings, agents]`. A part that a program lacks is None."""

    mean: Tensor | None
    sd: Tensor | None
    chances: Tensor | None
    log_evidence: float


@dataclass(eq=False)
class Reader(Sensor):
    noise: float = 0.5
    saturates: bool = False

    def __post_init__(self) -> None:
        self.measures = None if self.saturates else "x"

    def distribution(self, state: State) -> Any:
        return Gaussian(2 * (state.x / 2).tanh() if self.saturates else state.x, self.noise)


@dataclass(eq=False)
class Lone(Model):
    """Agents who do not meet. The `feature` acts always, `when` it is late, or in one place."""

    feature: str
    when: str
    strength: float
    kept: float
    spread: float
    kinds: int
    switching: float
    agents: int
    sensor: Reader

    approximated = ("kind",)

    def start(self, midway: bool) -> State:
        kind = pyro.sample("kind", Choice(torch.full((self.kinds,), 1 / self.kinds)))
        return State(kind=kind, x=pyro.sample("x", Gaussian(torch.zeros(1), 1.0)))

    def step(self, state: State, dt: float) -> State:
        kind, jump = state.kind, real(0)
        if self.switching:
            kind = pyro.sample("kind", Choice(self.switches()[kind]))
        if self.feature == "jumps":
            jump = pyro.sample("jump", dist.Bernoulli(real(JUMP_CHANCE)))
        push = pyro.sample("push", Gaussian(torch.zeros(1), 1.0))[..., 0]
        x = self.moved(state.x[..., 0], kind, push, jump, state.time)
        return state.replace(kind=kind, x=x.unsqueeze(-1))

    def switches(self) -> Tensor:
        return torch.eye(self.kinds).double() * (1 - self.switching) + self.switching / self.kinds

    def moved(self, x: Tensor, kind: Tensor, push: Tensor, jump: Tensor, time: float) -> Tensor:
        level, size = (2 * kind + 1) / self.kinds - 1, self.strength
        centre, noise = self.kept * x + 0.4 * level, self.spread * push
        changed = {
            "kind": lambda: centre + noise * (1 + 3 * size) ** level,
            "noise": lambda: centre + noise * (0.6 + 2 * size * x.abs().clamp(max=2)),
            "skew": lambda: centre + torch.lerp(noise, 1.5 * noise.abs() - self.spread, size),
            "bounds": lambda: (centre + noise).clamp(min=2 * size - 2),
            "bend": lambda: centre + noise + size * (2 * x).sin(),
            "jumps": lambda: centre + noise + 3 * size * (jump - JUMP_CHANCE),
        }.get(self.feature, lambda: centre + noise)()
        acts = {"late": torch.tensor(time >= LATE), "place": x > PLACE}.get(self.when)
        return changed if acts is None else torch.where(acts, changed, centre + noise)

    def answer(self, readings: Sequence[Reading]) -> Reference:
        """A filter on a fine grid."""
        moves = {late: self._moves(LATE * late) for late in (False, True)}
        belief = dist.Normal(0, 1).log_prob(GRID).softmax(0).expand(self.agents, self.kinds, -1)
        law, belief = self.sensor.distribution(State(x=GRID[:, None])), belief / self.kinds
        beliefs, evidence = [], 0.0
        for reading in readings:
            if reading.time:
                belief = torch.einsum("akg,kl->alg", belief, self.switches())
                belief = torch.einsum("akg,kgh->akh", belief, moves[reading.time - 1 >= LATE])
            belief = belief * law.log_prob(reading.values[:, None, None]).exp()
            evidence += float((total := belief.sum((1, 2), keepdim=True)).log().sum())
            beliefs.append(belief := belief / total)
        places, chances = torch.stack(beliefs).sum(2), torch.stack(beliefs).sum(3)
        mean = places @ GRID
        return Reference(mean, (places @ GRID**2 - mean**2).sqrt(), chances, evidence)

    def _moves(self, time: float) -> Tensor:
        """`[kinds, from, to]`. Each push's mass is shared between the two nearest grid points."""
        moves = torch.zeros(self.kinds, len(GRID), len(GRID)).double()
        kinds, masses = torch.arange(self.kinds).view(-1, 1, 1), (-(PUSHES**2) / 2).softmax(0)
        chance = JUMP_CHANCE * (self.feature == "jumps")
        for jump, share in [(0, 1 - chance), *[(1, chance)] * bool(chance)]:
            ends = self.moved(GRID[:, None], kinds, PUSHES, real(jump), time)
            cell = ((ends - GRID[0]) / (GRID[1] - GRID[0])).clamp(0, len(GRID) - 1.001)
            moves.scatter_add_(2, cell.long(), share * masses * (1 - cell.frac()))
            moves.scatter_add_(2, cell.long() + 1, share * masses * cell.frac())
        return moves


@dataclass(eq=False)
class Coupled(Model):
    """Agents who are drawn to their common centre."""

    pull: float
    spread: float
    agents: int
    sensor: Reader
    together: str | None

    def start(self, midway: bool) -> State:
        return State(x=pyro.sample("x", Gaussian(torch.zeros(1), 1.0)))

    def step(self, state: State, dt: float) -> State:
        centre = 0.95 * torch.lerp(state.x, state.x.mean(1, keepdim=True), self.pull)
        return state.replace(x=pyro.sample("x", Gaussian(centre, self.spread)))

    def answer(self, readings: Sequence[Reading]) -> Reference:
        """The Kalman filter of the whole crowd."""
        eye = torch.eye(self.agents).double()
        move = 0.95 * ((1 - self.pull) * eye + self.pull / self.agents)
        mean, covariance, evidence, moments = eye[0] * 0, eye, 0.0, []
        for reading in readings:
            if reading.time:
                mean, covariance = move @ mean, move @ covariance @ move.T + self.spread**2 * eye
            total, read = covariance + self.sensor.noise**2 * eye, reading.values[:, 0]
            evidence += float(dist.MultivariateNormal(mean, total).log_prob(read))
            gain = covariance @ total.inverse()
            mean, covariance = mean + gain @ (read - mean), covariance - gain @ covariance
            covariance = (covariance + covariance.T) / 2
            moments.append(torch.stack([mean, covariance.diagonal().sqrt()]))
        means, sds = torch.stack(moments, 1)
        return Reference(means, sds, None, evidence)


class Swab(Sensor):
    def distribution(self, state: State) -> Any:
        return dist.Bernoulli(0.1 + 0.5 * (state.kind == 1).unsqueeze(-1)).to_event(1)


@dataclass(eq=False)
class Contagion(Model):
    """An illness that can be caught again, in homes of three who have neighbouring slots."""

    rate: float
    agents: int
    together: str | None

    sensor, kinds = Swab(), 2

    def start(self, midway: bool) -> State:
        return State(kind=pyro.sample("kind", Choice(real([0.75, 0.25]))))

    def step(self, state: State, dt: float) -> State:
        ill = self.falls_ill(state.kind)
        return state.replace(kind=pyro.sample("kind", Choice(torch.stack([1 - ill, ill], -1))))

    def falls_ill(self, kind: Tensor) -> Tensor:
        homes = torch.arange(kind.shape[1]) // 3
        others = kind.double() @ (homes[:, None] == homes).double() - kind
        return torch.where(kind == 1, 0.7, 1 - 0.98 * (1 - self.rate) ** others)

    def answer(self, readings: Sequence[Reading]) -> Reference:
        """By enumerating a home's eight states."""
        states = torch.tensor([*itertools.product((0, 1), repeat=3)])
        moves = dist.Bernoulli(self.falls_ill(states)[:, None]).log_prob(states.double()).sum(-1)
        belief, evidence, chances = real([0.75, 0.25])[states].prod(1), 0.0, []
        for reading in readings:
            belief = belief @ moves.exp() if reading.time else belief
            law = self.sensor.distribution(State(kind=states))
            belief = belief * law.log_prob(reading.values.view(-1, 1, 3, 1)).sum(-1).exp()
            evidence += float(belief.sum(1).log().sum())
            belief = belief / belief.sum(1, keepdim=True)
            ill = (belief @ states.double()).flatten()
            chances.append(torch.stack([1 - ill, ill], -1))
        return Reference(None, None, torch.stack(chances), evidence)


Program = Lone | Coupled | Contagion


def generated(seed: int) -> tuple[str, Program]:
    """The program of this number, and its family. The families take turns."""
    source, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]

    def between(low: float, high: float) -> float:
        return float(low * (high / low) ** source.random())

    def one_of(*options: Any) -> Any:
        return options[source.integers(len(options))]

    together = one_of(None, None, "home")
    if family == "contagion":
        return family, Contagion(between(0.03, 0.6), one_of(12, 24, 48), together)
    spread, sensor = between(0.2, 0.7), Reader(between(0.25, 1.2))
    if family == "coupled":
        return family, Coupled(between(0.02, 0.8), spread, one_of(2, 3, 4), sensor, together)
    feature, when = family, "always"
    if family in ("late", "place"):
        feature, when = one_of("kind", "kind", "noise", "skew", "bounds", "bend"), family
    kinds = one_of(30, 40, 60) if family == "values" else 6 if feature == "kind" else one_of(1, 3)
    switching = one_of(0.0, 0.0, 0.05) * (kinds > 1)
    sensor = Reader(sensor.noise, saturates=source.random() < 0.1)
    settings = source.uniform(0.05, 1), source.uniform(0.6, 0.9), spread, kinds, switching
    return family, Lone(feature, when, *settings, one_of(1, 3, 6, 12), sensor)
