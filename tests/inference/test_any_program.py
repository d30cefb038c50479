"""Programs built from ordinary Pyro: each method gives the exact answer, or names a site.

The exact answer is enumerated on a grid, from SciPy's densities. An agent is read as it joins, and
then takes two steps. It is read again if the program is normal, so that Kalman filters are exact.
"""

import itertools
import random
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from inference import (
    JointEnKF,
    JointSMC,
    JointUKF,
    LocalEnKF,
    LocalRJUKF,
    LocalSMC,
    LocalUKF,
    Model,
    ModelError,
    Reading,
    Sensor,
    State,
    Tracker,
)
from inference.kalman import ukf
from tests.support.awkward import ignore_probes

GRID = np.arange(-12, 22, 0.025) + 0.0125
FIRST, LAST, NOISE, PULL, KICK = 0.6, 3.0, 0.5, 4.0, 1.5

STARTS = {
    "normal": (lambda: dist.Normal(1.0, 1.0), stats.norm(1, 1)),
    "uniform": (lambda: dist.Uniform(0.0, 1.0), stats.uniform(0, 1)),
    "wide": (lambda: dist.Uniform(0.0, 500.0), stats.uniform(0, 500)),
    "beta": (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    "gamma": (lambda: dist.Gamma(2.0, 1.0), stats.gamma(2)),
    "half": (lambda: dist.HalfNormal(2.0), stats.halfnorm(0, 2)),
}
# How x is drawn from the last one, and the density of that.
MOVES = {
    "own site": (lambda x: pyro.sample("x", dist.Normal(x, 0.5)), stats.norm(0, 0.5)),
    "other site": (lambda x: x + pyro.sample("e", dist.Normal(0.5, 0.5)), stats.norm(0.5, 0.5)),
    "same name": (lambda x: x + pyro.sample("x", dist.Normal(0.5, 0.5)), stats.norm(0.5, 0.5)),
    "parameter": (
        lambda x: pyro.sample("x", dist.Normal(x + pyro.param("drift", torch.tensor(0.5)), 0.5)),
        stats.norm(0.5, 0.5),
    ),
    "exponential": (lambda x: x + pyro.sample("e", dist.Exponential(1.0)), stats.gamma(1)),
    "gamma": (lambda x: x + pyro.sample("e", dist.Gamma(3.0, 3.0)), stats.gamma(3, scale=1 / 3)),
    "curved": (lambda x: x + pyro.sample("e", dist.Normal(0.0, 0.5)).exp(), stats.lognorm(0.5)),
    "sliding": (lambda x: pyro.sample("x", dist.Uniform(x - 1, x + 2)), stats.uniform(-1, 3)),
}
MODES = ("none", "fixed", "redrawn", "chained", "flipped", "by a coin", "by x", "threshold", "old")
WEIGHTS = ("none", "factor", "observed", "scaled", "masked", "late", "in the sensor")
METHODS = {
    "smc": LocalSMC(20_000, resample_below=1),
    "joint smc": JointSMC(20_000, resample_below=1),
    "ukf": LocalUKF(),
    "joint ukf": JointUKF(),
    "rjukf": LocalRJUKF(),
    "enkf": LocalEnKF(5000),
    "joint enkf": JointEnKF(5000),
}


def coin(name, chance):
    return pyro.sample(name, dist.Bernoulli(chance))


@dataclass
class Program(Model):
    begin: str = "normal"
    move: str = "own site"
    mode: str = "none"
    weight: str = "none"

    def start(self, midway):
        fields = {"x": pyro.sample("x", STARTS[self.begin][0]())}
        if self.mode != "none":
            fields["mode"] = coin("mode", 0.3)
        if self.mode == "chained":
            fields["cause"] = coin("cause", 0.3)
        return State(**fields)

    def step(self, state, dt):
        new = self.switched(state)
        acting = state if self.mode == "old" else new
        x = MOVES[self.move][0](state.x + KICK * acting.get("mode", 0.0))
        law = dist.Normal(x, 2.0)
        if self.weight == "factor" or (self.weight == "late" and state.time > 10):
            pyro.factor("pull", law.log_prob(torch.tensor(PULL)))
        elif self.weight in ("observed", "scaled", "masked"):
            scale = torch.full(state.shape, 2.0) if self.weight == "scaled" else 1.0
            mask = x < 2 if self.weight == "masked" else True
            with poutine.scale(scale=scale), poutine.mask(mask=mask):
                pyro.sample("pull", law, obs=torch.tensor(PULL))
        return new.replace(x=x)

    def switched(self, state):
        match self.mode:
            case "redrawn" | "old":
                return state.replace(mode=coin("mode", 0.2 + 0.7 * state.mode))
            case "chained":
                cause = coin("cause", 0.6)
                return state.replace(cause=cause, mode=coin("mode", 0.1 + 0.8 * cause))
            case "by a coin":
                return state.replace(mode=coin("mode", 0.1 + 0.8 * coin("cause", 0.6)))
            case "by x":
                return state.replace(mode=coin("mode", (3 * state.x).sigmoid()))
            case "flipped":
                return state.replace(mode=1 - state.mode)
            case "threshold":
                return state.replace(mode=(state.x > 1).double())
        return state

    def chance_of_mode(self, old):
        chances = {"none": 0, "fixed": old, "flipped": 1 - old, "threshold": GRID > 1}
        chances |= dict.fromkeys(("redrawn", "old"), 0.2 + 0.7 * old)
        chances |= dict.fromkeys(("chained", "by a coin"), 0.58)
        return (chances | {"by x": stats.logistic.cdf(3 * GRID)})[self.mode]

    @property
    def is_normal(self):
        return self.begin == "normal" and MOVES[self.move][1].dist.name == "norm"


class Reads(Sensor):
    def __init__(self, pulls):
        self.pulls = pulls

    def distribution(self, state):
        return dist.Normal(state.x, NOISE)

    def observe(self, state, observation):
        super().observe(state, observation)
        if self.pulls:
            pyro.factor("pull", dist.Normal(state.x, 2.0).log_prob(torch.tensor(PULL)))


def enumerated(program):
    """The mean and deviation of x, and the chance of the mode, at the end."""
    pull = stats.norm(GRID, 2).pdf(PULL)
    powers = {"none": 0, "scaled": 2, "masked": GRID < 2}
    first = STARTS[program.begin][1].pdf(GRID) * stats.norm(GRID, NOISE).pdf(FIRST)
    first = first * pull ** (program.weight == "in the sensor")
    masses = np.outer([1, 0] if program.mode == "none" else [0.7, 0.3], first)
    edges = (np.arange(-len(GRID) + 1, len(GRID) + 1) - 0.5) * 0.025
    for _ in range(2):
        moved = np.zeros_like(masses)
        for old, new in itertools.product((0, 1), repeat=2):
            chance = program.chance_of_mode(old)
            kick = KICK * (old if program.mode == "old" else new)
            kernel = np.diff(MOVES[program.move][1].cdf(edges - kick))
            moved[new] += np.convolve(
                masses[old] * (chance if new else 1 - chance), kernel, "valid"
            )
        masses = moved * pull ** powers.get(program.weight, 1)
    if program.is_normal and program.mode in ("none", "fixed"):
        masses = masses * stats.norm(GRID, NOISE).pdf(LAST)
    masses /= masses.sum()
    mean = masses.sum(0) @ GRID
    return mean, np.sqrt(masses.sum(0) @ (GRID - mean) ** 2), masses[1].sum()


def filtered(program, method):
    tracker = Tracker(program, Reads(program.weight == "in the sensor"), method)
    tracker.update(Reading(20.0, ["a"], torch.tensor([FIRST])))
    tracker.update(Reading(21.0, [], torch.zeros(0)))
    read = program.is_normal and program.mode in ("none", "fixed")
    return tracker.update(Reading(22.0, ["a"] * read, torch.tensor([LAST] * read))).cloud


def assert_exact(program, cloud, draws):
    """Within four standard errors of that many independent draws."""
    mean, deviation, chance = enumerated(program)
    error = 4 / np.sqrt(draws)
    assert float(cloud.mean("x")) == pytest.approx(mean, abs=error * deviation)
    assert float(cloud.covariance("x").sqrt()) == pytest.approx(deviation, rel=1.5 * error)
    if program.mode != "none":
        assert float(cloud.mean("mode")) == pytest.approx(chance, abs=error / 2)


def programs():
    """Each ingredient alone, and then some mixtures."""
    choices = {"begin": [*STARTS], "move": [*MOVES], "mode": MODES, "weight": WEIGHTS}
    alone = [Program(**{key: name}) for key, names in choices.items() for name in names[1:]]
    source = random.Random(0)
    choices |= {"mode": MODES[:4] * 2 + MODES, "weight": WEIGHTS[:1] * 8 + WEIGHTS}
    mixed = [Program(*map(source.choice, choices.values())) for _ in range(12)]
    return [Program(), *alone, *mixed]


def must_run(program, name):
    """A method may not buy its way out by refusing everything."""
    plain = program.weight == "none"
    if name in ("ukf", "rjukf"):
        return plain and program.mode in MODES[name == "rjukf" : 4]
    return "smc" in name or (plain and program.mode == "none")


@pytest.mark.parametrize("program", programs(), ids=lambda p: ", ".join(vars(p).values()))
def test_each_method_is_exact_or_refuses_by_name(program):
    for name, method in METHODS.items():
        if name == "rjukf" and program.mode == "none":
            continue
        try:
            cloud = filtered(program, method)
        except ModelError as error:
            assert not must_run(program, name), f"{name}: {error}"
            assert any(f"'{site}'" in str(error) for site in ("pull", "mode", "cause"))
            assert "SMC" in str(error)
            continue
        # Few of SMC's particles land near the first reading if the start is wide.
        few = name == "rjukf" or (program.begin == "wide" and "smc" in name)
        assert_exact(program, cloud, 100 if few else 2000)


@pytest.mark.parametrize("weight", WEIGHTS[1:-1])
@pytest.mark.parametrize("method", ["smc", "joint smc"])
def test_a_forecast_is_weighted(method, weight):
    program = Program("uniform", weight=weight)
    tracker = Tracker(program, Reads(False), METHODS[method])
    tracker.update(Reading(20.0, ["a"], torch.tensor([FIRST])))
    assert_exact(program, tracker.forecast(2, 20_000), 4000)


@pytest.mark.parametrize(
    ("blinded", "program"),
    [("is_skewed", Program(move="exponential")), ("try_switching", Program(mode="chained"))],
)
def test_a_ukf_that_overlooks_an_ingredient_is_caught(blinded, program, monkeypatch):
    monkeypatch.setattr(ukf, blinded, lambda *_: False)
    ignore_probes(monkeypatch)
    with pytest.raises(AssertionError):
        assert_exact(program, filtered(program, LocalUKF()), 2000)
