"""Candidate nodes and trial runs for placing counters on roads. Groups are taken to be known."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from pyro import poutine
from scipy import sparse

from inference import Array, State, View, draw_agents, seeded
from ppl_abm.commands.place.road_trials import GROUPS_KNOWN, follow_roads
from ppl_abm.commands.simulate.records import scene_as_run
from ppl_abm.commands.simulate.roads import (
    PAPER_AGENTS,
    RoadStream,
    drawn_world,
    evacuate,
    simulate_roads,
)
from ppl_abm.errors import InputWarning
from ppl_abm.estimation.job import Job
from ppl_abm.models.evacuation.model import Evacuation
from ppl_abm.report.scores.occupancy import summed_errors
from ppl_abm.scene.schema import Scene, watched_at

WALKS, TIMES, MOST_NODES = 50_000, 8, 400
# A counter's past is summed between these ages, in steps, and forgotten from the last.
AGES = np.array([0, 1, 2, 4, 8, 16, 32])
SPANS = np.diff(AGES)


class RoadSite:
    def __init__(
        self, kind: type[Evacuation], scene: Scene | None, agents: int | None, seed: int
    ) -> None:
        self._model, self._seed = drawn_world(kind, scene, None, seed), seed
        self._agents = agents or self._model.parameters.agents or PAPER_AGENTS
        parameters = self._model.scene.parameters | {"agents": self._agents}
        self.scene = scene_as_run(self._model, parameters)
        self.places = [self._model.graph.names[n] for n in np.flatnonzero(self._model.inhabited)]

    def views(self) -> tuple[list[str], list[View]]:
        """Estimated from pairs of simulated evacuations that have the same groups."""
        model, pairs = self._model, max(1, WALKS // self._agents)
        with seeded(self._seed, RoadStream.PLACEMENT):
            first, _ = draw_agents(model, self._agents, pairs)
            known = {name: first[name] for name in GROUPS_KNOWN}
            second, _ = poutine.condition(draw_agents, known)(model, self._agents, pairs)
            states = evacuate(model, State.concatenate([first, second], dim=0))
            nodes = np.stack([state.node.numpy().astype(np.int32) for state in states])
        groups = (first.group.numpy() + self._agents * np.arange(pairs)[:, None]).ravel()
        names = model.graph.names
        visits = sum(np.bincount(step.ravel(), minlength=len(names)) for step in nodes)
        busiest = np.argsort(-(visits + model.inhabited), kind="stable")
        busiest = busiest[: min(MOST_NODES, len(self.places))]
        numbers = np.full(len(names), -1, np.int16)
        numbers[busiest] = np.arange(len(busiest))
        places = numbers[nodes].reshape(len(nodes), 2, -1)
        times = np.unique(((np.arange(TIMES) + 0.5) * len(nodes) / TIMES).astype(int))
        pasts = (places[time::-1][: AGES[-1]] for time in times)
        watched = [names[node] for node in busiest]
        model.scene = watched_at(model.scene, watched)
        sensor = model.count_sensor()
        moments = (self._moments(past, groups, len(busiest), pairs) for past in pasts)
        return watched, [View.through(sensor, watched, *each, SPANS) for each in moments]

    def errors(self, layouts: Mapping[str, Sequence[str]], seed: int) -> dict[str, float]:
        errors, kind = {}, type(self._model)
        for name, places in layouts.items():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "the road graph is in", InputWarning)  # said once
                tables, scene = simulate_roads(kind, watched_at(self.scene, places), seed=seed)
            rows, _ = follow_roads(
                tables, Job("counts", scene, kind, seed=seed), counted=bool(places)
            )
            errors[name] = float(summed_errors(rows).mean())
        return errors

    def _moments(self, past: Array, groups: Array, places: int, pairs: int) -> tuple[Array, Array]:
        """The covariance and mean of the numbers at places. `past`, `[ages, 2, walks]`, has each
        walker's place in both runs of a pair. Groups are independent, so their covariances add."""
        age, side, walk = np.nonzero(past >= 0)
        size, span = places * len(SPANS), np.searchsorted(AGES, age, "right") - 1
        column = past[age, side, walk].astype(np.int64) * len(SPANS) + span
        apart = sparse.csr_array((2.0 * side - 1, (groups[walk], column)), (len(groups), size))
        covariance = (apart.T @ apart).toarray() / (2 * pairs)
        return covariance, np.bincount(column, minlength=size).reshape(places, -1) / (2 * pairs)
