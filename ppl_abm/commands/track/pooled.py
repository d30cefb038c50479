"""Chains that run apart on workers. Their estimates are pooled, and then written."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from inference import Approximation, ApproximationWarning, Reading
from ppl_abm.estimation.follower import Follower
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.summary import Summary
from ppl_abm.files.users_code import users_files
from ppl_abm.parallel.workers import Workers
from ppl_abm.readings.reader import Readings
from ppl_abm.runs.protocol import Outcome, Rows


class PooledFollower:
    """Runs every chain to the end first, and then answers a run folder as a `Follower` does."""

    def __init__(self, like: Follower, readings: Readings, workers: Workers) -> None:
        self.scene, self.tables, self.settings = like.scene, like.tables, like.settings
        self.units, self._like = like.units, like
        job = like.job  # a worker is sent the code itself, since its files may differ
        if users_files(job.model):
            job = replace(job, model=type(like.setup.model))
        if users_files(job.method):
            job = replace(job, method=like.setup.method, settings={})
        jobs = [replace(job, chains=1, first_chain=n) for n in range(like.settings["chains"])]
        with workers:
            chains = workers.map(run_chain, [{"job": j, "readings": readings} for j in jobs])
        summaries, self._outcomes, self._warnings, doubts = zip(*chains, strict=True)
        distinct = {(each["cause"], each["site"]): each for chain in doubts for each in chain}
        self.approximations = list(distinct.values())
        for each in self.approximations:
            Approximation(**each).warn()
        self._by_time = {each[0].time: each for each in zip(*summaries, strict=True)}

    def update(self, reading: Reading) -> Rows:
        return self._like.rows(Summary.pool(self._by_time[reading.time]))

    def finish(self) -> Outcome:
        import xarray  # slow to import

        for warning in self._warnings[0]:
            warnings.warn(warning, stacklevel=2)
        trees, totals = zip(*((each.tree, each.totals) for each in self._outcomes), strict=True)
        groups = {}
        in_all = set.intersection(*(set(tree.children) for tree in trees))
        for name in sorted(in_all - {"observed_data"}):
            joined = xarray.concat(
                [tree[name].to_dataset() for tree in trees], "chain", join="inner"
            )
            groups[name] = joined.assign_coords(chain=np.arange(len(trees)))
        if "posterior_predictive" in groups:
            rows = groups["posterior_predictive"]["row"].values
            groups["observed_data"] = trees[0]["observed_data"].to_dataset().sel(row=rows)
        evidence = [value for each in totals for value in each["log_evidence"]]
        restarts = max(each["restarts"] for each in totals)
        pooled = {"log_evidence": evidence, "restarts": restarts}
        return Outcome(xarray.DataTree.from_dict(groups), pooled, {}, self._outcomes[0].learned)

    def snapshot(self) -> Any:
        """The alerts are all its state, since a resumed run runs the chains again."""
        return self._like.alerts.states

    def restore(self, snapshot: Any) -> None:
        self._like.alerts.states = snapshot


def run_chain(
    job: Job, readings: Readings
) -> tuple[list[Summary], Outcome, list[Warning | str], list[dict[str, Any]]]:
    """On a worker: a summary for each time, how the chain ended, the warnings at its end, and its
    approximations."""
    follower = Follower(replace(job, preview=None))
    with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        summaries = [follower.summarise(reading) for reading in readings]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcome = follower.finish()
    return summaries, outcome, [each.message for each in caught], follower.approximations
