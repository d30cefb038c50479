"""Online inference for any Pyro program with an `agents` plate."""

from inference.cloud import Cloud
from inference.contract import Model, Observation, Reading, Sensor
from inference.distributions import Chance, Choice, Gaussian, Sticky, TruncatedNormal
from inference.errors import ModelError
from inference.estimate import Estimate
from inference.guides import Guide, Lookahead, prior_guide, reading_guide
from inference.program import unroll
from inference.pyro_filter import pyro_smc_filter
from inference.smc import JointSMC, LocalSMC
from inference.state import State
from inference.tracker import Tracker

__all__ = [
    "Chance",
    "Choice",
    "Cloud",
    "Estimate",
    "Gaussian",
    "Guide",
    "JointSMC",
    "LocalSMC",
    "Lookahead",
    "Model",
    "ModelError",
    "Observation",
    "Reading",
    "Sensor",
    "State",
    "Sticky",
    "Tracker",
    "TruncatedNormal",
    "prior_guide",
    "pyro_smc_filter",
    "reading_guide",
    "unroll",
]
