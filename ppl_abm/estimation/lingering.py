"""Learns from a run's estimates how much its crowd lingers, as a factor on the model's own rates.

A person's chance of lingering, over the one that the model predicted, is the evidence of their
readings. With it a filter of two states, lingering or not, is run for each factor on a grid.
"""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from inference import Array, Choice, Cloud, Estimate, State, Sticky, real
from ppl_abm.models.crowd import CrowdModel

FACTORS = np.geomspace(1 / 100, 10, 31)
PRIOR_SPREAD = 1.5  # of the factor's logarithm
FRAME, MEMORY = 0.75, 1800.0  # seconds: between looks, and in which evidence fades to 1/e
# So many others who are this slow, in metres a second, within so many metres, are a queue.
QUEUE, SLOW, NEAR = 3, 0.7, 2.0
SURE = 1e-6


class LearnedLingering:
    def __init__(self, model: CrowdModel) -> None:
        self._model, self._time, self._evidence = model, -np.inf, np.zeros(len(FACTORS))
        self._people: dict[str, Array] = {}
        """Each one's chance of lingering under each factor, and last in the run's own filter."""

    def learn(self, estimate: Estimate) -> None:
        seconds = estimate.time - self._time
        if seconds < FRAME or not estimate.ids or estimate.shared:
            return
        if (law := self._model.lingering_law(estimate.cloud)) is None:
            return
        now = (self._behaviours(estimate) @ law.lingers).numpy()[:, None].clip(SURE, 1 - SURE)
        first, starts, stops = (each.numpy()[:, None] for each in law[1:])
        factors, people = np.append(FACTORS, 1), self._people
        before = factors * first / (factors * first + 1 - first)
        if known := [slot for slot, person in enumerate(estimate.ids) if person in people]:
            total = factors * starts[known] + stops[known] + SURE
            then = np.array([people[estimate.ids[slot]] for slot in known])
            before[known] = then - (1 - stops[known] / total - then) * np.expm1(-total * seconds)
        before = before.clip(SURE, 1 - SURE)
        lingers = (
            before
            * (now / (1 - now) * (1 / before[:, -1:] - 1)) ** ~_queueing(estimate.cloud)[:, None]
        )
        either = lingers + 1 - before
        self._evidence = self._evidence * np.exp(-seconds / MEMORY) + np.log(either).sum(0)[:-1]
        after = np.c_[(lingers / either)[:, :-1], now]
        self._time, self._people = estimate.time, dict(zip(estimate.ids, after, strict=True))

    def applied(self, estimate: Estimate, draws: State) -> tuple[State, Tensor]:
        """The `draws` of the estimate, with each lingering as often as their factor implies, and
        those factors, `[draws]`."""
        logs = self._evidence - 0.5 * (np.log(FACTORS) / PRIOR_SPREAD) ** 2
        if not self._people:
            return draws, torch.ones(draws.shape[0]).double()
        drawn = Choice(real(logs).softmax(0)).sample((draws.shape[0],))
        if estimate.ids and (law := self._model.lingering_law(estimate.cloud)):
            believed = self._behaviours(estimate)
            now = believed @ law.lingers
            each = [
                self._people.get(i, np.full(len(logs) + 1, float(p)))
                for i, p in zip(estimate.ids, now, strict=True)
            ]
            wanted = real(np.array(each)).T[drawn].unsqueeze(-1)
            ratios = ((1 - wanted) / (1 - now[:, None])).lerp(wanted / now[:, None], law.lingers)
            # As few as possible change their behaviour.
            changes = 1 - ratios.gather(2, draws.behaviour.unsqueeze(-1))[..., 0]
            fresh = believed * (ratios - 1).clamp(min=SURE**3)
            redrawn = Sticky(draws.behaviour, changes.clamp(min=SURE), fresh / fresh.sum(-1, True))
            draws = draws.replace(behaviour=redrawn.sample())
        return draws, real(FACTORS)[drawn]

    def _behaviours(self, estimate: Estimate) -> Tensor:
        found = estimate.cloud.probabilities("behaviour", len(self._model.behaviours)) + SURE**2
        return found / found.sum(-1, True)

    def snapshot(self) -> Any:
        return self._time, self._evidence, self._people

    def restore(self, snapshot: Any) -> None:
        self._time, self._evidence, self._people = snapshot


def _queueing(cloud: Cloud) -> Array:
    """A filter takes many in a queue to linger, so what it believes of them is no evidence."""
    position = cloud.mean("position").nan_to_num().numpy()
    slow = ((cloud.mean("velocity").norm(dim=-1) < SLOW) & (cloud.presence > 0.5)).numpy()
    others: Array = KDTree(position[slow]).query_ball_point(position, NEAR, return_length=True)
    return np.asarray(others - slow >= QUEUE)
