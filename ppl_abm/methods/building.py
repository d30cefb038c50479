"""From a method's checked settings to the method."""

from __future__ import annotations

from typing import Any

import inference
from inference.kalman.jumps import even_guide
from inference.method import Method
from ppl_abm.methods import settings as settings_of
from ppl_abm.methods.vision import ConeOfVision
from ppl_abm.models.crowd import CrowdModel


def build_method(given: settings_of.AnyMethod, joint: bool, model: CrowdModel) -> Method[Any]:
    if isinstance(given, settings_of.SMCSettings):
        guide = inference.reading_guide if given.guide == "reading" else inference.prior_guide
        smc = inference.JointSMC if joint else inference.LocalSMC
        return smc(given.particles, guide, given.resample_below, given.jitter, given.move)
    if isinstance(given, settings_of.EnKFSettings):
        radius = given.radius if isinstance(given, settings_of.JointEnKFSettings) else None
        analysis = inference.Analysis(given.perturbed, given.inflation, radius)
        enkf = inference.JointEnKF if joint else inference.LocalEnKF
        return enkf(given.particles, analysis, given.jitter)
    assert isinstance(given, settings_of.UKFSettings)
    sigma = inference.SigmaPoints(given.alpha, given.beta, given.kappa)
    if isinstance(given, settings_of.LocalUKFSettings):
        local = inference.LocalUKF(sigma, given.jitter, given.hypotheses)
        if isinstance(given, settings_of.LocalRJUKFSettings):
            return inference.LocalRJUKF(local, _jump_guide(given, model), given.thinning)
        return local
    whole = inference.JointUKF(sigma, given.jitter)
    if isinstance(given, settings_of.JointRJUKFSettings):
        jumps = (given.redrawn, given.window, given.printed_ratio)
        return inference.JointRJUKF(whole, _jump_guide(given, model), *jumps)
    return whole


def _jump_guide(given: settings_of.RJUKFSettings, model: CrowdModel) -> inference.JumpGuide:
    return ConeOfVision(model.exits) if given.guide == "cone" and len(model.exits) else even_guide
