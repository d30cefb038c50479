"""`compare`: rank runs on the same readings by how well each predicted the next reading."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike
from ppl_abm.runs.run import Run

# A model's misses come in runs, as when it is wrong about one person for a while.
BATCHES = 20
SHOWN = ["run", "model", "method", "score", "behind", "standard_error", "restarts"]


def compare(runs: Sequence[Run | PathLike]) -> pd.DataFrame:
    """Rank runs by their one-step-ahead predictions. The table has a row for each, best first.

    `score` is the summed log predictive density, averaged over chains. `behind` is its distance
    from the best, and `standard_error` is that distance's, by batch means. The other columns repeat
    these under ArviZ's names, for `az.plot_compare(table.set_index("run"))`. That `elpd` is a
    leave-future-out score, which needs no importance sampling.
    """
    opened = [run if isinstance(run, Run) else Run(run) for run in runs]
    if len(opened) < 2:
        raise InputError("give two or more runs to compare")
    if unnamed := [run for run in opened if run.kind != "tracks"]:
        raise InputError(
            f"{unnamed[0].folder} followed {unnamed[0].kind}; compare ranks runs on tracks. "
            "Use score, with a simulated truth"
        )
    scores = [_scores(run) for run in opened]
    for run, by_time in zip(opened[1:], scores[1:], strict=True):
        pair = f"{opened[0].folder} and {run.folder}"
        if not (run.readings().equals(opened[0].readings()) and len(by_time) == len(scores[0])):
            raise InputError(f"{pair} did not track the same readings")
        if _known(run) != _known(opened[0]):
            raise InputError(f"{pair} were not given the same --known file")
    if len(scores[0]) < 2:
        raise InputError("a standard error needs two or more reading times")
    best = max(scores, key=np.sum)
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
    table = table.sort_values("behind", kind="stable", ignore_index=True)
    # ArviZ 0 wants `elpd_loo`, and ArviZ 1 `elpd`. A score on later readings needs no penalty.
    table["elpd"] = table["elpd_loo"] = table["score"]
    table["elpd_diff"], table["dse"] = table["behind"], table["standard_error"]
    return table.assign(rank=table.index, p=0.0, p_loo=0.0, warning=False, scale="log")


def _scores(run: Run) -> NDArray[np.float64]:
    statistics = run.to_datatree()["sample_stats"]
    if "log_evidence" not in statistics:
        raise InputError(f"{run.folder}: its method reports no log_evidence to rank it by")
    return statistics["log_evidence"].mean("chain").to_numpy()


def _method(run: Run) -> str:
    settings = run.record["settings"]
    return f"{'joint ' * settings['joint']}{settings['method']}"


def _known(run: Run) -> str | None:
    digest: str | None = run.record["inputs"].get("known", {}).get("sha256")
    return digest


def _standard_error(differences: NDArray[np.float64]) -> float:
    sums = [batch.sum() for batch in np.array_split(differences, min(BATCHES, len(differences)))]
    return float(np.std(sums, ddof=1) * np.sqrt(len(sums)))
