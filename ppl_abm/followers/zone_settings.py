"""What a run on zone counts may be asked for. Nothing here needs torch."""

from __future__ import annotations

from pydantic import Field

from ppl_abm.errors import InputError
from ppl_abm.followers.protocol import Job
from ppl_abm.scene import Settings, validated
from ppl_abm.zoning import MOST_ZONES, NEEDS_ZONES

METHOD = "kriging"


class KrigingSettings(Settings):
    """See `inference.counts.traffic.Arrivals`. The defaults were tuned on a railway concourse."""

    particles: int = Field(default=8192, ge=16, le=200_000)
    """Simulated walks."""
    arrival_rate: float | None = Field(default=None, ge=1e-6, le=1e4)
    """People a second, if not the scene's."""
    level: float = Field(default=0.5, ge=0, le=10)
    surges: float = Field(default=0.4, ge=0, le=10)
    bursts: float = Field(default=1.2, ge=0, le=10)
    burst_time: float = Field(default=40.0, ge=0.01, le=1e6)
    slow_time: float = Field(default=1800.0, ge=0.01, le=1e9)
    party: float = Field(default=1.2, ge=1, le=100)
    misfit: float = Field(default=0.15, ge=0, le=10)
    history: int = Field(default=32, ge=1, le=1024)
    """Counts that each counter keeps."""
    memory: float = Field(default=600.0, ge=0, le=1e9)
    """Seconds after which a count is forgotten."""


def checked_settings(job: Job) -> KrigingSettings:
    if job.scene is None:
        raise InputError(f"counts do not say where they were taken; give --scene, {NEEDS_ZONES}")
    if not job.scene.zones:
        raise InputError(f"the scene has no zones for the counters; counts need {NEEDS_ZONES}")
    if len(job.scene.zones) > MOST_ZONES:
        raise InputError(f"the scene has {len(job.scene.zones)} zones; counts allow {MOST_ZONES}")
    if job.method not in (None, METHOD):
        raise InputError(f"counts on a floor use the method {METHOD}, not '{job.method}'")
    for flag, given in (("--joint", job.joint), ("--lag", job.lag), ("--known", job.known)):
        if given not in (None, False):
            raise InputError(f"{flag} does not apply to counts on a floor")
    return validated(KrigingSettings, dict(job.settings), f"the settings of {METHOD}")
