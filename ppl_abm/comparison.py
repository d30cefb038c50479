"""`compare`: rank runs on the same readings by how well each predicted the next one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError
from ppl_abm.files.runs import Run
from ppl_abm.files.text import PathLike

# A model's misses come in runs, as when it is wrong about one person for a while.
BATCHES = 20


def compare(runs: Sequence[Run | PathLike]) -> pd.DataFrame:
    """A row for each run, best first.

    `score` is the summed one-step-ahead log predictive density, averaged over chains. `behind` is
    its distance from the best, and `standard_error` that of the distance, by batch means.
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
    return table.sort_values("behind", kind="stable", ignore_index=True)


def _scores(run: Run) -> NDArray[np.float64]:
    return run.to_datatree()["sample_stats"]["log_evidence"].mean("chain").to_numpy()


def _method(run: Run) -> str:
    settings = run.record["settings"]
    return f"{'joint ' * settings['joint']}{settings['method']}"


def _known(run: Run) -> str | None:
    digest: str | None = run.record["inputs"].get("known", {}).get("sha256")
    return digest


def _standard_error(differences: NDArray[np.float64]) -> float:
    sums = [batch.sum() for batch in np.array_split(differences, min(BATCHES, len(differences)))]
    return float(np.std(sums, ddof=1) * np.sqrt(len(sums)))
