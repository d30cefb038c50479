"""Sequential Monte Carlo, with one weight for each agent or one for the whole crowd."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from pyro import poutine
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import READING, Observation
from inference.distributions import unit_uniform
from inference.errors import Approximation, ModelError
from inference.jitter import automatic_jitter, rescuing_jitter, run_jitter
from inference.method import Known, Leg, Problem, Update
from inference.numerics.indexing import put, take_slots
from inference.numerics.resampling import effective_size, stratum_masses, systematic
from inference.particles.blocks import block_numbers, block_weights
from inference.particles.moves import movable, resample_and_move, strata
from inference.particles.weight_health import weight_statistics
from inference.refusals import check_method, require_possible
from inference.settings import Configurable, setting
from inference.state import State
from inference.tracing.guide_programs import GuideProgram, step_guides
from inference.tracing.guides import Guide, Lookahead, first_sight_guide, reading_guide, run_guided
from inference.tracing.handlers import log_weights
from inference.tracing.program import run_sensor, run_start, run_step, split_time

# Stands in for log 0, so that a reading which no particle explains leaves the weights defined.
IMPOSSIBLE = -1e12
UNEXPLAINED = "impossible reading"  # the cause of the warning that then follows
# A stratum lighter than this is favoured no further in resampling.
RARE = 1e-3


@dataclass(frozen=True)
class Particles:
    state: State
    log_weights: Tensor
    """`[particles, agents]`, or `[particles, copies]` in the joint filter."""
    groups: Tensor | None = None
    """`[agents]`, if there are blocks: those with the same value are in one."""


@dataclass(frozen=True)
class SMC(Configurable):
    """The steps that `LocalSMC` and `JointSMC` share."""

    particles: int = setting(256, ge=1, offered={"le": 1_000_000})
    guide: Guide | GuideProgram = reading_guide
    resample_below: float = setting(0.5, ge=0, le=1)
    """Resample when the effective sample size falls below this share of the particles."""
    jitter: float | None = setting(None, offered={"ge": 0, "le": 1e6})
    """Noise per axis added to the measured field at every step. None adds a little just before
    each reading, if the model does not draw that field itself or the particles are too sparse."""
    move: bool = setting(True)
    """Whether to keep attributes diverse, by moving real ones and stratifying discrete ones."""

    local: ClassVar[bool]
    reads_parts: ClassVar[bool] = True

    def init(self, problem: Problem) -> Particles:
        check_method(problem, "SMC", self.local, self.jitter)
        state = problem.structure.empty.map(lambda v: v.expand(self.particles, *v.shape[1:]))
        groups = torch.zeros(0) if self.local and problem.model.together else None
        return Particles(state, self._uniform(0 if self.local else 1), groups)

    def admit(
        self,
        problem: Problem,
        belief: Particles,
        count: int,
        known: Known,
        sight: Observation | None,
    ) -> Particles:
        ahead = None if sight is None else Lookahead(problem.sensor, sight, imminent=True)
        shape = (self.particles, count)
        program = partial(run_start, problem.model, shape, midway=sight is not None)
        arrivals, ratios = run_guided(program, known, first_sight_guide, ahead)
        ratios = ratios.expand(shape)
        require_possible(problem, known, ratios)
        state = State.concatenate([belief.state, arrivals], dim=1)
        if self.local:
            weights = self._uniform(count) + self._columns(problem, ratios)
            if (groups := belief.groups) is not None:
                unknown = torch.full((count,), math.nan)
                groups = torch.cat([groups, known.get(problem.model.together or "", unknown)])
            return Particles(state, torch.cat([belief.log_weights, weights], dim=1), groups)
        return Particles(state, belief.log_weights + self._columns(problem, ratios))

    def select(self, belief: Particles, slots: Tensor) -> Particles:
        weights = take_slots(belief.log_weights, slots) if self.local else belief.log_weights
        groups = None if belief.groups is None else belief.groups[slots]
        return Particles(belief.state.select(slots), weights, groups)

    def predict(self, problem: Problem, belief: Particles, leg: Leg) -> Particles:
        state, weights = belief.state.at(leg.start), belief.log_weights
        steps, dt = split_time(leg.end - leg.start, problem.model.time_step)
        for remaining in reversed(range(steps)):
            if problem.model.is_over(state):
                break
            imminent = leg.reaches_reading and remaining == 0
            ahead = Lookahead(problem.sensor, leg.observation, imminent, state, dt)
            state, ratios = self._step(problem, state, dt, leg.known, ahead, steps > 1)
            if ratios.dim():
                weights = weights + self._columns(problem, ratios)
        return Particles(state.at(leg.end), weights, belief.groups)

    def update(
        self, problem: Problem, belief: Particles, observation: Observation
    ) -> Update[Particles]:
        state, unnormalised = belief.state, belief.log_weights
        unnormalised = unnormalised if self.local else unnormalised.expand(-1, problem.copies)
        if len(observation.seen):
            trace = poutine.trace(run_sensor).get_trace(problem.sensor, state, observation)
            unnormalised = unnormalised + self._columns(problem, log_weights(trace))
        if blocked := belief.groups is not None and len(belief.groups) > 0:
            blocks = block_numbers(belief.groups, problem.copies)
            unnormalised = block_weights(unnormalised, blocks)
        peak = unnormalised.amax(0)
        weights = (unnormalised - peak).exp_()
        totals = weights.sum(0)
        evidence = peak + totals.log()
        if evidence.isnan().any():
            raise ModelError(
                f"at time {state.time:g}, {type(problem.model).__name__} or "
                f"{type(problem.sensor).__name__} gave NaN as a state or a density"
            )
        weights /= totals
        weighted, cloud = Particles(state, unnormalised - evidence), Cloud(state, weights)
        if blocked:
            renewed, survivors = self._resample_blocks(problem, state, weights, blocks)
            evidence, cloud = (
                evidence / blocks.bincount()[blocks],
                Cloud(renewed.state, self._equal),
            )
        else:
            renewed, survivors = self._resample(problem, weighted, weights)
        statistics = {"log_evidence": float(evidence.sum())} | weight_statistics(weights, survivors)
        renewed = replace(renewed, groups=belief.groups)
        densities = evidence if self.local or problem.copies > 1 else None
        doubts = [_unexplained(problem, state.time)] if (peak < IMPOSSIBLE / 10).any() else []
        sizes = effective_size(weights)
        return Update(renewed, cloud, statistics, densities, sizes=sizes, approximations=doubts)

    def _step(
        self, problem: Problem, state: State, dt: float, known: Known, ahead: Lookahead, long: bool
    ) -> tuple[State, Tensor]:
        """One step of the model and its jitter, and the log importance ratios of their draws.

        `long` says that steps before this one were out of a guide's reach.
        """
        field = problem.sensor.measures
        scale: Tensor | float | None = self.jitter or None
        drawn_by_model = field in problem.structure.step_sites
        guide, jitter_guide = step_guides(self.guide, state, ahead, problem.structure.step_sites)
        moved, ratios = run_guided(partial(run_step, problem.model, state, dt), known, guide, ahead)
        if ratios.dim():
            ratios = torch.where(state.present, ratios.clamp(min=IMPOSSIBLE), 0.0)
        if self.jitter is None and field and ahead.imminent and (long or not drawn_by_model):
            floor = problem.structure.jumps or not problem.structure.diffuses
            blur = rescuing_jitter if drawn_by_model else partial(automatic_jitter, floor=floor)
            scale = blur(moved[field], problem.sensor.noise, ahead.observation.seen)
        if field is None or scale is None:
            return moved, ratios
        blurred, more = run_guided(
            partial(run_jitter, moved, field, scale), {}, jitter_guide, ahead
        )
        return blurred, ratios + torch.where(moved.present, more, 0.0) if more.dim() else ratios

    def _resample(
        self, problem: Problem, belief: Particles, weights: Tensor
    ) -> tuple[Particles, Tensor]:
        """Renew the columns that need it, and give each column's share of surviving particles."""
        survivors = weights.new_ones(weights.shape[1])
        if belief.state.shape[1] == 0:
            return belief, survivors
        latents = movable(problem.structure, problem.sensor.measures) if self.move else {}
        chances = weights
        if self.move and self.local:
            # Rare values of a discrete latent get more particles than their weight would
            # earn, and lighter ones in return, so that they are there when evidence turns.
            kinds = strata(belief.state, latents)
            chances = weights / stratum_masses(weights, kinds).clamp(min=RARE).sqrt()
        threshold = self.resample_below * self.particles
        due = (effective_size(chances) < threshold).nonzero().squeeze(-1)
        if not len(due):
            return belief, survivors
        agents = due if self.local else torch.arange(belief.state.shape[1])
        weights, chances = take_slots(weights, due), take_slots(chances, due)
        chances = chances / chances.sum(0)
        ancestors = systematic(chances, unit_uniform(due.shape), self.particles).contiguous()
        survivors[due] = (ancestors == torch.arange(self.particles)[:, None]).double().mean(0)
        if self.local or (self.move and problem.copies == 1):
            guided, old = problem.sensor.measures is not None, belief.state.select(agents)
            chosen = resample_and_move(old, weights, ancestors, latents, guided, problem.structure)
            state = belief.state.replace(
                **{name: put(value, agents, chosen[name]) for name, value in belief.state.items()}
            )
        else:  # whole crowds are copied, which is far quicker
            crowds = torch.arange(belief.log_weights.numel()).view_as(belief.log_weights)
            rows = put(crowds, due, crowds[ancestors, due]).flatten()
            state = belief.state.map(
                lambda v: v.reshape(len(rows), -1).index_select(0, rows).view(v.shape)
            )
        corrected = (weights / chances).gather(0, ancestors).log() - math.log(self.particles)
        return Particles(state, put(belief.log_weights, due, corrected)), survivors

    def _resample_blocks(
        self, problem: Problem, state: State, weights: Tensor, blocks: Tensor
    ) -> tuple[Particles, Tensor]:
        """Every block is resampled at every reading, so that one who leaves it takes no weight."""
        ancestors = systematic(weights, unit_uniform(blocks.shape)[blocks], self.particles)
        latents = movable(problem.structure, problem.sensor.measures) if self.move else {}
        # A move loosens a block's dependence, so it is made only for a real attribute's sake.
        if all(site.discrete or n in problem.structure.step_sites for n, site in latents.items()):
            latents = {}
        guided = problem.sensor.measures is not None
        state = resample_and_move(
            state, weights, ancestors.contiguous(), latents, guided, problem.structure
        )
        survivors = (ancestors == torch.arange(self.particles)[:, None]).double().mean(0)
        return Particles(state, self._uniform(len(blocks))), survivors

    @property
    def _equal(self) -> Tensor:
        return self._uniform(1).exp()

    def _columns(self, problem: Problem, log_ratios: Tensor) -> Tensor:
        bounded = log_ratios.clamp(min=IMPOSSIBLE)
        if self.local or not bounded.dim():
            return bounded
        return bounded.reshape(len(bounded), problem.copies, -1).sum(-1)

    def _uniform(self, columns: int) -> Tensor:
        return torch.full((self.particles, columns), -math.log(self.particles), dtype=torch.float64)


def _unexplained(problem: Problem, time: float) -> Approximation:
    said = (
        f"at time {time:.10g}, no particle could have given the reading, so it was not "
        f"used. Check it against {type(problem.sensor).__name__}, or use more particles"
    )
    return Approximation(UNEXPLAINED, READING, time, said)


class LocalSMC(SMC):
    """A particle filter that weights and resamples each agent on its own evidence.

    It has `particles` for each agent, drawn from `guide`. To treat agents apart adds no error if
    they do not interact. Those whom the model keeps `together` are treated as one.
    """

    local = True


class JointSMC(SMC):
    """One weight for the whole crowd, as in Malleson 2020. Needs exponentially many particles.

    It takes the arguments of `LocalSMC`.
    """

    local = False
