"""How often people choose their exit again, and how much their heading decides the choice.

Exit and behaviour form a hidden Markov chain, of which the steps and the last exit are seen. Its
chances are the model's own, for someone who walks alone. A wide door is fitted as several gates,
and people drift between those without choosing again, so a walk's end shows only its door.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from inference import Array, State, Sticky, declared, holding, real
from ppl_abm.models.concourse.fit.forcing import chances, first_laws, state_at, stride, switches
from ppl_abm.models.concourse.fit.likelihood import UNLIKELY, Crowds
from ppl_abm.models.concourse.fit.motion import Fold, figure
from ppl_abm.models.concourse.model import Concourse
from ppl_abm.space.gates import Gates

# Tried on the usual rates and the usual bias, each with a log-normal prior of sd 1.
RATE_FACTORS, BIAS_FACTORS = (0.03, 0.1, 0.3, 0.6, 1.0, 2.0), (0.5, 1.0, 2.0)
# Metres. In noisier tracks single steps are mostly noise, and every rate seems high.
NOISIEST = 0.1
MOST_WALKS, LONGEST_WALK = 500, 60


class HeadingChain:
    """The chain of exit and behaviour, over the `longest` last steps of at `most` so many walks."""

    def __init__(self, crowds: Crowds, took_exit: Array, most: int, longest: int) -> None:
        walks = crowds.walks
        last = walks.last[took_exit]
        last = last[:: -(-len(last) // most)]
        rows = (last - np.arange(longest)[::-1, None]).clip(min=2)
        usable = (walks.person[rows] == walks.person[last]) & (np.diff(rows, axis=0, prepend=0) > 0)
        usable &= walks.stretch[rows - 2] == walks.stretch[rows]
        self.crowds, self.people, self.rows = crowds, walks.person[last], rows[usable]
        self.going = [np.flatnonzero(each) for each in usable]  # the walks that have each step
        self.begins = np.maximum(last - longest, walks.ahead(1)[walks.first[self.people]])

    def prepare(self, model: Concourse, folds: list[Fold], noise: float) -> bool:
        """Work out all that does not depend on the choice of exits. False if it cannot be done."""
        crowds, rows = self.crowds, self.rows
        if noise > NOISIEST or not len(rows):
            return False
        self.state = state = _alone(model, crowds, rows - 1, crowds.walks.velocity[rows - 1])
        step = stride(model, state)
        if not isinstance(step.laws.get("exit"), Sticky):
            return False
        self.into = switches(step, state).permute(2, 0, 1)
        self.densities = _step_densities(folds, crowds, rows, noise)
        first = first_laws(model, state)["behaviour"]
        self.share = chances(first, len(model.behaviours)).mean((1, 2))
        return True

    def forward(self, model: Concourse) -> tuple[float, Tensor]:
        """The forward algorithm: the log evidence of the steps and of each walk's door, and the
        belief after each step, `[rows, behaviours, exits]`."""
        shape, walks = (len(self.share), len(self.rows)), self.crowds.walks
        law, first = stride(model, self.state).laws["exit"], model.exit_shares
        if model.exit_network is not None:
            # The network knows where those who set out from a place go. Unless it also gives the
            # first exit, high rates win only because they let that knowledge in sooner.
            at = self.begins
            first = model.exit_network(real(walks.position[at]), real(walks.velocity[at]))
        belief = (self.share[:, None] * first.expand(len(self.people), -1)[:, None]).float()
        redraws = real(law.redraw).expand(shape).T.unsqueeze(-1)
        choices = law.fresh(lambda each: each.expand(*shape, -1)[:1])[0]
        counts, evidence, beliefs = [len(each) for each in self.going], 0.0, []
        terms = [t.float().split(counts) for t in (redraws, choices, self.into, self.densities)]
        for which, redraw, fresh, into, density in zip(self.going, *terms, strict=True):
            held = belief[which]
            held = (1 - redraw) * held + redraw * held.sum(-1, keepdim=True) * fresh.unsqueeze(1)
            held = into @ held * density
            total = held.sum((1, 2), keepdim=True)
            beliefs.append(held / total)
            belief[which] = beliefs[-1]
            evidence += float(total.log().sum())
        door = (belief.sum(1) * _adjoining(model.exits)[self.crowds.exit[self.people]]).sum(1)
        # The floor allows for tracks that were lost near a gate that they did not take.
        return evidence + float((door + 1e-3).log().sum()), torch.cat(beliefs)


def learn_rethinking(
    model: Concourse, folds: list[Fold], crowds: Crowds, took_exit: Array, noise: float
) -> dict[str, float]:
    """The rates of rethinking and the heading bias, by dotted name.

    The rates suit the network of `model` if it has one, since it will choose by that. The bias is
    fitted all the same, for a scene whose exits are changed later; the `folds` have no network.
    """
    chain, given = HeadingChain(crowds, took_exit, MOST_WALKS, LONGEST_WALK), model.parameters
    if not chain.prepare(model, folds, noise):
        return {}

    def values(rate: float, bias: float) -> dict[str, float]:
        rates = {f"behaviours.{n}.rethinking": k.rethinking for n, k in given.behaviours.items()}
        tried = {name: figure(rate * usual) for name, usual in rates.items()}
        tried["heading_bias"] = figure(bias * given.heading_bias)
        return {name: value for name, value in tried.items() if name not in declared(type(model))}

    def likeliest(chooser: Concourse, biases: tuple[float, ...]) -> tuple[float, ...]:
        scores = {}
        for factors in itertools.product(RATE_FACTORS, biases):
            with holding({name: real([[value]]) for name, value in values(*factors).items()}):
                scores[factors] = chain.forward(chooser)[0] - 0.5 * np.square(np.log(factors)).sum()
        return max(scores, key=scores.__getitem__)

    best = likeliest(folds[0][0], BIAS_FACTORS)
    return values(*(best if model.exit_network is None else likeliest(model, best[1:])))


def _adjoining(gates: Gates) -> Tensor:
    """Whether the gap between two gates is at most their mean width, `[gates, gates]`."""
    half_widths = gates.half.norm(dim=-1)
    apart = (gates.centre - gates.centre.unsqueeze(1)).norm(dim=-1)
    adjoining: Tensor = apart <= 2 * (half_widths + half_widths.unsqueeze(1))
    return adjoining


def _alone(model: Concourse, crowds: Crowds, rows: Array, velocity: Array) -> State:
    """A state `[1, rows]` in which nobody is present, so that nobody is in another's way."""
    position, person = crowds.walks.position[rows[None]], crowds.walks.person[rows[None]]
    speed = real(crowds.speed[person]) * model.parameters.speed_median
    return state_at(position, velocity[None], crowds.exit[person], speed, person < 0)


def _step_densities(folds: list[Fold], crowds: Crowds, rows: Array, noise: float) -> Tensor:
    """The density of the step that led to each row, `[rows, behaviours, exits]`."""
    walks, first = crowds.walks, folds[0][0]
    densities = torch.empty(len(rows), len(first.behaviours), len(first.exits)).float()
    for model, spans in folds:
        if not (own := np.isin(rows, np.concatenate(spans))).any():
            continue
        now, before = (
            (walks.read[at] - walks.read[at - 1]) / (walks.time[at] - walks.time[at - 1])[:, None]
            for at in (rows[own], rows[own] - 1)
        )
        state = _alone(model, crowds, rows[own] - 1, before)
        for exit in range(len(model.exits)):
            velocity, kept, gained, _ = stride(model, state.replace(exit=0 * state.exit + exit))
            variance = gained + 2 * (1 + kept + kept**2) * (noise / walks.step) ** 2
            power = -0.5 * (real(now) - velocity).square().sum(-1) / variance
            densities[torch.from_numpy(own), :, exit] = (power.exp() / variance + UNLIKELY)[
                :, 0
            ].T.float()
    return densities
