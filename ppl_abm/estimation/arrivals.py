"""Learns the rate at which people arrive by each entrance, from the new ids of a run."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from inference import Array, Estimate
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.space.gates import nearest_gate

# These were tuned on a railway concourse. Times are in seconds.
MEMORIES = np.array([10.0, 1000.0])  # of a burst, and of the usual rate
STEADINESS = 5.0  # with the horizon, the time of watching that the usual rate is worth
SURGES = 0.15  # that time for all entrances together, as a share of the time for each
RATE_WORTH, SHARES_WORTH = 1.0, 100.0  # the arrivals that the scene's figures are worth
SETTLING_STEPS = 3  # until then, whoever is new was there before the first reading
SIGHTINGS = 256


@dataclass(frozen=True)
class ArrivalRates:
    """Counts of arrivals, each fading over one of `MEMORIES`. With no gates there is one source."""

    counts: Array
    """The faded number of arrivals, `[memories, sources]`."""
    watched: Array = field(default_factory=lambda: np.zeros(len(MEMORIES)))
    """The faded seconds over which they were counted, `[memories]`."""
    sightings: Array = field(default_factory=lambda: np.zeros((0, 2)))
    """Where the latest people were first seen."""
    ids: tuple[str, ...] = ()
    first: float | None = None
    time: float = 0.0
    inferred: Array | None = None
    """The rates that a run on several sources has learned, where arrivals may go unseen."""

    @staticmethod
    def at_first(model: CrowdModel) -> ArrivalRates:
        return ArrivalRates(np.zeros((len(MEMORIES), max(len(model.entrances), 1))))

    def after(self, model: CrowdModel, estimate: Estimate) -> ArrivalRates:
        """The rates after an estimate. Each new id counts as an arrival at its nearest entrance."""
        if estimate.fused and model.scene.gates:
            self = replace(self, inferred=estimate.fused.arrival_rates)
        before = {"", *self.ids}  # a doubtful track has no id yet
        new = [slot for slot, person in enumerate(estimate.ids) if person not in before]
        points = estimate.cloud.mean("position")[new].numpy() if new else self.sightings[:0]
        first = estimate.time if self.first is None else self.first
        sightings = np.concatenate([self.sightings, points])[-SIGHTINGS:]
        met = replace(
            self, sightings=sightings, ids=tuple(estimate.ids), first=first, time=estimate.time
        )
        if estimate.time - first < SETTLING_STEPS * model.time_step:
            return met
        gap = estimate.time - self.time
        kept, span = np.exp(-gap / MEMORIES), -MEMORIES * np.expm1(-gap / MEMORIES)
        came = np.bincount(source_of(model, points), minlength=self.counts.shape[1])
        counts = kept[:, None] * self.counts + np.outer(span / gap, came)
        return replace(met, counts=counts, watched=kept * self.watched + span)

    def over(self, model: CrowdModel, horizon: float) -> tuple[Array, float]:
        """The mean arrivals a second at each source over the next `horizon`, and the seconds of
        data behind them. The belief in a rate is a gamma, whose shape is their product."""
        (burst, usual), (lately, long) = self.counts, self.watched
        if self.inferred is not None:
            return self.inferred, float(min(STEADINESS + horizon, long) + lately or 1.0)
        if rate := scene_rate(model):
            long += RATE_WORTH / rate
        total = (usual.sum() + RATE_WORTH * bool(rate)) / (long or 1.0)
        shares = (usual + SHARES_WORTH * scene_shares(model)) / (usual.sum() + SHARES_WORTH)
        steady = min(STEADINESS + horizon, long) or 1.0
        total = (burst.sum() + SURGES * steady * total) / (lately + SURGES * steady)
        return (burst + steady * total * shares) / (lately + steady), float(lately + steady)


def scene_rate(model: CrowdModel) -> float:
    """The arrivals a second that the scene states, or zero."""
    return float(getattr(model.parameters, "arrival_rate", 0.0))


def scene_shares(model: CrowdModel) -> Array:
    return model.entrances.share.numpy() if len(model.entrances) else np.ones(1)


def source_of(model: CrowdModel, points: Array) -> Array:
    gates = model.scene.entrances
    return nearest_gate(points, gates) if gates and len(points) else np.zeros(len(points), int)
