"""What every command needs from a model, whether its people are on a floor or on roads."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, TypeVar

from inference import Model, Sensor, blaming
from ppl_abm.errors import InputError
from ppl_abm.models.parameters import fix_from_scene
from ppl_abm.scene.schema import Scene, Settings


class SceneModel(Model):
    """A model that is built from a scene. Extend `CrowdModel` or `Evacuation`, not this."""

    name: ClassVar[str] = "custom"
    """The `model` of the scenes that it reads."""
    length_unit: ClassVar[str] = "m"
    """How reports label its lengths."""
    counts_steps: ClassVar[bool] = False
    """Whether its time is a number of steps, and not seconds."""
    behaviours: Sequence[str] = ()
    """The name of each value of the field `behaviour`."""
    parameters: Settings = Settings()
    scene: Scene

    def __init__(self, scene: Scene | None = None) -> None:
        self.scene = self.completed(scene)

    @classmethod
    @abstractmethod
    def completed(cls, scene: Scene | None) -> Scene:
        """The `scene`, with the model's defaults for whatever it leaves out."""

    def usual_settings(self) -> dict[str, Any]:
        """What is known of this crowd, as values for `--set`.

        A user's own values come before these. A method ignores the names that are not its own.
        """
        return {}

    @abstractmethod
    def count_sensor(self) -> Sensor:
        """The sensor that counts people at places."""

    @abstractmethod
    def phone_sensor(self) -> Sensor:
        """The sensor for the few people who are read by name beside counts."""


Built = TypeVar("Built", bound=SceneModel)


def build_model(kind: type[Built], scene: Scene | None, noise: float | None) -> Built:
    """A model of the class `kind` in `scene`. `noise`, if given, replaces the scene's."""
    with blaming_variant(kind, "__init__"):
        scene = kind.completed(scene).with_noise(noise)
        if scene.model != kind.name:
            raise InputError(f"the scene is for the model '{scene.model}', not '{kind.name}'")
        model = kind(scene)
        if variant_name(kind):  # its `__init__` may have assigned a prior over the scene's value
            fix_from_scene(model)
        return model


def variant_name(kind: type[SceneModel]) -> str | None:
    """The name of a user's class, or None for a model that ships with ppl-abm."""
    return None if kind.__module__.startswith("ppl_abm.") else kind.__name__


def blaming_variant(kind: type[SceneModel], method: str) -> AbstractContextManager[object]:
    """Report an error in a user's class as theirs. A shipped model's errors pass unchanged."""
    return blaming(kind, method) if variant_name(kind) else nullcontext()


def units_of(kind: type[SceneModel]) -> dict[str, object]:
    """What a run records, so that its pages can be labelled without loading the model."""
    return {"length_unit": kind.length_unit, "counts_steps": kind.counts_steps}
