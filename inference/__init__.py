"""Online inference for any Pyro program with an `agents` plate."""

from inference.cloud import Cloud
from inference.contract import Model, Observation, Reading, Sensor
from inference.distributions import Chance, Choice, Gaussian, Sticky, TruncatedNormal
from inference.errors import ModelError
from inference.estimate import Estimate
from inference.guides import Guide, Lookahead, prior_guide, reading_guide
from inference.kalman.enkf import JointEnKF, LocalEnKF
from inference.kalman.ensemble_update import Analysis
from inference.kalman.joint_rjukf import JointRJUKF
from inference.kalman.jumps import JumpGuide
from inference.kalman.rjukf import LocalRJUKF
from inference.kalman.sigma import SigmaPoints
from inference.kalman.ukf import JointUKF, LocalUKF
from inference.method import Known, Leg, Method, Problem, Update
from inference.particles.pyro_filter import pyro_smc_filter
from inference.particles.smc import JointSMC, LocalSMC
from inference.program import unroll
from inference.simulation import Simulated, draw_agents, simulate, walk
from inference.smoothing import Smoothed, Smoother
from inference.state import State
from inference.tracker import Tracker
from inference.training import train_guide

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
    "Known",
    "Leg",
    "LocalEnKF",
    "LocalRJUKF",
    "LocalSMC",
    "LocalUKF",
    "Lookahead",
    "Method",
    "Model",
    "ModelError",
    "Observation",
    "Problem",
    "Reading",
    "Sensor",
    "SigmaPoints",
    "Simulated",
    "Smoothed",
    "Smoother",
    "State",
    "Sticky",
    "Tracker",
    "TruncatedNormal",
    "Update",
    "draw_agents",
    "prior_guide",
    "pyro_smc_filter",
    "reading_guide",
    "simulate",
    "train_guide",
    "unroll",
    "walk",
]
