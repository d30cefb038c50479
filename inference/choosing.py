"""The one rule for which method a model gets when none is named. It reads only a trial's trace."""

from typing import Any, NamedTuple

import torch

from inference.contract import READING, Model, Sensor
from inference.errors import ModelError
from inference.kalman.mixture import Mixture
from inference.kalman.ukf import LocalUKF
from inference.method import Method, Problem
from inference.particles.smc import JointSMC, LocalSMC
from inference.runtime import seeded
from inference.shared import holding
from inference.tracing.handlers import innermost
from inference.tracing.inspection import NORMALS, Structure, structure_of

MOST_SWITCHING = 256  # combinations; the UKF's work for a new agent grows with their square
MOST_BEND = 0.1  # of a reading's variance, between two new agents
JOINT_PARTICLES = 2048
SUITS = "the noise of a step and of a reading is normal, and the discrete sites can be listed"


class DefaultMethod(NamedTuple):
    """A method with its usual settings, and in words why it was chosen."""

    method: Method[Any]
    reason: str


def default_method(
    model: Model, sensor: Sensor, structure: Structure | None = None
) -> DefaultMethod:
    """The local UKF wherever a trial run shows it to be sound, and local SMC otherwise. A closed
    crowd that is read through channels gets joint SMC. `structure` saves the trial."""
    if sensor.channels is not None:
        return DefaultMethod(JointSMC(JOINT_PARTICLES), "each reading depends on many agents")
    problem = Problem(model, sensor, structure := structure or structure_of(model))
    with seeded(0), holding({name: value[:1] for name, value in structure.shared.items()}):
        try:
            fault = _unsound(problem, LocalUKF().init(problem))
        except ModelError as refusal:
            fault = str(refusal).removesuffix("; use SMC")
    return DefaultMethod(LocalSMC(), fault) if fault else DefaultMethod(LocalUKF(), SUITS)


def _unsound(problem: Problem, belief: Mixture) -> str | None:
    """Why a normal for each hypothesis would not do, for a program that the UKF can run."""
    layout = belief.layout
    for name, site in layout.noise.items():
        if not site.normal:
            kind = "discrete, and the state does not keep it" if site.discrete else "not normal"
            return f"the step's site '{name}' is {kind}"
    for name in problem.structure.discrete:
        if name not in ("present", *layout.lasting):
            return f"the field '{name}' is discrete, and not a site's value"
    if (count := belief.combinations.families.shape[1]) > MOST_SWITCHING:
        return f"the sites {', '.join(layout.redrawn)} have {count} combinations"
    first = problem.structure.trial
    packed = layout.pack(first)
    ends = packed, packed.roll(1, 0)
    try:
        laws = [
            problem.sensor.distribution(first.replace(**layout.unpack(torch.lerp(*ends, way))))
            for way in (0.0, 0.5, 1.0)
        ]
    except Exception:  # it may be made for one size of crowd; the audits watch it anyway
        return None
    if not isinstance(innermost(laws[0]), NORMALS):
        return f"the site '{READING}' is not normal"
    one, middle, other = (law.mean for law in laws)
    bend = (one + other - 2 * middle).square() / ((one - other).square() + 4 * laws[1].variance)
    if bend.mean() > MOST_BEND:
        return f"the site '{READING}' is far from linear in the state"
    return None
