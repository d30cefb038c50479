"""The likelihood of arrivals and stays, from counts of agents who come and go unnamed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference.calibration.likelihood import Evaluated, Likelihood
from inference.compiled import Array
from inference.contract import Model, Reading
from inference.counts.spectra import DoorSpectra, ZoneSpectra, stay_law
from inference.counts.walks import WalkAverages
from inference.distributions import real
from inference.errors import Approximation
from inference.shared import Values
from inference.state import State
from inference.tracing.inspection import structure_of

UNEVEN, PARTS = 1.6, 4  # a misfit: the residual power in a part of the spectrum, over the rest's


class Passing(Model):
    """Only the priors are used. Times are in seconds."""

    arrival_rate = PyroSample(dist.LogNormal(real(math.log(0.2)), real(2.5)))
    stay = PyroSample(dist.LogNormal(real(math.log(120)), real(2.0)))

    def start(self, midway: bool) -> State:
        return State(age=pyro.sample("age", dist.Exponential(1 / self.stay)))

    def step(self, state: State, dt: float) -> State:
        return state


class ThroughZones(Passing):
    bursts = PyroSample(dist.LogNormal(real(math.log(0.3)), real(1.2)))
    burst_time = PyroSample(dist.LogNormal(real(math.log(60)), real(1.2)))


class CountLikelihood(Likelihood):
    """A `Likelihood` of the `arrival_rate` and the mean `stay`, which needs no filter.

    At doors the shape of the stays is integrated out. In zones it is that of the `walks`, and
    it also learns the bursts of the arrivals. It has no replicates.

    Args:
        counts: `[channels, times]`: those who came in and went out in each `gap` or, with `walks`,
            those who were in each of its places but the first, which holds everyone.
        gap: The seconds between two counts.
        detection: The chance that an agent is counted.
        walks: From `simulate_walks`.
        readings: What the counts were made from.
    """

    replicable = False

    def __init__(
        self,
        counts: Array,
        gap: float,
        detection: float,
        walks: WalkAverages | None = None,
        readings: Sequence[Reading] = (),
    ) -> None:
        self._walks, self.readings = walks, list(readings)
        self.model = ThroughZones() if walks else Passing()
        self.method = self._spectra = (  # type: ignore[assignment]
            ZoneSpectra(counts, gap, detection, walks)
            if walks
            else DoorSpectra(counts, gap, detection)
        )
        self._structure = structure_of(self.model)
        self.names, self.noise = list(self._structure.shared), None
        self._crowd, self._calls, self._warned = 1, 0, {}

    @property
    def bank_size(self) -> int:
        """How many values are run at once."""
        return 256

    def of_bank(self, values: Values) -> Evaluated:
        """The log likelihoods of `values`, `[count, 1]` by name."""
        rows = zip(*(values[name].flatten().tolist() for name in self.names), strict=True)
        with np.errstate(all="ignore"):
            found = real([self._spectra(dict(zip(self.names, row, strict=True))) for row in rows])
        return Evaluated(found.nan_to_num(-math.inf, -math.inf), torch.zeros(len(found)).bool(), "")

    def audit(self, values: Values) -> list[Approximation]:
        """Whether what these `values` leave unexplained is as even as it should be."""
        _, power, weights = self._spectra.residuals(
            {name: float(each) for name, each in values.items()}
        )
        parts = np.log(weights.cumsum() / weights.sum()) / math.log(3) + PARTS
        parts = parts.clip(0, PARTS - 1).astype(int)
        sizes = np.bincount(parts, weights, PARTS).clip(min=1e-9)
        means = np.bincount(parts, weights * power, PARTS) / sizes / np.average(power, 0, weights)
        if (means < UNEVEN + 4 / np.sqrt(sizes)).all():
            return []
        said = (
            "the counts do not rise and fall as any one law of stays would have them, so the "
            "intervals are too narrow; stays may change with the time of day, or a counter be wrong"
        )
        return [Approximation("misfit", "stay", None, said)]

    def stays(self, values: Values, count: int = 50) -> list[float]:
        """An even sample of the stays, in seconds, under one value of each parameter."""
        given = {name: float(each) for name, each in values.items()}
        if self._walks:
            staying = self._walks.visits[..., 0].sum(0)
            ages = np.arange(len(staying)) + 0.5
        elif isinstance(self._spectra, DoorSpectra):
            staying = stay_law(
                self._spectra.shaped(given), ages := given["stay"] * np.geomspace(1e-3, 100, 500)
            )[0]
        sample = np.interp((np.arange(count) + 0.5) / count, 1 - staying, ages)
        return [float(f"{each:.4g}") for each in sample * given["stay"] / sample.mean()]
