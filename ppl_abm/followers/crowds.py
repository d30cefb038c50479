"""The model of people on a floor that a job asks for."""

from __future__ import annotations

from ppl_abm.errors import InputError, require_range
from ppl_abm.followers.protocol import Job
from ppl_abm.limits import LEAST_NOISE
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import build_model, model_class, model_name

LONGEST_FORECAST_STEPS = 100_000


def crowd_model(job: Job) -> CrowdModel:
    crowd = build_model(model_class(job.model, job.scene), job.scene, job.noise)
    if not isinstance(crowd, CrowdModel):
        raise InputError(f"{model_name(crowd)} needs counts; give positions with --phones")
    require_range("noise", crowd.scene.sensor.noise, LEAST_NOISE)
    for horizon in job.horizons:
        require_range("a forecast's horizon", horizon, 0, LONGEST_FORECAST_STEPS * crowd.time_step)
    return crowd
