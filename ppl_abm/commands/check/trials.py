"""Filters and calibrates crowds whose truth is known, and says what held and what did not."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import inference
from inference import (
    ApproximationWarning,
    Cloud,
    Likelihood,
    Method,
    Model,
    Sensor,
    Simulated,
    State,
    Tracker,
    carried,
    holding,
    seeded,
    structure_of,
)
from ppl_abm.errors import InputError
from ppl_abm.models.crowd import CrowdModel

CROWDS, READINGS, JUDGE_EVERY, DRAWS = 3, 20, 3, 200
CALIBRATED_PEOPLE, CALIBRATED_READINGS, CHAINS, POSTERIOR_DRAWS = 10, 12, 2, 60
# A share fails if it is short of what was stated by this much, and by this many standard errors.
SLACK, STANDARD_ERRORS = 0.03, 3.0
FARTHEST = 3.5  # posterior standard deviations from the truth


class Finding(NamedTuple):
    """One thing that was checked, in words."""

    passed: bool
    text: str


@dataclass(frozen=True)
class Subject:
    model: Model
    sensor: Sensor
    method: Method[Any]
    agents: int
    known: Mapping[str, Mapping[str, float]]
    seed: int
    start: float = 0.0
    default: bool = False
    """Whether nobody chose the method."""

    @property
    def closed(self) -> int | None:
        """The number of agents, if the readings do not tell it."""
        return None if self.sensor.channels is None else self.agents

    def crowd(self, number: int, readings: int) -> tuple[Simulated, dict[str, dict[str, float]]]:
        """A simulated crowd, and what is known of it: the given values, and who is together."""
        model, seed, every, entries = self.model, self.seed * (CROWDS + 1) + number, 1, None
        if isinstance(model, CrowdModel):
            with seeded(seed), holding({k: v[0, 0] for k, v in structure_of(model).shared.items()}):
                every, entries = model.reading_interval, model.entry_steps(self.agents)
        steps = every * (readings - 1)
        crowd = inference.simulate(
            model,
            self.sensor,
            self.agents,
            steps,
            every=every,
            entry_steps=entries,
            seed=seed,
            start=self.start,
            known={a: r for a, r in self.known.items() if a in map(str, range(self.agents))},
        )
        known = {agent: dict(row) for agent, row in self.known.items()}
        if (name := model.together) and name in crowd.truth[0]:
            for slot, group in enumerate(crowd.truth[0][name][0].tolist()):
                known.setdefault(str(slot), {})[name] = group
        elif name and not known:
            raise InputError(
                f"the state does not keep '{name}'; give it with --known, for ids from 0"
            )
        return crowd, known


def of_filtering(subject: Subject) -> Iterator[Finding]:
    """With the shared parameters at their true values."""
    doubts: dict[tuple[str, str], str] = {}
    scores: dict[str, dict[tuple[int, str], list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    structure = structure_of(subject.model)
    options = {n: int(s.high) + 1 for n, s in structure.latents.items() if s.options}
    truths = (n for n in structure.uncertain if structure.empty[n].dtype == torch.bool)
    options |= {n: 2 for n in truths if n != "present" and structure.empty[n].dim() == 2}
    for number in range(CROWDS):
        (truth, readings), known = subject.crowd(number, READINGS)
        with holding(carried(truth[0])):
            tracker = Tracker(
                subject.model,
                subject.sensor,
                subject.method,
                known=known,
                seed=number,
                agents=subject.closed,
            )
        for count, (true, reading) in enumerate(zip(truth, readings, strict=True), start=1):
            with holding(carried(truth[0]) | carried(true)), _quietly(), seeded(number, count):
                estimate = tracker.update(reading)
                if count % JUDGE_EVERY or not estimate.ids:
                    continue
                true = true.select(torch.tensor([*map(int, estimate.ids)]))
                for name, pairs in _stated_and_true(estimate.cloud, true, options):
                    for slot in true.present[0].nonzero().flatten().tolist():
                        scores[name][number, estimate.ids[slot]].append(pairs[slot])
        doubts |= {(each.cause, each.site): each.message for each in tracker.approximations}
    for message in doubts.values():
        yield Finding(False, f"An approximation fails: {message}.")
    if not doubts:
        yield Finding(True, "The filter's audits found no approximation that fails.")
    if not scores:
        yield Finding(False, "Nobody stayed long enough to be judged; try more --agents.")
    for name, by_agent in scores.items():
        yield _calibrated(name, name in options, [torch.stack(each) for each in by_agent.values()])


def _stated_and_true(
    cloud: Cloud, true: State, options: Mapping[str, int]
) -> Iterator[tuple[str, Tensor]]:
    """For each field, `[agents, 2]`: a chance that the belief states, and whether it came true."""
    draws = cloud.draw(DRAWS)
    for name, values in draws.items():
        if name in options and values.min() >= 0:
            chance, likeliest = cloud.probabilities(name, options[name]).max(-1)
            yield name, torch.stack([chance, (likeliest == true[name][0]).double()], -1)
        elif values.is_floating_point():
            low, high = values.quantile(torch.tensor([0.05, 0.95]), dim=0)
            inside = (low - 1e-9 <= true[name][0]) & (true[name][0] <= high + 1e-9)
            held = inside.double().reshape(len(inside), -1).mean(-1)
            yield name, torch.stack([torch.full_like(held, 0.9), held], -1)


def _calibrated(name: str, discrete: bool, by_agent: list[Tensor]) -> Finding:
    """Agents are nearly independent, and an agent's readings are not."""
    stated, true = torch.stack([pairs.mean(0) for pairs in by_agent]).T
    error = float((stated - true).std().nan_to_num(1)) / len(by_agent) ** 0.5
    passed = float((stated - true).mean()) <= SLACK + STANDARD_ERRORS * error
    claim = f"The likeliest '{name}' has a stated chance of {stated.mean():.0%}, and is true"
    claim = claim if discrete else f"The 90% intervals of '{name}' hold the truth"
    advice = "" if passed else " That is too sure: try another --method, or more particles."
    return Finding(passed, f"{claim} {true.mean():.0%} ± {error:.0%} of the time.{advice}")


def of_calibration(subject: Subject) -> Iterator[Finding]:
    """On one crowd, whose parameters are drawn from their priors."""
    if isinstance(subject.model, CrowdModel):  # people are costly, and a few tell enough
        subject = replace(subject, agents=min(subject.agents, CALIBRATED_PEOPLE))
    if not structure_of(subject.model).shared:
        return
    (truth, readings), known = subject.crowd(CROWDS, CALIBRATED_READINGS)
    method = (
        None if subject.default and not isinstance(subject.model, CrowdModel) else subject.method
    )
    likelihood = Likelihood(
        subject.model, subject.sensor, readings, method, known=known, agents=subject.closed
    )
    if not likelihood.names:
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApproximationWarning)
        tree = inference.calibrate(
            likelihood, chains=CHAINS, draws=POSTERIOR_DRAWS, seed=subject.seed, predictive=False
        )
    for warning in caught:
        if issubclass(warning.category, ApproximationWarning):
            yield Finding(False, f"Calibration warns: {warning.message}.")
    for name in likelihood.names:
        draws, true = np.asarray(tree["posterior"][name]), carried(truth[0])[name][0, 0].numpy()
        mean, spread = draws.mean((0, 1)), draws.std((0, 1))
        passed = bool((np.abs(mean - true) <= FARTHEST * spread).all())
        shown = [np.array2string(np.asarray(x, float), precision=3) for x in (mean, spread, true)]
        verb = "finds" if passed else "misses"
        yield Finding(
            passed, "Calibration {} '{}': {} ± {} for a true {}.".format(verb, name, *shown)
        )


def _quietly() -> Any:
    return warnings.catch_warnings(action="ignore", category=ApproximationWarning)
