"""The posterior of the shared parameters, given a whole record."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inference.calibration.likelihood import Likelihood, Runner
from inference.calibration.population import Normals, Stage, pooled, resampled, worth
from inference.calibration.prior import Prior
from inference.errors import ModelError
from inference.runtime import seeded

if TYPE_CHECKING:
    import xarray

STREAM = 7
MOST_STAGES, MOST_BARREN = 30, 2
LEAST_POINTS, POINTS_AN_AXIS = 64, 16
NOTE = (
    "Each chain is an independent run of population Monte Carlo. Its draws are resampled from "
    "weighted points, whose effective number is sample_stats.effective_draws."
)


def calibrate(
    likelihood: Likelihood,
    *,
    chains: int = 4,
    draws: int = 200,
    seed: int = 0,
    runner: Runner | None = None,
    on_stage: Callable[[int, float], None] | None = None,
) -> xarray.DataTree:
    """The groups `posterior` and `prior`, `[chain, draw, ...]` by name, and `sample_stats`.

    A chain goes on until its weighted points are worth `draws` independent ones, or for 30 stages.
    `sample_stats` has each chain's `log_evidence`, `effective_draws`, `stages`, `evaluations` and
    `failures`.

    Args:
        likelihood: It holds the model, with its priors, and the readings.
        runner: Runs the banks of a stage, for those who spread or store that work.
        on_stage: Is told each finished stage's number, and the share of the draws that is won.
    """
    if min(chains, draws) < 1 or seed < 0:
        raise ValueError("chains and draws must be at least 1, and seed at least 0")
    prior, name = Prior(likelihood.model), type(likelihood.model).__name__
    with seeded(seed, STREAM):
        axes = prior.draw(1)[0].shape[1]
    if not axes:
        raise ModelError(f"{name} has no shared parameter to learn")
    size = max(LEAST_POINTS, POINTS_AN_AXIS * axes)
    stages: list[list[Stage]] = [[] for _ in range(chains)]
    worths, failures, cause = [0.0] * chains, [0] * chains, ""
    for number in range(MOST_STAGES):
        going = [chain for chain in range(chains) if worths[chain] < draws]
        if not going:
            break
        proposed = []
        for chain in going:
            with seeded(seed, STREAM, chain, number + 1):
                proposed.append(_proposed(prior, stages[chain] if worths[chain] else [], size))
        points, ratios = (torch.cat(each) for each in zip(*proposed, strict=True))
        weights, failed, possible = (
            ratios.clone(),
            torch.zeros(len(points)).bool(),
            ratios.isfinite(),
        )
        if possible.any():
            with seeded(seed, STREAM):
                values = prior.at(points[possible])[0]
            found = likelihood.evaluate(values, runner)
            weights[possible] += found.log_likelihood
            failed[possible], cause = found.failed, cause or found.cause
        for chain, rows in zip(going, torch.arange(len(points)).view(-1, size), strict=True):
            stages[chain].append(Stage(points[rows], weights[rows]))
            worths[chain] = worth(pooled(stages[chain]).log_weights)
            failures[chain] += int(failed[rows].sum())
        if not all(worths) and number + 1 >= (MOST_STAGES if any(worths) else MOST_BARREN):
            tried = sum(map(len, stages)) * size
            why = f"; {sum(failures)} filters failed, the first with: {cause}" if cause else ""
            how = "nearly all" if any(worths) else "all"
            raise ModelError(
                f"the readings are impossible under {how} of {tried} draws "
                f"from the prior of {name}{why}"
            )
        if on_stage:
            on_stage(number + 1, sum(min(each / draws, 1) for each in worths) / chains)
    with seeded(seed, STREAM, chains, 0):
        return _tree(prior, stages, draws, failures, cause)


def _proposed(prior: Prior, stages: Sequence[Stage], size: int) -> tuple[Tensor, Tensor]:
    """Points, and the log ratio of the prior's density to their proposal's."""
    if not stages:
        points = prior.draw(size)[0]
        return points, torch.where(prior.at(points)[1] > -math.inf, 0.0, -math.inf)
    proposal = Normals.after(stages)
    points = proposal.draw(size)
    return points, prior.at(points)[1] - proposal.log_prob(points)


def _tree(
    prior: Prior, stages: Sequence[Sequence[Stage]], draws: int, failures: list[int], cause: str
) -> xarray.DataTree:
    import xarray  # slow to import

    def dataset(points: Tensor) -> xarray.Dataset:
        variables = {}
        for name, value in prior.at(points)[0].items():
            axes = [f"{name}_dim_{axis}" for axis in range(value.dim() - 2)]
            values = value.reshape(len(stages), draws, *value.shape[2:]).numpy()
            variables[name] = ("chain", "draw", *axes), values
        unlabelled = xarray.Dataset(variables)
        return unlabelled.assign_coords({k: list(range(n)) for k, n in unlabelled.sizes.items()})

    pools = [pooled(chain) for chain in stages]
    chosen = [
        pool.points[resampled(pool.log_weights, draws, float(torch.rand(())))][
            torch.randperm(draws)
        ]
        for pool in pools
    ]
    statistics: dict[str, Any] = {
        "log_evidence": [float(pool.log_weights.logsumexp(0)) for pool in pools],
        "effective_draws": [worth(pool.log_weights) for pool in pools],
        "stages": [len(chain) for chain in stages],
        "evaluations": [len(pool.points) for pool in pools],
        "failures": failures,
    }
    by_chain = {name: ("chain", values) for name, values in statistics.items()}
    chains = {"chain": list(range(len(stages)))}
    return xarray.DataTree.from_dict(
        {
            "posterior": dataset(torch.cat(chosen)).assign_attrs(note=NOTE),
            "prior": dataset(prior.draw(len(stages) * draws)[0]),
            "sample_stats": xarray.Dataset(by_chain, chains, {"first_failure": cause}),
        }
    )
