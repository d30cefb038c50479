"""Follows people through detections that do not say who was seen."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from inference.correspondence.mixing import GOOD_ESS, GOOD_R_HAT
from inference.correspondence.sampler import Sampler
from inference.detections.detector import Detector, Tally
from inference.detections.tracker import AnonymousTracker
from inference.errors import blaming
from inference.runtime import one_torch_thread
from ppl_abm.errors import warn
from ppl_abm.followers import summaries
from ppl_abm.followers.anonymous_settings import METHOD, checked_settings
from ppl_abm.followers.crowds import crowd_model
from ppl_abm.followers.plausibility import warn_of_misfit
from ppl_abm.followers.protocol import Job, Moment, Outcome, Rows
from ppl_abm.limits import check_particles
from ppl_abm.methods.building import build_method
from ppl_abm.models.loading import model_name

CHAINS = 4
# Where fewer of the detections go on a track, after this many frames, something is amiss.
LEAST_FOLLOWED, FRAMES_TO_JUDGE = 1 / 3, 10


class AnonymousFollower:
    tables = summaries.CROWD_TABLES

    def __init__(self, job: Job) -> None:
        chosen, local = checked_settings(job)
        self._crowd = crowd = crowd_model(job)
        self._samples, chains = getattr(local, "particles", 1), job.chains or CHAINS
        if job.preview is not None and len(job.preview):
            check_particles(self._samples, job.preview["time"].value_counts().max())
            warn_of_misfit(job.preview, crowd.scene)
        rates = {"detection", "clutter"}
        given = crowd.scene.sensor.model_dump(include=rates)
        given |= chosen.model_dump(include=rates, exclude_none=True)
        sampler = Sampler(chains, most_thinning=chosen.most_thinning)
        with blaming(crowd, "sensor"):
            problem = (crowd, crowd.sensor(), build_method(local, False, crowd))
        self._tracker = AnonymousTracker(
            *problem,
            Detector(**given, cell=chosen.cell),
            sampler,
            commitment=chosen.commitment,
            longest_gap=chosen.longest_gap,
            seed=job.seed,
        )
        self._horizons = job.horizons
        self._counts = {"frames": 0, "unmixed": 0, "gaps": 0}
        self._time = math.inf

        self.scene = crowd.scene
        self.settings = {
            "model": model_name(crowd),
            "method": METHOD,
            "joint": False,
            "chains": chains,
            **chosen.model_dump(),
            **given,
            "longest_gap": self._tracker.longest_gap,
            **local.model_dump(exclude={"guide"}),
        }

    def update(self, moment: Moment) -> Rows:
        check_particles(self._samples, len(moment.reading.values))
        estimate = self._tracker.update(moment.reading)
        self._counts["frames"] += 1
        self._counts["gaps"] += int(estimate.time - self._time > self._tracker.longest_gap)
        self._time = estimate.time
        self._counts["unmixed"] += int(estimate.statistics[0]["unmixed"])
        ahead = self._tracker.forecasts(self._horizons) if self._horizons else []
        with one_torch_thread():
            forecasts = dict(zip(self._horizons, ahead, strict=True))
            return summaries.crowd_rows(self._crowd, estimate, forecasts)

    def finish(self) -> Outcome:
        for message in self._troubles():
            warn(message)
        rates = self._tracker.rates
        totals = self._counts | {"detection": rates.detection, "clutter": rates.clutter}
        return Outcome(self._tracker.to_datatree(), totals)

    def snapshot(self) -> Any:
        return self._tracker.snapshot(), dict(self._counts), self._time

    def restore(self, snapshot: Any) -> None:
        tracker, self._counts, self._time = snapshot
        self._tracker.restore(tracker)

    def _troubles(self) -> Iterator[str]:
        frames, unmixed, gaps = (self._counts[name] for name in ("frames", "unmixed", "gaps"))
        if unmixed:
            yield (
                f"{unmixed} of {frames} frame(s) had a sampler that has not mixed (R-hat above "
                f"{GOOD_R_HAT}, or ESS below {GOOD_ESS}); raise the setting most_thinning"
            )
        if gaps:
            yield (
                f"every track was closed at {gaps} gap(s) of more than "
                f"{self._tracker.longest_gap:g} between frames; that is the setting longest_gap"
            )
        rates = self._tracker.rates
        hits = rates.totals[Tally.HITS]
        expected = rates.detections - (rates.given.clutter or 0) * rates.frames
        if frames >= FRAMES_TO_JUDGE and hits < LEAST_FOLLOWED * expected:
            yield (
                f"only {hits / rates.detections:.0%} of the detections continued a track; unless "
                "the rest are false, check the units, the noise, and that a frame's rows have "
                "the same time"
            )


def build(job: Job) -> AnonymousFollower:
    return AnonymousFollower(job)
