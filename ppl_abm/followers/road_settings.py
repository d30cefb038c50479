"""The settings of the correspondence sampler on roads."""

from __future__ import annotations

from pydantic import Field

from ppl_abm.errors import InputError
from ppl_abm.followers.protocol import Job
from ppl_abm.limits import MOST_SWEEPS
from ppl_abm.scene import Settings, validated

METHOD = "correspondence"


class SamplerSettings(Settings):
    particles: int | None = Field(default=None, ge=8, le=1_000_000)
    """For each group. None chooses by the number of people."""
    most_thinning: int | None = Field(default=None, ge=1, le=MOST_SWEEPS)
    """Sweeps between draws at which the chains are given up as not mixed. None chooses too."""


class PaperSettings(SamplerSettings):
    """Lueck 2019's estimator."""

    particles: int | None = Field(default=50, ge=8, le=10_000)
    rolloff: float = Field(default=2.0, ge=0.5, le=10)
    """The paper's usual alpha, for which it gives no value."""
    printed: bool = False


def checked_settings(job: Job) -> SamplerSettings:
    if job.method not in (None, METHOD):
        raise InputError(f"counts on roads need the method {METHOD}, not '{job.method}'")
    if job.lag:
        raise InputError("--lag smooths tracks; it does not apply to counts")
    if job.joint and job.phones:
        raise InputError("the paper's estimator (--joint) takes no phones; leave out one of them")
    where = f"the settings of {'joint ' * job.joint}{METHOD}"
    given = validated(PaperSettings if job.joint else SamplerSettings, dict(job.settings), where)
    if isinstance(given, PaperSettings) and given.printed and (job.chains or 1) > 1:
        raise InputError("the sampler as printed has no chains; leave out --chains")
    return given
