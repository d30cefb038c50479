"""The unscented Kalman filter (Clay 2020), with Q from the program and R from the sensor."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from inference.contract import Observation
from inference.errors import ImpossibleError, ModelError
from inference.kalman.arrivals import arriving_mixture
from inference.kalman.cap import Cap
from inference.kalman.correction import corrected
from inference.kalman.layout import Combinations
from inference.kalman.mixture import Mixture
from inference.kalman.probing import is_skewed, sharing_sites
from inference.kalman.sigma import SigmaPoints, as_block_matrices
from inference.kalman.suitability import checked_layout, exact, kalman_jitter
from inference.kalman.switching import switch, try_switching
from inference.kalman.unscented import GONE, audited_step
from inference.method import Known, Leg, Problem, Update
from inference.runtime import seeded
from inference.settings import Configurable, setting
from inference.tracing.program import split_time

USUAL_JITTER = 0.04  # of the sensor's noise
ARRIVALS_AT_ONCE = 128  # each takes thousands of points, so a whole crowd would fill the memory
CHANCES_AT_ONCE = 2**19  # at each point, every combination has a chance for each option of a site


@dataclass(frozen=True)
class UKF(Configurable):
    """The steps that `LocalUKF` and `JointUKF` share."""

    sigma: SigmaPoints = field(default_factory=SigmaPoints)
    jitter: float | None = setting(None, offered={"ge": 0, "le": 1e6})
    """Noise per axis added to the measured field at every step. None adds a little, and only to a
    model that moves by discrete choices alone."""
    hypotheses: int = setting(24, ge=1)
    """How many combinations of the sites that switch are kept for an agent, for each value of its
    fixed attributes. Those never lose a value."""
    sharing: bool = setting(True)
    """Whether hypotheses that a step treats much alike may share one linearisation of it."""
    resampled: float = setting(0.02, ge=0, le=1)
    """While more than this share of the weight would be resampled, up to 12 times as many
    `hypotheses` are kept. At 1 their number is a hard limit."""

    local: ClassVar[bool]
    assumes_normal: ClassVar[bool] = True
    reads_parts: ClassVar[bool] = True

    @property
    def _cap(self) -> Cap:
        return Cap(self.hypotheses, self.resampled)

    def init(self, problem: Problem) -> Mixture:
        layout = checked_layout(problem, "UKF", self.local, self.jitter)
        combinations, empty = Combinations.of(layout), problem.structure.empty
        if not self.local:
            unknowable = problem.structure.step_sites.keys() - set(problem.model.attributes)
            for name in exact(problem, unknowable & layout.lasting.keys()):
                raise _open_choice(name)
        with seeded(0):
            skewed = is_skewed(problem, layout)
            chained = self.local and try_switching(problem, layout, combinations)
            shares = self.local and self.sharing and not skewed
            sharing = sharing_sites(problem, layout, combinations) if shares else ()
        covariance = torch.zeros((1, 0, layout.size, layout.size), dtype=torch.float64)
        nobody = torch.zeros(0, dtype=torch.float64)
        return Mixture(
            layout,
            combinations,
            not self.local,
            layout.others(empty),
            layout.pack(empty),
            as_block_matrices(covariance, not self.local),
            weights=nobody.unsqueeze(0),
            presence=nobody,
            absorbed=nobody.bool(),
            log_evidence=nobody,
            skewed=skewed,
            chained=chained,
            sharing=sharing,
        )

    def admit(
        self, problem: Problem, belief: Mixture, count: int, known: Known, sight: Observation | None
    ) -> Mixture:
        widest = max((len(options) for options in belief.combinations.options.values()), default=1)
        fitting = CHANCES_AT_ONCE // (belief.combinations.count * widest)
        at_once = max(min(fitting, ARRIVALS_AT_ONCE), problem.copies, 1)
        at_once = count if problem.structure.size else at_once
        share = count / max(count + len(belief.presence), 1)
        for first in range(0, count, at_once):
            slots = torch.arange(first, min(first + at_once, count))
            given = {site: values[slots] for site, values in known.items()}
            seen = sight and sight.select(slots)
            try:
                every = arriving_mixture(
                    problem, belief.layout, belief.combinations, len(slots), given, seen
                )
            except ImpossibleError as error:
                raise ImpossibleError(str(error), first + error.slot) from None
            if not self.local:
                _refuse_open_choices(every)
            belief = self._cap.joined(problem, belief, every, share)
        return belief

    def select(self, belief: Mixture, slots: Tensor) -> Mixture:
        return belief.select(slots)

    def predict(self, problem: Problem, belief: Mixture, leg: Leg) -> Mixture:
        steps, dt = split_time(leg.end - leg.start, problem.model.time_step)
        jitter = kalman_jitter(problem.sensor, belief.layout, self.jitter, USUAL_JITTER)
        belief = belief.at_time(leg.start)
        for _ in range(steps):
            belief = replace(belief, samples=None)
            if not (belief.presence >= GONE).any():
                break
            if self.local:
                belief = switch(problem, belief, dt, leg.known, self._cap)
            belief = audited_step(problem, belief, self.sigma, dt, jitter)
        return (belief if leg.reaches_reading else replace(belief, samples=None)).at_time(leg.end)

    def update(
        self, problem: Problem, belief: Mixture, observation: Observation
    ) -> Update[Mixture]:
        predicted = belief.cloud() if self.local else None
        belief, statistics = self.correct(problem, belief, observation)
        return Update(belief, belief.cloud(), statistics, belief.log_densities, predicted=predicted)

    def correct(
        self, problem: Problem, belief: Mixture, observation: Observation
    ) -> tuple[Mixture, dict[str, float]]:
        """As `update`, but it returns only the belief and its statistics, with no cloud."""
        belief, statistics = corrected(problem, belief, self.sigma, observation)
        statistics["resampled"] = belief.resampled
        in_order = not self.local or belief.layout.redrawn  # the next mix will sort them
        return belief if in_order else belief.in_order(), statistics


class LocalUKF(UKF):
    """An unscented Kalman filter with a covariance for each agent, and a mixture over its discrete
    values.

    `sigma` holds the settings of its sigma points.
    """

    local = True


class JointUKF(UKF):
    """One covariance for the whole crowd, as in the papers. Discrete values must be known.

    It takes the arguments of `LocalUKF`.
    """

    local = False


def _refuse_open_choices(arrivals: Mixture) -> None:
    possible = (arrivals.weights > 0).unsqueeze(1)
    for name, values in arrivals.combinations.values.items():
        options = arrivals.combinations.options[name]
        taken = ((values.unsqueeze(-1) == options).unsqueeze(-1) & possible).any(0)
        if (taken.sum(0) > 1).any():
            raise _open_choice(name)


def _open_choice(name: str) -> ModelError:
    return ModelError(
        f"the joint UKF cannot hold the discrete site '{name}', which is not known; "
        "use the local UKF, or SMC"
    )
