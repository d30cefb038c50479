"""A model's parameters: read from its scene, fixed there, or freed to be learned."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import pyro.distributions as dist
from pydantic import BaseModel
from pyro.distributions import transforms
from pyro.nn import PyroSample
from torch import Tensor

from inference import Switching, declared, fix, held, real
from ppl_abm.files.users_code import fill_in
from ppl_abm.scene.schema import Scene, SomeSettings, validated

NOISE = "sensor.noise"


def fix_from_scene(model: Any) -> None:
    """Give each `PyroSample` of the model the value that its scene has for it, if any."""
    given = model.scene.parameters
    fix(model, {name: given[name] for name in declared(type(model)) if name in given})


def own_numbers(kind: type) -> list[str]:
    """The names of the `PyroSample`s of a model's class."""
    return [name for name, each in declared(kind).items() if not isinstance(each, Switching)]


def read_parameters(kind: type[SomeSettings], model: Any) -> SomeSettings:
    """The scene's `[parameters]` as a table. A `PyroSample` named after a key is its prior."""
    shared = declared(type(model)).keys()
    given = model.scene.parameters
    own = {k: v for k, v in given.items() if k not in shared or k in kind.model_fields}
    if "time_step" in kind.model_fields:  # which a variant's class may set
        fill_in(model, time_step=validated(kind, own, "parameters").model_dump()["time_step"])
        own["time_step"] = model.time_step
    table = validated(kind, own, "parameters")
    return cast(SomeSettings, Learnable(table)) if shared & kind.model_fields.keys() else table


class Learnable:
    """A table of parameters in which each number is replaced by any values held for its name."""

    def __init__(self, table: BaseModel, path: str = "") -> None:
        self._table, self._path = table, path

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _learnable(getattr(self._table, name), self._path + name)


def _learnable(value: Any, path: str) -> Any:
    if isinstance(value, float):
        return value if (bank := held(path)) is None else bank
    if isinstance(value, dict):
        return {key: _learnable(each, f"{path}.{key}") for key, each in value.items()}
    return Learnable(value, path + ".") if isinstance(value, BaseModel) else value


@dataclass(frozen=True)
class Around:
    """A prior about whatever value a scene gives a parameter.

    `--learn` gives any parameter `Around()`. A field of a model's table declares the prior that
    `fit` is to use, as `Annotated[float, PyroSample(Around(0.3))]`.
    """

    spread: float = 1.0
    """The standard deviation of the logarithm or, for a share, of the log odds."""

    def __call__(self, value: float, most: float = math.inf) -> Any:
        """Log-normal about `value`, or half-normal about zero. Logit-normal for a share."""
        if math.isinf(most):
            spread = real(self.spread)
            return dist.LogNormal(real(value).log(), spread) if value else dist.HalfNormal(spread)
        if most != 1:
            return dist.Uniform(real(0), real(most))
        odds = dist.Normal(real(value).logit(eps=0.05), self.spread)
        return dist.TransformedDistribution(odds, [transforms.SigmoidTransform()])


class Parameter(NamedTuple):
    """A real number in a model's table."""

    value: float
    most: float
    prior: Around | None
    """As its field declares it."""


def numbers_of(table: Any, path: str = "", facts: Sequence[Any] = ()) -> dict[str, Parameter]:
    """Each real parameter by its dotted name. The entries of a dict share its field's `facts`."""
    table, found = table._table if isinstance(table, Learnable) else table, {}
    fields = type(table).model_fields if isinstance(table, BaseModel) else {}
    for key, value in dict(table).items():
        own = fields[key].metadata if key in fields else facts
        if isinstance(value, float):
            most = min(
                (getattr(f, s, math.inf) for f in own for s in ("le", "lt")), default=math.inf
            )
            prior = next((fact.prior for fact in own if isinstance(fact, PyroSample)), None)
            found[path + key] = Parameter(value, most, prior)
        elif isinstance(value, BaseModel | dict):
            found |= numbers_of(value, f"{path}{key}.", own)
    return found


def make_learnable(model: Any) -> None:
    """Let any number of the model's table give way to the values that are held for its name."""
    if not isinstance(model.parameters, Learnable):
        model.parameters = Learnable(model.parameters)


def with_values(scene: Scene, model: Any, values: Mapping[str, Tensor | float]) -> Scene:
    """The scene with these values of the model's parameters, by their dotted names."""
    parameters, shared = dict(scene.parameters), declared(type(model))
    for name, given in values.items():
        value = given.tolist() if isinstance(given, Tensor) else given
        if name == NOISE or (name == "noise" and is_sensor_noise(model)):
            scene = scene.with_noise(float(value))  # type: ignore[arg-type]
            continue
        head, *path = name.split(".")
        if not path or name in shared:
            parameters[name] = value
            continue
        if parameters.get(head) is scene.parameters.get(head):  # not yet a whole copy
            parameters[head] = model.parameters.model_dump(mode="json")[head]
        table = parameters[head]
        for key in path[:-1]:
            table = table[key]
        table[path[-1]] = value
    return scene.model_copy(update={"parameters": parameters})


def is_sensor_noise(model: Any) -> bool:
    """Whether the name `noise` means the sensor's, because the model has no such parameter."""
    return "noise" not in {*declared(type(model)), *numbers_of(model.parameters)}
