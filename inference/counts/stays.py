"""How long agents stay, as a chain of phases: a Coxian law, fitted to simulated walks.

The numbers in the phases are a Markov state, which a stay of any other law would not give.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy  # which loads `optimize` on first use, since it is slow to import
from scipy import linalg

from inference.compiled import Array
from inference.counts.walks import WalkAverages

# The mean length of each phase, as a share of the mean stay. The last are for the few who linger.
LENGTHS = np.array([0.06, 0.06, 0.07, 0.08, 0.09, 0.1, 0.12, 0.15, 0.2, 0.6, 2.0, 5.0])
PHASES, AGES = len(LENGTHS), 2000


class Stays:
    """`walks` must have a first place that holds everyone. A `sample` of real stays replaces their
    lengths, but they still say where agents are."""

    def __init__(self, walks: WalkAverages, sample: Sequence[float] = ()) -> None:
        survival = walks.visits[..., 0].sum(0)
        self.mean = max(float(survival.sum() - survival[0] / 2), 0.5) * walks.time_step
        if len(sample):
            survival = (np.array(sample) > walks.time_step * np.arange(AGES)[:, None]).mean(1)
            self.mean = float(np.mean(sample))
        survival = np.pad(survival, (0, max(AGES, walks.visits.shape[1]) - len(survival)))
        rates = 1 / (self.mean * LENGTHS)
        # By age, the chance of being in each phase if nobody left before the end of the last.
        step = linalg.expm(walks.time_step * (np.diag(rates[:-1], -1) - np.diag(rates)))
        phases = np.zeros((len(survival), PHASES))
        phases[0, 0] = 1
        for age in range(1, len(phases)):
            phases[age] = step @ phases[age - 1]
        last = scipy.optimize.nnls(phases.cumsum(1), survival)[0] + 1e-6
        reached = last[::-1].cumsum()[::-1] / last.sum()
        rates *= (reached / rates).sum() / self.mean
        self.steady: Array = reached / rates
        """`[phases]`: the usual numbers, for one arrival in a unit of time."""
        onward = rates * np.append(reached[1:] / reached[:-1], 0)
        self._generator = np.diag(onward, -1) - np.diag(np.append(rates, 0))
        self._generator[-1, :-1] = rates - onward

        inside = np.einsum("ak,sap->skp", phases[: walks.visits.shape[1]], walks.visits)
        self.where: Array = inside / inside[..., :1].clip(min=1e-300)
        """`[sources, phases, places]`: the chance of being at each place."""
        self.over = lru_cache(maxsize=256)(self._over)

    def _over(self, span: float) -> tuple[Array, Array]:
        """Where agents are after `span`, over the phases and then having left: by their phase at
        its start, `[phases + 1, phases]`; and for those who came evenly during it."""
        with_arrivals = np.pad(self._generator * span, (0, 1))
        with_arrivals[0, -1] = 1
        moved = linalg.expm(with_arrivals).clip(0, 1)
        return moved[:-1, :PHASES], moved[:-1, -1]
