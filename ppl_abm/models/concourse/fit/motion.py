"""The most probable parameters of a model, and the noise of the tracks, by Pyro's SVI."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_median
from pyro.optim import ClippedAdam
from torch import Tensor

from inference import Array, State, ancestral, declared, holding, real
from ppl_abm.models.base import build_model
from ppl_abm.models.concourse.fit.fields import Explained
from ppl_abm.models.concourse.fit.forcing import Stride, refusal, stride, switches
from ppl_abm.models.concourse.fit.likelihood import Crowds, log_likelihood
from ppl_abm.models.concourse.model import Concourse
from ppl_abm.models.parameters import (
    NOISE,
    Around,
    Parameter,
    make_learnable,
    numbers_of,
)
from ppl_abm.scene.schema import Scene

Fold = tuple[Concourse, list[Array]]
"""A model, and the spans of rows that it is to explain."""

BATCH = 4000  # rows
STEPS, FIRST_RATE, LAST_RATE = 100, 0.15, 0.02
BETAS = (0.7, 0.9)  # short, so that the steep first steps do not slow the later ones
AVERAGED = 40  # last steps
# These decide how a crowd jams, which tracks show only if the crowd was dense. A fit to a thin one
# would bend them to explain companions. Each is free if one row in five has this density ahead.
CROWDED = {"time_gap": 1.2, "crowd_memory": 1.2, "crowd_spread": 1.2, "following": 1.2}
CROWDED |= {"following_with_no_plan": 1.2, "jam_density": 2.5}
# Rounded coordinates make some people stand perfectly still, which no noise could explain.
LEAST = {"spread": 0.03, "noise": 0.01}
SIDEWAYS = ["avoidance", "following", "following_with_no_plan", "spreading"]
SIDEWAYS += ["sidestepping", "body_width"]
SLOWEST_PACE = 0.2


def figure(value: Any) -> float:
    """The value to four significant figures, which keeps a scene file readable."""
    return float(f"{float(value):.4g}")


def learnable(kind: type[Concourse], scene: Scene) -> Concourse:
    """The scene's model, set up so that held values replace its parameters."""
    model = build_model(kind, scene, None)
    make_learnable(model)
    model.time_step = scene.parameters.get("time_step", model.time_step)  # that of the rows
    # Noise puts some rows beyond a wall, and a wall passes no gradient.
    cast(Any, model.floor).stop_at_walls = lambda start, end: end
    return model


def prior_medians(model: Concourse) -> dict[str, Tensor]:
    """A value `[1, 1, ...]` for each of the model's own parameters that has a prior."""

    def median(name: str, law: Any) -> Tensor:
        if law.support.is_discrete:
            raise refusal(model, f"its parameter '{name}' is discrete")
        middle: Tensor = law.expand((1001, 1)).sample().double().median(0, True).values
        return middle

    return ancestral(model, median)


def explained(model: Concourse, crowds: Crowds) -> Explained:
    """What the model explains of each row, with routes of unit speed and no waiting places."""
    count, walking = len(crowds.frame), int(model.pull.argmax())
    pace, drift, stopping = np.ones(count), np.zeros((count, 2)), np.ones(count)
    straight_on = dict.fromkeys(SIDEWAYS, real([[0]]))

    def settled(step: Stride, state: State) -> Tensor:
        kept = step.kept[walking].unsqueeze(-1)
        return ((step.velocity[walking] - kept * state.velocity) / (1 - kept)).flatten(0, 1)

    with holding(straight_on), torch.no_grad():
        for rows in crowds.spans():
            state, place = crowds.framed(model, rows)
            step = stride(model, state)
            aimless = settled(stride(model, state.replace(speed=1e-9 * state.speed)), state)
            share = (settled(step, state) - aimless).norm(dim=-1) / state.speed.flatten()
            pace[rows], drift[rows] = share[place].numpy(), aimless[place].numpy()
            if "waiting" in model.behaviours:
                into = switches(step, state)[model.behaviours.index("waiting")]
                stopping[rows] = into.reshape(len(step.kept), -1)[walking, place].numpy() + 1e-9
    pace = np.where(np.isfinite(pace), pace, 1).clip(SLOWEST_PACE, 1 / SLOWEST_PACE)
    return Explained(pace, np.where(np.isfinite(drift), drift, 0), stopping)


def learn_motion(
    folds: Sequence[Fold],
    crowds: Crowds,
    noise: float | None,
    count: Callable[[range], Iterable[int]] = iter,
) -> dict[str, Any]:
    """The fitted values by dotted name. `count` wraps the loop, for a progress bar."""
    model, batches = folds[0][0], _batches(folds)
    usual = _free(model, _density(model, crowds))
    usual[NOISE] = Parameter(crowds.walks.noise, math.inf, Around())
    centre, most, width = real(
        [(p.value, p.most, p.prior.spread) for p in usual.values() if p.prior]
    ).T
    least = real([LEAST.get(name.rpartition(".")[2], 0) for name in usual])
    centre = torch.where(centre > least, centre - least, 0.01)
    fixed = {} if noise is None else {NOISE: real([[max(noise, LEAST["noise"])]])}

    def values() -> dict[str, Tensor]:
        # On the scale of logarithms, so that what the tracks do not show stays as it was.
        factor = pyro.sample("departures", dist.Normal(0 * width, width).to_event(1)).exp()
        moved = least + centre * factor / (1 + centre / most * (factor - 1))
        own = ancestral(model, lambda name, law: pyro.sample(name, law.expand((1, 1)).to_event(2)))
        every = dict(zip(usual, moved.view(-1, 1, 1), strict=True)) | own | fixed
        return {name: value.double() for name, value in every.items()}

    def evidence(given: dict[str, Tensor]) -> Tensor:
        fold, rows = next(batches)
        with holding(given):
            found = log_likelihood(fold, crowds, rows, given[NOISE])
        if not found.isfinite():
            raise refusal(model, "its steps give no finite density to the tracks")
        return found * len(crowds.frame) / len(rows)

    with pyro.get_param_store().scope():
        guide = AutoDelta(values, init_loc_fn=init_to_median(num_samples=1001))
        decay = (LAST_RATE / FIRST_RATE) ** (1 / STEPS)
        optimiser = ClippedAdam({"lr": FIRST_RATE, "lrd": decay, "betas": BETAS, "clip_norm": 1e9})
        loss = Trace_ELBO(max_plate_nesting=0)
        svi = SVI(lambda: pyro.factor("tracks", evidence(values())), guide, optimiser, loss)
        visited = []
        for _ in count(range(STEPS)):
            svi.step()
            visited.append({name: value.clone() for name, value in guide.median().items()})
    last = {name: torch.stack([each[name] for each in visited[-AVERAGED:]]) for name in visited[0]}
    found = pyro.condition(values, {name: each.mean(0) for name, each in last.items()})()
    found = {name: value.detach().requires_grad_() for name, value in found.items()}
    slopes = torch.autograd.grad(evidence(found), list(found.values()), allow_unused=True)
    shown = [name for name, slope in zip(found, slopes, strict=True) if slope is not None]
    return {name: np.vectorize(figure)(found[name].detach()[0, 0]).tolist() for name in shown}


def _density(model: Concourse, crowds: Crowds) -> float:
    """The 80th percentile, over rows, of the people a square metre ahead."""
    found = []
    for rows in crowds.spans():
        state, place = crowds.framed(model, rows)
        found.append(model.crowd_ahead(state, state.velocity).density.flatten()[place])
    return float(np.quantile(torch.cat(found), 0.8))


def _free(model: Concourse, density: float) -> dict[str, Parameter]:
    """The parameters to fit: those that declare a prior, and that such tracks can show."""
    # Only the product of speed and pull shows, so the walker's pull is kept.
    kept = {f"behaviours.{model.behaviours[int(model.pull.argmax())]}.pull", *declared(type(model))}
    return {
        name: parameter
        for name, parameter in numbers_of(model.parameters).items()
        if parameter.prior and name not in kept and density >= CROWDED.get(name, 0)
    }


def _batches(folds: Sequence[Fold]) -> Iterator[tuple[Concourse, Array]]:
    """Endless random batches of rows, from each fold in turn."""
    for model, spans in itertools.cycle(folds):
        shuffled = [spans[index] for index in torch.randperm(len(spans))]
        enough = np.searchsorted(np.cumsum([len(span) for span in shuffled]), BATCH)
        yield model, np.sort(np.concatenate(shuffled[: enough + 1]))
