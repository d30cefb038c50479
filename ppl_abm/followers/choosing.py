"""Which follower suits the readings and the model."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module

from ppl_abm.followers.protocol import Follower, Job
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import model_class

BY_KIND = {"tracks": "identified", "detections": "anonymous", "counts": "zones"}


def follower_for(kind: str, job: Job) -> Follower:
    # Resolved here once, since a user's file runs each time that it is named.
    model = model_class(job.model, job.scene)
    on_roads = kind == "counts" and not issubclass(model, CrowdModel)
    module = import_module(f"ppl_abm.followers.{'roads' if on_roads else BY_KIND[kind]}")
    follower: Follower = module.build(replace(job, model=model))
    if isinstance(job.model, str):
        follower.settings["model"] = job.model
    return follower
