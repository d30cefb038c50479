"""Build a model whose parameters are to be learned, and the sensor that goes with it."""

import difflib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from inference import (
    ModelError,
    Observation,
    Paths,
    Sensor,
    State,
    blaming,
    declared,
    free,
    holding,
    real,
    run_start,
    seeded,
    structure_of,
)
from ppl_abm.errors import InputError
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.parameters import (
    NOISE,
    Around,
    is_sensor_noise,
    make_learnable,
    numbers_of,
    with_values,
)
from ppl_abm.scene.schema import Scene
from ppl_abm.sensors.positions import PositionSensor

TRIAL_SHAPE, TRIAL_STEPS = (11, 40), 3


def learning_model(
    kind: type[CrowdModel], scene: Scene | None, noise: float | None, learn: Sequence[str]
) -> tuple[CrowdModel, Sensor]:
    """A model and its sensor, in which each name of `learn` is a shared latent.

    A `PyroSample` keeps its prior, whatever value the scene has. Any other parameter, and the
    sensor's `noise`, gets the prior `Around` its value.
    """
    own = declared(kind)
    if scene and (freed := own.keys() & set(learn)):
        kept = {key: value for key, value in scene.parameters.items() if key not in freed}
        scene = scene.model_copy(update={"parameters": kept})
    model = build_model(kind, scene, noise)
    for name in own.keys() & set(learn):  # the class's default scene may have fixed it too
        vars(model).pop(name, None)
    sensor = sensor_of(model, model.sensor)
    numbers = numbers_of(model.parameters)
    noises = [NOISE, *["noise"] * is_sensor_noise(model)]
    priors = {}
    for name in dict.fromkeys(name for name in learn if name not in own):
        if name in noises:
            if not isinstance(sensor, PositionSensor) or sensor.learned_as:
                raise InputError(f"cannot learn '{name}' of this sensor; give it a PyroSample")
            sensor.learned_as = name
            priors[name] = Around()(sensor.noise)
        elif name in numbers:
            value, most, _ = numbers[name]
            make_learnable(model)
            _require_learnable(model, name, value, most)
            priors[name] = Around()(value, most)
        else:
            names = [*own, *numbers, noises[-1]]
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"did you mean '{close[0]}'?" if close else f"it has {', '.join(names)}"
            raise InputError(f"--learn: {kind.__name__} has no parameter '{name}'; {hint}")
    free(model, priors)
    return model, sensor


def calibrated_model(
    kind: type[CrowdModel], scene: Scene, particles: int
) -> tuple[CrowdModel, dict[str, Tensor]]:
    """A scene's model, and for each particle one of the scene's posterior draws.

    The values are `[particles, 1, ...]` by name, for `inference.carry` or `inference.holding`.
    They are evenly spaced among the draws. A scene that was not calibrated has none.
    """
    draws = scene.draws.values if scene.draws else {}
    model, _ = learning_model(kind, scene, None, list(draws))
    rows = {name: np.arange(particles) * len(each) // particles for name, each in draws.items()}
    return model, {name: torch.from_numpy(draws[name][rows[name], None]) for name in draws}


def _require_learnable(model: CrowdModel, name: str, value: float, most: float) -> None:
    """Refuse a parameter that the model copies as it is built, or needs as a plain number. Holding
    a value for it must have the same effect as putting that value in the scene."""
    other = 0.8 * value or min(0.3, most / 2)
    rebuilt = build_model(type(model), with_values(model.scene, model, {name: other}), None)
    shared = structure_of(rebuilt).shared
    refusal = f"--learn: '{name}' of {type(model).__name__} cannot be learned"
    try:
        with holding({name: real(other).expand(TRIAL_SHAPE[0], 1)}) as read:
            found = _trial(model, shared)
    except ModelError as error:
        raise InputError(f"{refusal}, since it must be one number: {error}") from None
    if name not in read:
        raise InputError(f"{refusal}, since neither `start` nor `step` reads it from `parameters`")
    if not all(map(torch.allclose, found, _trial(rebuilt, shared))):
        raise InputError(f"{refusal}, since the model uses it as it is built")


def _trial(model: CrowdModel, shared: Mapping[str, Tensor]) -> list[Tensor]:
    with seeded(0), holding({name: value[:1] for name, value in shared.items()}):
        paths = Paths(model, run_start(model, TRIAL_SHAPE, midway=True), {})
        state = paths.run(model.time_step, TRIAL_STEPS)
    return [value.double() for value in state.values()]


def sensor_of(model: CrowdModel, build: Callable[[], Sensor]) -> Sensor:
    """The sensor that `build` gives. If it reads a shared latent, it is rebuilt for every use."""
    values = structure_of(model).shared if declared(type(model)) else {}
    with (
        holding({name: value[:1] for name, value in values.items()}) as read,
        blaming(model, "sensor"),
    ):
        sensor = build()
    return _Rebuilt(build, sensor) if read & values.keys() else sensor


class _Rebuilt(Sensor):
    def __init__(self, build: Callable[[], Sensor], usual: Sensor) -> None:
        self.build, self.noise = build, float(real(usual.noise).mean())
        self.channels, self.measures, self.patience = usual.channels, usual.measures, usual.patience

    def distribution(self, state: State) -> TorchDistribution:
        return self.build().distribution(state)

    def observe(self, state: State, observation: Observation) -> None:
        self.build().observe(state, observation)
