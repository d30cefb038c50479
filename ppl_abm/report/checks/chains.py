"""Checks by R-hat and effective size, which suit Markov chains; R-hat also suits repeated runs."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ppl_abm.limits import MOST_SWEEPS
from ppl_abm.report.checks.findings import Check, Examined, advised, graded

if TYPE_CHECKING:
    import xarray

RUNS_AGREE, CHAINS_MIX, ENOUGH_DRAWS = 1.1, 1.05, 100


def mixing(run: Examined) -> Check | None:
    r_hat = run.statistic("r_hat", "R-hat of the sampler's chains")
    # The sampler's own verdict also knows of chains that are too short to have an R-hat.
    if (unmixed := run.statistic("unmixed", "Not mixed")) is None:
        if r_hat is None:
            return None
        unmixed = r_hat > CHAINS_MIX
    level = graded((unmixed > 0).mean(), 0, 0.5)
    finding = f"The chains had not mixed at {(unmixed > 0).sum():,} of {len(unmixed):,} times."
    harm = "the sampler's chains disagree on who was read"
    advice = advised(level, "The sampler's chains agree.", harm, _longer_chains(run))
    return Check("Mixing", level, finding, advice, r_hat, CHAINS_MIX)


def draws(run: Examined) -> Check | None:
    if (sizes := run.statistic("ess_bulk", "Effective draws of the sampler")) is None:
        return None
    level = graded(share := (sizes < ENOUGH_DRAWS).mean(), 0.1, 0.5)
    finding = (
        f"The chains were typically worth {sizes.median():.0f} independent draws (bulk ESS), "
        f"and fewer than {ENOUGH_DRAWS} at {share:.0%} of the times."
    )
    harm = "the probabilities have much sampling noise"
    advice = advised(level, "The chains were long enough.", harm, _longer_chains(run))
    return Check("Effective draws", level, finding, advice, sizes, ENOUGH_DRAWS)


def acceptance(run: Examined) -> Check | None:
    if (rates := run.statistic("acceptance_rate", "Share of moves accepted")) is None:
        return None
    finding = f"{rates.mean():.0%} of the proposed moves were accepted."
    advice = "A low share is harmless where the answer is clear. R-hat says whether chains stuck."
    return Check("Acceptance", "note", finding, advice, rates)


def jumps(run: Examined) -> Check | None:
    """The local RJUKF's draws of a discrete site are a Markov chain, in order."""
    posterior = run.groups.get("posterior")
    if run.settings["method"] != "rjukf" or run.settings.get("joint") or posterior is None:
        return None
    discrete = [name for name, draws in posterior.items() if "labels" in draws.attrs]
    if not discrete or not len(sizes := _arviz("ess", posterior[discrete])):
        return None
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    level = graded(share := (sizes < draws / 10).mean(), 0.1, 0.5)
    finding = (
        f"The {draws} stored draws of an exit or behaviour were typically worth "
        f"{np.median(sizes):.0f} (bulk ESS), and under a tenth as many in {share:.0%} of cases."
    )
    remedy = f"Use --set thinning={4 * run.settings['thinning']}, or --method ukf"
    advice = advised(level, "The jumps mixed well.", "the chains seldom jump", remedy)
    return Check("Jumps between exits", level, finding, advice)


def agreement(run: Examined) -> Check | None:
    """ArviZ's R-hat of the stored draws, for methods whose `--chains` are independent runs."""
    posterior = run.groups.get("posterior")
    if posterior is None or run.settings["method"] == "correspondence":
        return None
    name = "Agreement of repeated runs"
    if posterior.sizes["chain"] < 2:
        advice = "To learn whether another seed would give the same answer, track with --chains 4."
        return Check(name, "note", "There was one run, so R-hat cannot be computed.", advice)
    if not len(r_hat := _arviz("rhat", posterior)):
        return None
    level = graded(share := (r_hat > RUNS_AGREE).mean(), 0.15, 0.5)
    finding = (
        f"Across {posterior.sizes['chain']} independent runs, R-hat is above {RUNS_AGREE} for "
        f"{share:.0%} of {len(r_hat):,} sampled quantities."
    )
    remedy = "Raise --particles" if "particles" in run.settings else "Raise --jitter"
    remedy = "Drop --joint" if run.settings.get("joint") else remedy
    harm = "another seed would give other answers for many people"
    advice = advised(level, "Another seed would give much the same answer.", harm, remedy)
    return Check(name, level, finding, advice)


def _longer_chains(run: Examined) -> str:
    if run.settings.get("printed"):
        return "Drop --set printed=true: the printed sampler is too short to mix"
    if (thinning := run.settings.get("most_thinning", MOST_SWEEPS)) < MOST_SWEEPS:
        return f"Use --set most_thinning={min(4 * thinning, MOST_SWEEPS)}"
    return "Check the sensors' error rates in the scene"


def _arviz(function: str, draws: xarray.Dataset) -> NDArray[np.float64]:
    """A flat array of the statistic, less the quantities that never vary, which have none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its next version, and of dividing by no variance
        try:
            import arviz  # slow to import
        except OSError:  # its cache is in a read-only home
            import xarray

            from inference import for_arviz

            for_arviz(xarray.DataTree())  # which imports it with a cache elsewhere
            import arviz

        found = getattr(arviz, function)(draws.astype(float))
    values: NDArray[np.float64] = np.concatenate([found[name].to_numpy().ravel() for name in draws])
    return values[~np.isnan(values)]
