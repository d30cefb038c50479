"""The posterior of the shared parameters, given a whole record."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inference.calibration.doubts import MOST_MISSED, doubts
from inference.calibration.likelihood import Likelihood, Runner
from inference.calibration.noise import PAIRS
from inference.calibration.population import (
    Population,
    Proposal,
    resampled,
    shuffled,
    tempered,
    worth,
)
from inference.calibration.prior import Prior
from inference.calibration.replicates import POSTERIOR, PRIOR, parts
from inference.errors import Approximation, ModelError
from inference.filtering.trees import datasets, for_either_arviz
from inference.particles.smc import SMC
from inference.runtime import seeded

if TYPE_CHECKING:
    import xarray

STREAM = 7
MOST_STAGES, MOST_BARREN = 30, 2
# The points of a stage. The first, which searches the prior, has several times as many.
LEAST_POINTS, POINTS_AN_AXIS, POINTS_A_DRAW, MOST_POINTS, FIRST_STAGE = 64, 16, 0.4, 512, 2.5
MOST_SEARCH = 3  # further modes that each add a stage's points to the search
NOTE = (
    "Each chain is an independent run of population Monte Carlo. Its draws are resampled from "
    "weighted points, whose effective number is sample_stats.effective_draws."
)
NOTES = {
    PRIOR: "Runs of the model that have seen no reading, one for each draw of the prior.",
    POSTERIOR: "Each reading as forecast from the earlier ones, under each draw of the posterior.",
    "log_likelihood": "One-step-ahead log densities, which sum to each draw's log likelihood.",
}
TUNED_STAGES = (1, 2, 3, 4, 6, 8, 12, 16, 24)  # after which SMC's particles are chosen again


def calibrate(
    likelihood: Likelihood,
    *,
    chains: int = 4,
    draws: int = 200,
    seed: int = 0,
    runner: Runner | None = None,
    on_stage: Callable[[int, float], None] | None = None,
    predictive: bool = True,
) -> Any:
    """The groups `posterior` and `prior`, `[chain, draw, ...]` by name, and `sample_stats`, in a
    tree that the installed ArviZ takes.

    A chain goes on until it has weighed each mode that it has seen and its points are worth `draws`
    independent ones, or for 30 stages. `sample_stats` has each chain's `log_evidence`,
    `effective_draws`, `stages`, `evaluations` and `failures`. Each doubt about the result is an
    `ApproximationWarning`, and is kept as JSON in the posterior's attribute `approximations`.

    Args:
        likelihood: It holds the model, with its priors, and the readings.
        runner: Runs the banks of a stage, for those who spread or store that work.
        on_stage: Is told each finished stage's number, and the share of the draws that is won.
        predictive: Whether to add `observed_data`, `prior_predictive`, `posterior_predictive` and
            `log_likelihood`, which costs a filter for each draw. An id's first reading has no
            replicates.
    """
    if min(chains, draws) < 1 or seed < 0:
        raise ValueError("chains and draws must be at least 1, and seed at least 0")
    prior, name = Prior(likelihood.model), type(likelihood.model).__name__
    if not (axes := len(prior.axes)):
        raise ModelError(f"{name} has no shared parameter to learn")
    size = max(LEAST_POINTS, POINTS_AN_AXIS * axes, min(int(POINTS_A_DRAW * draws), MOST_POINTS))
    first, noisy = Proposal(int(FIRST_STAGE * size)), isinstance(likelihood.method, SMC)
    pools: dict[int, Population] = {}
    if likelihood.noise:  # so that the result does not depend on earlier calls
        likelihood.method, likelihood.noise.measured = likelihood.noise.first, []
    going, stages, failures, cause = list(range(chains)), [0] * chains, [0] * chains, ""
    for number in range(1, MOST_STAGES + 1):
        proposals, points = [], []
        for chain in going:
            with seeded(seed, STREAM, chain, number):
                proposal = _next(pools[chain], size) if number > 1 else first
                proposals.append(proposal)
                points.append(proposal.draw(prior))
        heights, failed, why = _evaluated(likelihood, prior, torch.cat(points), runner, seed)
        cause, shares = cause or why, torch.split(torch.arange(len(heights)), [*map(len, points)])
        with seeded(seed, STREAM):
            for n, chain in enumerate(going):
                new = Population.of(prior, proposals[n], points[n], heights[shares[n]], noisy)
                pools[chain] = pools[chain].joined(prior, new) if number > 1 else new
                failures[chain] += int(failed[shares[n]].sum())
                stages[chain] = number
            worths = [worth(pool.log_weights) for pool in pools.values()]
            going = [
                n for n in going if worths[n] < draws or pools[n].heavy or not pools[n].settled
            ]
        rising = False
        if likelihood.noise and going and number in TUNED_STAGES:
            with seeded(seed, STREAM, chains, number):
                values = prior.at(_promising([*pools.values()]))[0]
            # Early values are far from the posterior, where the noise is far greater.
            rising = likelihood.tune(values, runner, 2 if number < 3 and any(worths) else 4)
        if not all(worths) and number >= (MOST_STAGES if any(worths) else MOST_BARREN + rising):
            tried = sum(len(pool.points) for pool in pools.values())
            why = f"; {sum(failures)} filters failed, the first with: {cause}" if cause else ""
            how = "nearly all" if any(worths) else "all"
            raise ModelError(
                f"the readings are impossible under {how} of {tried} draws "
                f"from the prior of {name}{why}"
            )
        if on_stage:
            on_stage(number, sum(min(each / draws, 1) for each in worths) / chains)
        if not going:
            break
    with seeded(seed, STREAM, chains, 0):
        tree, drawn = _tree(prior, [*pools.values()], draws, stages, failures, cause)
        found = [*doubts(prior, [*pools.values()], draws, sum(failures), cause)]
        best = max(pools.values(), key=lambda pool: float(pool.heights.max()))
        values = prior.at(best.points[best.heights.argmax()][None])[0]
    found += likelihood.audit(values)
    if likelihood.noise:
        variance = likelihood.noise.variance(
            particles := getattr(likelihood.method, "particles", 1)
        )
        tree["sample_stats"].attrs |= {"particles": particles, "evidence_variance": variance}
    if predictive and likelihood.readings and likelihood.replicable:
        try:
            tree.update(_predictive(likelihood, prior, drawn, chains, runner, seed))
        except ModelError as error:  # no reason to lose a finished posterior
            said = f"the readings could not be replicated, so there is no predictive check: {error}"
            found.append(Approximation("replicates", name, None, said))
    tree["posterior"].attrs["approximations"] = json.dumps([*map(asdict, found)])
    for approximation in found:
        approximation.warn()
    return for_either_arviz(tree)


def _promising(pools: Sequence[Population]) -> Tensor:
    """Some points from the posterior or, while that rests on too few, from near it."""
    weights = torch.cat([pool.log_weights for pool in pools])
    points = torch.cat([pool.points for pool in pools])
    return points[resampled(tempered(weights, PAIRS), PAIRS)] if worth(weights) else points[:PAIRS]


def _predictive(
    likelihood: Likelihood,
    prior: Prior,
    drawn: Sequence[Tensor],
    chains: int,
    runner: Runner | None,
    seed: int,
) -> dict[str, xarray.DataTree]:
    """`drawn` has the points of the prior's draws and of the posterior's."""
    import xarray

    found = []
    for group, points in zip((PRIOR, POSTERIOR), drawn, strict=True):
        with seeded(seed, STREAM):
            values = prior.at(points)[0]
        columns = likelihood.evaluate(values, runner, group).log_likelihood
        for tries in (4, 16):  # all of a draw's particles may die by chance
            if len(dead := _died(columns).nonzero().flatten().repeat(tries)):
                again = {name: each[dead] for name, each in values.items()}
                more = likelihood.evaluate(again, runner, group).log_likelihood
                for row, new in zip(dead[~_died(more)], more[~_died(more)], strict=True):
                    columns[row] = new
        if _died(columns).any():
            raise ModelError("under some draws, no particle could have given them")
        found.append(columns.view(chains, len(points) // chains, columns.shape[1]))
    groups = datasets([*parts(likelihood.readings, likelihood.method.local, *found)])
    return {
        n: xarray.DataTree(each.assign_attrs(note=NOTES.get(n, ""))) for n, each in groups.items()
    }


def _died(columns: Tensor) -> Tensor:
    return columns.isneginf().any(1)


def _next(pool: Population, size: int) -> Proposal:
    """Where there are several modes there may be more, so the prior is searched harder."""
    others = sum(not mode.unsure and mode.mass > MOST_MISSED for mode in pool.modes[1:])
    proposal = pool.next(size + min(others, MOST_SEARCH) * size // 4)
    return replace(proposal, broad=proposal.broad + min(others, MOST_SEARCH) * size)


def _evaluated(
    likelihood: Likelihood, prior: Prior, points: Tensor, runner: Runner | None, seed: int
) -> tuple[Tensor, Tensor, str]:
    """The log of the prior times the likelihood, whose filters failed, and why the first did."""
    with seeded(seed, STREAM):
        values, heights = prior.at(points)
    failed, possible = torch.zeros(len(points)).bool(), heights > -math.inf
    if not possible.any():
        return heights, failed, ""
    found = likelihood.evaluate({name: each[possible] for name, each in values.items()}, runner)
    heights[possible] += found.log_likelihood
    failed[possible] = found.failed
    return heights, failed, found.cause


def _tree(
    prior: Prior,
    pools: Sequence[Population],
    draws: int,
    stages: list[int],
    failures: list[int],
    cause: str,
) -> tuple[xarray.DataTree, list[Tensor]]:
    """The tree, and the points of its prior and of its posterior."""
    import xarray  # slow to import

    def dataset(points: Tensor) -> xarray.Dataset:
        variables = {}
        for name, value in prior.at(points)[0].items():
            axes = [f"{name}_dim_{axis}" for axis in range(value.dim() - 2)]
            values = value.reshape(len(stages), draws, *value.shape[2:]).numpy()
            variables[name] = ("chain", "draw", *axes), values
        unlabelled = xarray.Dataset(variables)
        return unlabelled.assign_coords({k: list(range(n)) for k, n in unlabelled.sizes.items()})

    chosen = []
    for pool in pools:
        order = pool.points[:, 0].argsort()  # so that resampling adds little noise to the shares
        rows = order[resampled(pool.log_weights[order], draws, float(torch.rand(())))]
        chosen.append(pool.points[shuffled(rows)])
    statistics: dict[str, Any] = {
        "log_evidence": [float(pool.log_weights.logsumexp(0)) for pool in pools],
        "effective_draws": [worth(pool.log_weights) for pool in pools],
        "stages": stages,
        "evaluations": [len(pool.points) for pool in pools],
        "failures": failures,
    }
    by_chain = {name: ("chain", values) for name, values in statistics.items()}
    chains = {"chain": list(range(len(stages)))}
    drawn = [prior.draw(len(stages) * draws), torch.cat(chosen)]
    groups = {
        "posterior": dataset(drawn[1]).assign_attrs(note=NOTE),
        "prior": dataset(drawn[0]),
        "sample_stats": xarray.Dataset(by_chain, chains, {"first_failure": cause}),
    }
    return xarray.DataTree.from_dict(groups), drawn
