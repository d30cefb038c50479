"""What a run on anonymous detections may be asked for. Nothing here needs torch."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, PositiveFloat

from ppl_abm.errors import InputError, warn
from ppl_abm.followers.protocol import Job
from ppl_abm.limits import MOST_SWEEPS
from ppl_abm.methods.settings import METHODS, AnyMethod, method_settings
from ppl_abm.scene import Settings, validated

METHOD, FILTERS = "correspondence", ("smc", "ukf")


class DetectionSettings(Settings):
    filter: Literal["smc", "ukf"] = "smc"
    """What follows each track."""
    detection: float | None = Field(default=None, gt=0, le=1)
    """This and `clutter` replace the scene's. What neither gives is learned."""
    clutter: float | None = Field(default=None, ge=0, le=1e6)
    cell: float = Field(default=2.0, ge=1e-3, le=1e6)
    """The side of the cells in which the starts and ends of tracks are tallied."""
    commitment: float = Field(default=0.3, ge=0, le=1)
    longest_gap: PositiveFloat | None = None
    """Between frames, for tracks to go on. None is 25 of the model's steps."""
    most_thinning: int = Field(default=32, ge=1, le=MOST_SWEEPS)
    """Sweeps between draws at which the chains are given up as not mixed."""


def checked_settings(job: Job) -> tuple[DetectionSettings, AnyMethod]:
    """The sampler's settings, and those of the local filter."""
    if job.method not in (None, METHOD, *FILTERS):
        choices = f"{METHOD}, {' or '.join(FILTERS)}"
        raise InputError(f"anonymous detections need the method {choices}, not '{job.method}'")
    flags = {"--joint": job.joint, "--lag": job.lag, "--known": job.known is not None}
    for flag, given in (flags | {"--guide": "guide" in job.settings}).items():
        if given:
            raise InputError(f"{flag} needs readings with ids; these are anonymous detections")
    own = {k: v for k, v in job.settings.items() if k in DetectionSettings.model_fields}
    others = {k: v for k, v in job.settings.items() if k not in own}
    # A key that no filter has is most likely one of the sampler's, misspelt.
    of_filters = {key for name in FILTERS for key in METHODS[name][0].model_fields}
    own |= {k: v for k, v in others.items() if k not in of_filters}
    if job.method in FILTERS and own.setdefault("filter", job.method) != job.method:
        raise InputError(f"--method {job.method} contradicts the setting filter={own['filter']}")
    chosen = validated(DetectionSettings, own, f"the settings of {METHOD}")
    if chosen.filter == "ukf" and others.pop("particles", None) is not None:
        warn("ukf has no particles; that option is ignored")
    return chosen, method_settings(chosen.filter, False, others)
