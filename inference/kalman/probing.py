"""Probes a model's step with small pushes, to find which shortcuts the UKF may take."""

from collections.abc import Mapping

import torch
from torch import Tensor

from inference.contract import LEAVES
from inference.kalman.arrivals import by_site, count_axes
from inference.kalman.layout import Combinations, VectorLayout
from inference.kalman.placing import Place
from inference.kalman.sharing import FEWEST_HYPOTHESES
from inference.kalman.suitability import exact
from inference.method import Problem
from inference.state import State
from inference.tracing.program import run_step

NUDGE, LONE = 1e-3, 7  # the second is how many of a trial's agents are tried alone
# A site may change a step's noise by this share, for all but this share of a trial's agents.
NOISE_CHANGE, FEW = 0.02, 0.02
# Likewise for how much each component keeps of itself, which also varies with the place.
DAMPING_CHANGE, SOME = 0.15, 0.2


def probe(
    problem: Problem, layout: VectorLayout, state: State, normals: Mapping[str, Tensor]
) -> Tensor:
    """The vectors `[particles, agents, size]` after one step in which nothing is left to chance.

    Each noise site takes the value of its standard `normals`. Agents stay, and keep their discrete
    values.
    """
    held = {name: state[name] for name in layout.lasting} | {LEAVES: torch.tensor(0)}
    with Place(normals, held):
        return layout.pack(run_step(problem.model, state, problem.model.time_step))


def _shifted(layout: VectorLayout, state: State, offsets: Tensor | float) -> State:
    return state.replace(**layout.unpack(layout.pack(state) + offsets))


def is_skewed(problem: Problem, layout: VectorLayout) -> bool:
    """Whether a step's noise is not normal, or has a discrete part and is not simply added for most
    agents of a trial. Noise that is all normal is watched by the probes of each step."""
    if any(not (site.normal or site.options) for site in layout.noise.values()):
        return True
    if not any(site.discrete for site in layout.noise.values()):
        return False
    # A discrete site shows its effect only at an extreme value.
    scales = {name: torch.tensor(100.0 if s.discrete else 1.0) for name, s in layout.noise.items()}

    def slope(start: State, push: float) -> Tensor:
        pushed, still = (
            probe(problem, layout, start, {name: size * scale for name, scale in scales.items()})
            for size in (push, 0.0)
        )
        return (pushed - still) / push

    state = problem.structure.trial
    added = torch.isclose(slope(state, 0.1), slope(_shifted(layout, state, 0.01), -0.05)).all(-1)
    return bool(added.double().mean() < 0.5)


def sharing_sites(
    problem: Problem, layout: VectorLayout, combinations: Combinations
) -> tuple[str, ...]:
    """The discrete sites whose hypotheses may share one linearisation of the step.

    The model must list such a site as `approximated`. In a trial on lone agents, its value must
    change neither the noise of a step nor its damping.
    """
    candidates = [name for name in layout.lasting if not exact(problem, [name])]
    drawn = any(site.discrete for site in layout.noise.values())
    if drawn or not candidates or combinations.count < FEWEST_HYPOTHESES:
        return ()
    if problem.structure.size:  # it cannot run on lone agents
        return ()
    trial = problem.structure.trial.map(lambda v: v[:, :LONE].flatten(0, 1).unsqueeze(1))
    usual_noise, usual_damping = _response(problem, layout, trial)
    found = []
    for name in candidates:
        options = combinations.options[name].to(trial[name].dtype)
        turns = torch.arange(trial.shape[0]).unsqueeze(1) % len(options)  # so that all are tried
        other = options[turns].where(options[turns] != trial[name], options.roll(1)[turns])
        noise, damping = _response(problem, layout, trial.replace(**{name: other}))
        noisier = ((noise - usual_noise).abs() > NOISE_CHANGE * usual_noise + 1e-9).any(-1)
        damped = ((damping - usual_damping).abs() > DAMPING_CHANGE).any(-1)
        if noisier.double().mean() < FEW and damped.double().mean() < SOME:
            found.append(name)
    return tuple(found)


def _response(problem: Problem, layout: VectorLayout, state: State) -> tuple[Tensor, Tensor]:
    """The noise and the damping of a step, for each component of some lone agents.

    Noise is the standard deviation that the step adds. Damping is the share of a small change to
    the component that is left after the step.
    """
    size, axes, agents = layout.size, count_axes(layout.noise), state.shape[0]
    nudges = NUDGE * torch.eye(1 + size + axes)[:, 1:].repeat_interleave(agents, 0)
    points = _shifted(
        layout, State.concatenate([state] * (1 + size + axes), dim=0), nudges[:, None, :size]
    )
    ends = probe(problem, layout, points, by_site(nudges[:, size:], layout.noise))
    slopes = (ends[agents:].view(-1, agents, 1, size) - ends[:agents]) / NUDGE
    return slopes[size:].norm(dim=0), slopes[:size].diagonal(0, 0, -1)
