"""Online inference for any Pyro program with an `agents` plate."""

from inference.cloud import Cloud
from inference.contract import Model, Observation, Reading, Sensor
from inference.distributions import Chance, Choice, Gaussian, Sticky, TruncatedNormal
from inference.enkf import JointEnKF, LocalEnKF
from inference.ensemble_update import Analysis
from inference.errors import ModelError
from inference.estimate import Estimate
from inference.guides import Guide, Lookahead, prior_guide, reading_guide
from inference.joint_rjukf import JointRJUKF
from inference.jumps import JumpGuide
from inference.program import unroll
from inference.pyro_filter import pyro_smc_filter
from inference.rjukf import LocalRJUKF
from inference.sigma import SigmaPoints
from inference.smc import JointSMC, LocalSMC
from inference.smoothing import Smoothed, Smoother
from inference.state import State
from inference.tracker import Tracker
from inference.ukf import JointUKF, LocalUKF

__all__ = [
    "Analysis",
    "Chance",
    "Choice",
    "Cloud",
    "Estimate",
    "Gaussian",
    "Guide",
    "JointEnKF",
    "JointRJUKF",
    "JointSMC",
    "JointUKF",
    "JumpGuide",
    "LocalEnKF",
    "LocalRJUKF",
    "LocalSMC",
    "LocalUKF",
    "Lookahead",
    "Model",
    "ModelError",
    "Observation",
    "Reading",
    "Sensor",
    "SigmaPoints",
    "Smoothed",
    "Smoother",
    "State",
    "Sticky",
    "Tracker",
    "TruncatedNormal",
    "prior_guide",
    "pyro_smc_filter",
    "reading_guide",
    "unroll",
]
