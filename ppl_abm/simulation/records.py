"""What simulations of floors and of roads both write down."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ppl_abm.models.loading import SHIPPED, SceneModel
from ppl_abm.scene import Scene


def labelled(model: SceneModel, values: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Flat columns, with names in place of the numbers that have them."""
    labels = {name: np.array(names, object) for name, names in model.labels().items()}
    flat = {name: value.flatten().numpy() for name, value in values.items()}
    return {n: labels[n][value.astype(int)] if n in labels else value for n, value in flat.items()}


def scene_as_run(model: SceneModel, parameters: Mapping[str, Any]) -> Scene:
    """The model's scene with these parameters, and the name of a user's variant."""
    variant = None if type(model) in SHIPPED.values() else type(model).__name__
    return model.scene.model_copy(update={"parameters": parameters, "variant": variant})
