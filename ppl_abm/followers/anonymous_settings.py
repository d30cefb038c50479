"""What a run on anonymous detections may be asked for. Nothing here needs torch."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ppl_abm.errors import InputError
from ppl_abm.followers.protocol import Job
from ppl_abm.method_settings import AnyMethod, method_settings
from ppl_abm.scene import Settings, validated

METHOD, FILTERS = "correspondence", ("smc", "ukf")


class DetectionSettings(Settings):
    filter: Literal["smc", "ukf"] = "smc"
    """What follows each track."""
    detection: float | None = Field(default=None, gt=0, le=1)
    """This and `clutter` replace the scene's. What neither gives is learned."""
    clutter: float | None = Field(default=None, ge=0, le=1e6)
    most_thinning: int = Field(default=32, ge=1, le=4096)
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
    if job.method in FILTERS and own.setdefault("filter", job.method) != job.method:
        raise InputError(f"--method {job.method} contradicts the setting filter={own['filter']}")
    chosen = validated(DetectionSettings, own, f"the settings of {METHOD}")
    return chosen, method_settings(chosen.filter, False, others)
