"""`compare`: rank runs on the same readings by how well each predicted the next reading."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

from ppl_abm.errors import InputError, warn
from ppl_abm.files.text import PathLike
from ppl_abm.runs.layout import RECORD
from ppl_abm.runs.run import Run

# A model's misses come in runs, as when it is wrong about one person for a while.
BATCHES = 20
# A run is worse if it is behind by this many errors.
CLEAR = 2.0
# A sampling filter's error lasts from one time to the next. On a few people who stay long, SMC's
# spread over seeds was 1.5 times what its differences by time showed.
LASTING = 1.75
SHOWN = [
    *("run", "model", "method", "score", "behind"),
    *("standard_error", "monte_carlo_error", "verdict", "restarts"),
]


def compare(runs: Sequence[Run | PathLike]) -> pd.DataFrame:
    """Rank runs by their one-step-ahead predictions. The table has a row for each, best first.

    `score` is the summed log predictive density, averaged over chains. `behind` is its distance
    from the best, and `standard_error` is that distance's, by batch means.

    `monte_carlo_error` is how far other seeds would move `behind`. It comes from the spread of the
    chains. Where `chains` is 1 it is an upper estimate, from the differences by time, and NaN if
    there are none. `verdict` is "best", "tie" or "worse", and `warning` says that the run gave an
    `ApproximationWarning`.

    The other columns repeat these under ArviZ's names, for
    `az.plot_compare(table.set_index("run"))`. That `elpd` is a leave-future-out score, which needs
    no importance sampling.
    """
    opened = [run if isinstance(run, Run) else Run(run) for run in runs]
    if len(opened) < 2:
        raise InputError("give two or more runs to compare")
    if unnamed := [run for run in opened if run.kind != "tracks"]:
        raise InputError(
            f"{unnamed[0].folder} followed {unnamed[0].kind}; compare ranks runs on tracks. "
            "Use score, with a simulated truth"
        )
    chains = [_scores(run) for run in opened]
    scores = [each.mean(0) for each in chains]
    for run, by_time in zip(opened[1:], scores[1:], strict=True):
        pair = f"{opened[0].folder} and {run.folder}"
        if not (run.readings().equals(opened[0].readings()) and len(by_time) == len(scores[0])):
            raise InputError(f"{pair} did not track the same readings")
        if _known(run) != _known(opened[0]):
            raise InputError(f"{pair} were not given the same --known file")
    if len(scores[0]) < 2:
        raise InputError("a standard error needs two or more reading times")
    first = int(np.argmax([by_time.sum() for by_time in scores]))
    best = scores[first]
    table = pd.DataFrame(
        {
            "run": [str(run.folder) for run in opened],
            "model": [run.record["settings"]["model"] for run in opened],
            "method": [_method(run) for run in opened],
            "score": [by_time.sum() for by_time in scores],
            "behind": [(best - by_time).sum() for by_time in scores],
            "standard_error": [_standard_error(best - by_time) for by_time in scores],
            "restarts": [run.record["restarts"] for run in opened],
        }
    )
    table["se"] = [_standard_error(by_time) for by_time in scores]
    sampled = [_method(run) != "ukf" for run in opened]
    noise, bar = np.transpose(
        [
            _noise(chains[first], c, sampled[first] or s)
            for c, s in zip(chains, sampled, strict=True)
        ]
    )
    noise[first] = 0.0
    worse = table["behind"] > np.fmax(CLEAR * table["standard_error"], bar * noise)
    worse &= table["behind"] > 1e-9 * np.abs(best).sum()  # not by rounding alone
    table["monte_carlo_error"], table["chains"] = noise, [len(each) for each in chains]
    table["verdict"] = np.where(worse, "worse", "tie" if (~worse).sum() > 1 else "best")
    table["warning"] = [bool(run.record.get("approximations")) for run in opened]
    table = table.sort_values("behind", kind="stable", ignore_index=True)
    # ArviZ 0 wants `elpd_loo`, and ArviZ 1 `elpd`. A score on later readings needs no penalty.
    table["elpd"] = table["elpd_loo"] = table["score"]
    table["elpd_diff"], table["dse"] = table["behind"], table["standard_error"]
    return table.assign(rank=table.index, p=0.0, p_loo=0.0, scale="log")


def in_words(table: pd.DataFrame) -> Iterator[str]:
    """What a table from `compare` shows, as sentences."""
    best, *others = table.to_dict("records")
    for row in others:
        errors = f"a standard error of {row['standard_error']:.1f} and "
        if np.isnan(noise := row["monte_carlo_error"]):
            errors += "a Monte Carlo error that one chain cannot show"
        else:
            bound = "up to about " * (min(best["chains"], row["chains"]) == 1)
            errors += f"a Monte Carlo error of {bound}{noise:.1f}"
        claim = "is worse than" if row["verdict"] == "worse" else "ties with"
        yield f"{row['run']} {claim} {best['run']}: {row['behind']:.1f} behind, with {errors}."
    if best["verdict"] == "best":
        yield f"{best['run']} is the best."
    elif (table["chains"][table["verdict"] == "tie"] == 1).any():
        yield "Track with --chains 4 to measure the Monte Carlo error, and to halve it."
    for run in table["run"][table["warning"]]:
        yield f"The score of {run} may be off by more: see the approximations in its {RECORD}."


def _noise(
    first: NDArray[np.float64], second: NDArray[np.float64], sampled: bool
) -> tuple[float, float]:
    """The Monte Carlo error of the gap between two runs, `[chains, times]` each, and how many such
    errors make a gap clear."""
    measured = sum(c.sum(1).var(ddof=1) / len(c) for c in (first, second) if len(c) > 1) ** 0.5
    if (fewest := min(len(first), len(second))) > 1:
        return measured, float(stdtrit(2 * fewest - 2, 0.975))
    # Each time's difference is the models' own plus that of the seeds, so this errs high.
    gaps = first.mean(0) - second.mean(0)
    seen = max(_standard_error(gaps), float(gaps.std(ddof=1)) * len(gaps) ** 0.5)
    return max(seen * (LASTING if sampled else 1), measured) or np.nan, CLEAR


def _scores(run: Run) -> NDArray[np.float64]:
    """`[chains, times]`."""
    statistics = run.to_datatree()["sample_stats"]
    if "log_evidence" not in statistics:
        raise InputError(f"{run.folder}: its method reports no log_evidence to rank it by")
    if "doubt" in statistics:
        warn(f"{run.folder} kept filters for only some values, so its score runs low; use the UKF")
    return statistics["log_evidence"].transpose("chain", "time").to_numpy()


def _method(run: Run) -> str:
    settings = run.record["settings"]
    return f"{'joint ' * settings['joint']}{settings['method']}"


def _known(run: Run) -> str | None:
    digest: str | None = run.record["inputs"].get("known", {}).get("sha256")
    return digest


def _standard_error(differences: NDArray[np.float64]) -> float:
    sums = [batch.sum() for batch in np.array_split(differences, min(BATCHES, len(differences)))]
    return float(np.std(sums, ddof=1) * np.sqrt(len(sums)))
