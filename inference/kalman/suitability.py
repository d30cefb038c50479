"""What the Kalman filters refuse: by a trial when they are built, and again as they run, since a
program may take a new branch at any time."""

from collections.abc import Iterable

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from inference.contract import READING, Observation, Sensor
from inference.kalman.layout import VectorLayout
from inference.method import Problem
from inference.refusals import WEIGHTED, check_method, refusal, refuse_weights
from inference.runtime import seeded
from inference.state import State
from inference.tracing.handlers import (
    Site,
    innermost,
    is_random,
    log_weight,
    sample_sites,
    unmasked,
    weighs,
)
from inference.tracing.inspection import ANGLES, varies
from inference.tracing.program import run_sensor

KALMAN = "a Kalman filter"
WIDE, PINNED = 0.25, 0.1  # a variance on the stretched scale, and the share of it that is left
ANGLE = "is an angle"
DEPENDENT = "is discrete, and depends on a real field or on another draw of its step"
UNCERTAIN = "is discrete, and not certain"


def checked_layout(problem: Problem, name: str, local: bool, jitter: float | None) -> VectorLayout:
    """Raises `ModelError` for what no Kalman filter can run."""
    check_method(problem, name, local, jitter)
    refuse_weights(problem, f"the {name}")
    if local and (together := problem.model.together):
        raise refusal(problem.model, f"the local {name}", together, "joins agents into blocks")
    structure = problem.structure
    for site in (site for site, kind in structure.sites.items() if kind.angle):
        raise refusal(problem.model, KALMAN, site, ANGLE)
    layout = VectorLayout.of(structure)
    for field in exact(problem, structure.discrete):
        if field not in layout.lasting:
            raise refusal(problem.model, KALMAN, field, f"{UNCERTAIN}, and not a site's value")
    with seeded(0):
        _try_sensor(problem.sensor, structure.trial)
    return layout


def exact(problem: Problem, fields: Iterable[str]) -> list[str]:
    """Those of the discrete `fields` that may not be approximated."""
    return [name for name in fields if name not in ("present", *problem.model.approximated)]


def require_certain(problem: Problem, state: State, fields: Iterable[str]) -> None:
    for name in exact(problem, fields):
        if varies(state, name):
            raise refusal(problem.model, "this Kalman filter", name, UNCERTAIN)


def require_linear(
    sensor: Sensor, layout: VectorLayout, points: State, before: Tensor, after: Tensor
) -> None:
    """Refuse an update that pinned down a wide, stretched field by reading it: over so wide a range
    the stretch is far from linear. `before` and `after` are the vectors' variances."""
    pinned = ((before > WIDE) & (after < PINNED * before)).reshape(-1, layout.size).any(0)
    for name in layout.shapes.keys() & layout.latents.keys():
        if not layout.latents[name].unbounded and (pinned & layout.components(name)).any():
            held = points.replace(**{name: points[name][:1].expand_as(points[name])})
            if not torch.equal(sensor.distribution(held).mean, sensor.distribution(points).mean):
                raise refusal(sensor, KALMAN, name, "is bounded, and far wider than its reading")


class Unweighted(Messenger):
    """Refuse the weights and angles that the trial run did not reach."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.model = problem.model

    def _pyro_sample(self, site: Site) -> None:
        if is_random(site) and (weighs(site) or isinstance(innermost(site["fn"]), ANGLES)):
            raise refusal(self.model, KALMAN, site["name"], WEIGHTED if weighs(site) else ANGLE)


def attendance(sensor: Sensor, points: State, observation: Observation) -> Tensor:
    """`[2, agents]`: the log chance of being read or missed like this, if present and if gone.

    That is all that `observe` may add to the plain reading, so it must be the same at all `points`.
    """
    if points.shape[0] == 1:
        points = State.concatenate([points, points], dim=0)
    last = torch.arange(points.shape[0]) == points.shape[0] - 1
    points = points.replace(present=~last.unsqueeze(-1).expand(points.shape))
    trace = poutine.trace(run_sensor).get_trace(sensor, points, observation)
    if not _is_plain(trace.nodes.get(READING), observation):
        raise refusal(sensor, KALMAN, READING, "is scaled, masked, changed or an angle")
    chances = torch.zeros(2, points.shape[1], dtype=torch.float64)
    for site in (site for site in sample_sites(trace) if site["name"] != READING):
        term = log_weight(site)
        if sensor.channels is not None or not term.dim() or (term[:-1] != term[0]).any():
            raise refusal(sensor, KALMAN, site["name"], "is more than a chance of being read")
        chances = chances + term[[0, -1]]
    if sensor.channels is None:
        chances[1].masked_fill_(observation.seen, -torch.inf)
    return chances


def _is_plain(site: Site | None, observation: Observation) -> bool:
    if site is None or not site["is_observed"] or unmasked(site["fn"]) is not site["fn"]:
        return False
    mask = True if site["mask"] is None else site["mask"]
    return bool(
        (observation.seen == mask).all()
        and (torch.as_tensor(site["scale"]) == 1).all()
        and torch.equal(site["value"], observation.values)
        and not isinstance(innermost(site["fn"]), ANGLES)
    )


def _try_sensor(sensor: Sensor, state: State) -> None:
    try:
        law = sensor.distribution(state)
        values = law.sample()[0]
        seen = torch.ones(len(values), dtype=torch.bool)
        observation = Observation(values, seen, 0.0 * seen, 0.0 * seen)
        trace = poutine.trace(run_sensor).get_trace(sensor, state, observation)
    except Exception:  # it may be made for one size of crowd; each update checks it anyway
        return
    attendance(sensor, state, observation)
    if not torch.allclose(trace.nodes[READING]["fn"].log_prob(values), law.log_prob(values)):
        raise refusal(sensor, KALMAN, READING, "has another law in `observe` than `distribution`")


def kalman_jitter(sensor: Sensor, layout: VectorLayout, given: float | None, usual: float) -> float:
    """Noise per axis on the measured field, at each step. Unless it is `given`, a model gets the
    `usual` share of the sensor's noise if it moves by discrete choices alone, whose jumps a few
    points cannot all find."""
    if given is not None:
        return given
    jumps = any(site.discrete for site in layout.noise.values())
    needed = jumps and sensor.measures is not None and sensor.measures not in layout.noise
    return usual * sensor.noise if needed else 0.0
