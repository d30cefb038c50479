"""Follows people through detections that do not say who was seen."""

from __future__ import annotations

import warnings
from typing import Any

from inference.anonymous import AnonymousTracker
from inference.detector import Detector
from inference.errors import blaming
from inference.matching import MatchingSampler
from inference.mixing import GOOD_ESS, GOOD_R_HAT
from inference.runtime import one_torch_thread
from ppl_abm import summaries
from ppl_abm.errors import InputWarning
from ppl_abm.followers.anonymous_settings import METHOD, checked_settings
from ppl_abm.followers.crowds import crowd_model, model_name
from ppl_abm.followers.protocol import Job, Moment, Outcome, Rows
from ppl_abm.limits import check_particles
from ppl_abm.methods import build_method

CHAINS = 4


class AnonymousFollower:
    tables = summaries.CROWD_TABLES

    def __init__(self, job: Job) -> None:
        chosen, local = checked_settings(job)
        self._crowd = crowd = crowd_model(job)
        self._samples, chains = getattr(local, "particles", 1), job.chains or CHAINS
        if job.preview is not None and len(job.preview):
            check_particles(self._samples, job.preview["time"].value_counts().max())
        rates = {"detection", "clutter"}
        given = crowd.scene.sensor.model_dump(include=rates)
        given |= chosen.model_dump(include=rates, exclude_none=True)
        sampler = MatchingSampler(chains, most_thinning=chosen.most_thinning)
        with blaming(crowd, "sensor"):
            problem = (crowd, crowd.sensor(), build_method(local, False, crowd))
        self._tracker = AnonymousTracker(*problem, Detector(**given), sampler, seed=job.seed)
        self._horizons = job.horizons
        self._counts = {"frames": 0, "unmixed": 0}

        self.scene = crowd.scene
        self.settings = {
            "model": model_name(crowd),
            "method": METHOD,
            "joint": False,
            "chains": chains,
            **chosen.model_dump(),
            **given,
            **local.model_dump(exclude={"guide"}),
        }

    def update(self, moment: Moment) -> Rows:
        check_particles(self._samples, len(moment.reading.values))
        estimate = self._tracker.update(moment.reading)
        self._counts["frames"] += 1
        self._counts["unmixed"] += int(estimate.statistics[0]["unmixed"])
        ahead = self._tracker.forecasts(self._horizons) if self._horizons else []
        with one_torch_thread():
            forecasts = dict(zip(self._horizons, ahead, strict=True))
            return summaries.crowd_rows(self._crowd, estimate, forecasts)

    def finish(self) -> Outcome:
        frames, unmixed = self._counts["frames"], self._counts["unmixed"]
        if unmixed:
            message = (
                f"{unmixed} of {frames} frame(s) had a sampler that has not mixed (R-hat above "
                f"{GOOD_R_HAT}, or ESS below {GOOD_ESS}); raise the setting most_thinning"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        rates = self._tracker.rates
        totals = {"unmixed": unmixed, "detection": rates.detection, "clutter": rates.clutter}
        return Outcome(self._tracker.to_datatree(), totals)

    def snapshot(self) -> Any:
        return self._tracker.snapshot(), dict(self._counts)

    def restore(self, snapshot: Any) -> None:
        tracker, self._counts = snapshot
        self._tracker.restore(tracker)


def build(job: Job) -> AnonymousFollower:
    return AnonymousFollower(job)
