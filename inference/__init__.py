"""Online inference for any Pyro program with an `agents` plate."""

from inference import compiled
from inference.calibration.likelihood import Evaluated, Likelihood
from inference.calibration.offline import calibrate
from inference.calibration.online import Learning
from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import Model, Observation, Reading, Sensor
from inference.correspondence.groups import Correspondence
from inference.correspondence.kernels import KernelCorrespondence
from inference.correspondence.sampler import Sampler
from inference.counts.balance import Balance
from inference.counts.census import CountingSensor, Nodes, Places
from inference.counts.design import View, best_places
from inference.counts.kriging import Kriging
from inference.counts.traffic import Arrivals
from inference.detections.association import Association
from inference.detections.detector import Detector
from inference.detections.sensing import DetectionSensor
from inference.distributions import (
    Broadcasting,
    Chance,
    Choice,
    Finite,
    Gaussian,
    Sticky,
    TruncatedNormal,
    real,
    standard_normal,
    unit_uniform,
)
from inference.errors import ModelError, blaming
from inference.filtering.estimate import Estimate
from inference.filtering.forecast import Paths, roll_forward
from inference.filtering.smoothing import Smoothed, Smoother
from inference.filtering.tracker import Tracker
from inference.filtering.trees import for_arviz
from inference.kalman.enkf import JointEnKF, LocalEnKF
from inference.kalman.ensemble_update import Analysis
from inference.kalman.joint_rjukf import JointRJUKF
from inference.kalman.jumps import JumpGuide
from inference.kalman.rjukf import LocalRJUKF
from inference.kalman.sigma import SigmaPoints
from inference.kalman.ukf import JointUKF, LocalUKF
from inference.method import Known, Leg, Method, Problem, Update
from inference.occupancy import Numbers
from inference.particles.pyro_filter import pyro_smc_filter
from inference.particles.smc import JointSMC, LocalSMC
from inference.runtime import seeded
from inference.shared import (
    Switching,
    ancestral,
    carried,
    carry,
    declared,
    draw_shared,
    fix,
    free,
    held,
    holding,
    holds_many,
)
from inference.simulation import Simulated, draw_agents, simulate, walk
from inference.state import State, squared_length
from inference.tracing.guides import Guide, Lookahead, prior_guide, reading_guide
from inference.tracing.inspection import Structure, structure_of
from inference.tracing.interventions import Intervention
from inference.tracing.program import run_start, run_step, split_time, unroll
from inference.training import train_guide

__all__ = [
    "Analysis",
    "Array",
    "Arrivals",
    "Association",
    "Balance",
    "Broadcasting",
    "Chance",
    "Choice",
    "Cloud",
    "Correspondence",
    "CountingSensor",
    "DetectionSensor",
    "Detector",
    "Estimate",
    "Evaluated",
    "Finite",
    "Gaussian",
    "Guide",
    "Intervention",
    "JointEnKF",
    "JointRJUKF",
    "JointSMC",
    "JointUKF",
    "JumpGuide",
    "KernelCorrespondence",
    "Known",
    "Kriging",
    "Learning",
    "Leg",
    "Likelihood",
    "LocalEnKF",
    "LocalRJUKF",
    "LocalSMC",
    "LocalUKF",
    "Lookahead",
    "Method",
    "Model",
    "ModelError",
    "Nodes",
    "Numbers",
    "Observation",
    "Paths",
    "Places",
    "Problem",
    "Reading",
    "Sampler",
    "Sensor",
    "SigmaPoints",
    "Simulated",
    "Smoothed",
    "Smoother",
    "State",
    "Sticky",
    "Structure",
    "Switching",
    "Tracker",
    "TruncatedNormal",
    "Update",
    "View",
    "ancestral",
    "best_places",
    "blaming",
    "calibrate",
    "carried",
    "carry",
    "compiled",
    "declared",
    "draw_agents",
    "draw_shared",
    "fix",
    "for_arviz",
    "free",
    "held",
    "holding",
    "holds_many",
    "prior_guide",
    "pyro_smc_filter",
    "reading_guide",
    "real",
    "roll_forward",
    "run_start",
    "run_step",
    "seeded",
    "simulate",
    "split_time",
    "squared_length",
    "standard_normal",
    "structure_of",
    "train_guide",
    "unit_uniform",
    "unroll",
    "walk",
]
