"""Follows people whose readings carry their ids."""

from __future__ import annotations

from typing import Any

from inference import LocalUKF, ModelError, Smoother, Tracker
from inference.errors import blaming
from inference.runtime import one_torch_thread
from ppl_abm.errors import InputError, warn
from ppl_abm.files.known import known_values
from ppl_abm.followers import summaries
from ppl_abm.followers.crowds import crowd_model
from ppl_abm.followers.plausibility import warn_of_misfit, warn_of_poor_fit, warn_of_unfollowed
from ppl_abm.followers.protocol import Job, Moment, Outcome, Rows
from ppl_abm.limits import check_particles
from ppl_abm.methods.building import build_method
from ppl_abm.methods.settings import AnyMethod, SMCSettings, method_settings
from ppl_abm.models.concourse import Concourse
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import model_name
from ppl_abm.sensors.positions import PositionSensor

SAMPLED_LAG = 5  # beyond it, too few distinct pasts survive in a sample


class IdentifiedFollower:
    def __init__(self, job: Job) -> None:
        self._crowd = crowd = crowd_model(job)
        method, chains = job.method or _usual_method(job, crowd), job.chains or 1
        chosen = _chosen_settings(job, method)
        known = _known(job, crowd)
        self._samples = getattr(chosen, "particles", 1) * chains
        if job.preview is not None and len(job.preview):
            check_particles(self._samples, job.preview["time"].value_counts().max())
        with blaming(crowd, "sensor"):
            problem = (crowd, crowd.sensor(), build_method(chosen, job.joint, crowd))
        options: dict[str, Any] = {"seed": job.seed, "known": known, "chains": chains}
        self._tracker = Tracker(*problem, **options, first_chain=job.first_chain)
        self._smoother = Smoother(*problem, job.lag, **options) if job.lag else None
        self._horizons = job.horizons
        self._counts = {"restarts": 0, "contradictions": 0, "rows": 0}

        self.scene = crowd.scene
        self.tables = (*summaries.CROWD_TABLES, *["smoothed.csv"] * bool(job.lag))
        self.settings = {
            "model": model_name(crowd),
            "method": method,
            "joint": job.joint,
            "chains": chains,
            **chosen.model_dump(),
        }

    def update(self, moment: Moment) -> Rows:
        check_particles(self._samples, len(moment.reading.ids))
        estimate = self._tracker.update(moment.reading)
        self._counts["restarts"] += len(estimate.restarted)
        self._counts["contradictions"] += estimate.contradictions
        self._counts["rows"] += len(moment.reading.ids)
        ahead = self._tracker.forecasts(self._horizons) if self._horizons else []
        with one_torch_thread():
            forecasts = dict(zip(self._horizons, ahead, strict=True))
            rows = summaries.crowd_rows(self._crowd, estimate, forecasts)
            if self._smoother:
                done = self._smoother.update(moment.reading)
                rows["smoothed.csv"] = list(summaries.smoothed_rows(done))
        return rows

    def finish(self) -> Outcome:
        warn_of_poor_fit(**self._counts)
        tree = self._tracker.to_datatree()
        evidence = tree["sample_stats"]["log_evidence"].sum("time").to_numpy().tolist()
        totals = {"log_evidence": evidence, "restarts": self._counts["restarts"]}
        if self._smoother is None:
            return Outcome(tree, totals)
        last = list(summaries.smoothed_rows(self._smoother.finish()))
        return Outcome(tree, totals, {"smoothed.csv": last})

    def snapshot(self) -> Any:
        return self._tracker.snapshot(), self._smoother and self._smoother.snapshot(), self._counts

    def restore(self, snapshot: Any) -> None:
        tracker, smoother, self._counts = snapshot
        self._tracker.restore(tracker)
        if self._smoother:
            self._smoother.restore(smoother)


def build(job: Job) -> IdentifiedFollower:
    return IdentifiedFollower(job)


def _usual_method(job: Job, crowd: CrowdModel) -> str:
    """The UKF where it is known to do best, and SMC wherever it might not run."""
    of_smc = job.settings.keys() & SMCSettings.model_fields.keys() - {"jitter"}
    if job.joint or of_smc or not isinstance(crowd, Concourse):
        return "smc"
    try:
        with blaming(crowd, "sensor"):
            sensor = crowd.sensor()
        Tracker(crowd, sensor, LocalUKF())
    except ModelError:
        return "smc"
    return "ukf" if type(sensor) is PositionSensor else "smc"


def _chosen_settings(job: Job, method: str) -> AnyMethod:
    if method == "correspondence":
        raise InputError("correspondence is for counts or anonymous detections; these have ids")
    given = dict(job.settings)
    if method in ("ukf", "rjukf") and given.pop("particles", None) is not None:
        warn(f"{method} has no particles; that option is ignored")
    if job.lag > SAMPLED_LAG and method in ("smc", "enkf"):
        warn(f"at a lag above {SAMPLED_LAG}, {method} smooths overconfidently; use ukf")
    return method_settings(method, job.joint, given)


def _known(job: Job, crowd: CrowdModel) -> dict[str, dict[str, float]]:
    """The known values by id, after any warnings that the whole file allows."""
    table = job.known
    if table and not crowd.scene.gates and {"entry", "exit"} & set(table.columns):
        raise InputError(f"{table.path} names gates, but there are none; give a --scene")
    known = known_values(table, crowd.attributes, crowd.labels()) if table else {}
    if job.preview is not None:
        warn_of_misfit(job.preview, crowd.scene)
        warn_of_unfollowed(known, job.preview, crowd.time_step)
    return known
