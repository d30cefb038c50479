"""Find a model by name: a shipped one, or a user's `file.py:Name`."""

import hashlib
import sys
import traceback
import types
from contextlib import suppress
from pathlib import Path
from typing import Any

from inference import Model, fix
from ppl_abm.errors import InputError, warn
from ppl_abm.files.users_code import SENT
from ppl_abm.models.base import SceneModel
from ppl_abm.models.concourse.model import Concourse
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.evacuation.model import Evacuation
from ppl_abm.models.grand_central import GrandCentral
from ppl_abm.models.station import Station
from ppl_abm.scene.schema import Scene

ModelClass = type[CrowdModel] | type[Evacuation]
"""The two contracts that commands know: people on a floor, and people on roads."""
SHIPPED: dict[str, ModelClass] = {
    kind.name: kind for kind in (Station, GrandCentral, Concourse)
} | {Evacuation.name: Evacuation}


def model_class(model: str | type[Model] | None, scene: Scene | None) -> ModelClass:
    """The class that `model` names. With none given, the scene's model, or else `concourse`."""
    if model is None:
        if scene and scene.variant:
            advice = f"give --model FILE.py:{scene.variant} to use it"
            warn(f"the scene was made with the variant {scene.variant}; {advice}")
        return _shipped(scene.model) if scene else Concourse
    if isinstance(model, str):
        in_file = ":" in model or model.endswith(".py")
        return _checked(defined_in_file(model), model) if in_file else _shipped(model)
    return _checked(model, getattr(model, "__name__", repr(model)))


def _shipped(name: str) -> ModelClass:
    if name not in SHIPPED:
        raise InputError(f"unknown model '{name}'; use {', '.join(SHIPPED)}, or file.py:Name")
    return SHIPPED[name]


def defined_in_file(reference: str) -> Any:
    """Run a user's file, and give the model or method that `file.py:Name` names."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"'{reference}' names no class; write it as file.py:Name")
    module = _run_file(Path(file))
    if not hasattr(module, name):
        own = [key for key, value in vars(module).items() if _is_model(value, module.__name__)]
        raise InputError(f"{file} defines no '{name}'; its models are: {', '.join(own) or 'none'}")
    return getattr(module, name)


def _checked(kind: object, name: str) -> ModelClass:
    if not (isinstance(kind, type) and issubclass(kind, CrowdModel | Evacuation)):
        raise InputError(f"{name} is not a subclass of Concourse, another CrowdModel or Evacuation")
    if "PyroSample" in getattr(kind.__init__, "__code__", _checked.__code__).co_names:
        with suppress(Exception):  # a model that it has built declares the priors that it assigns
            fix(kind(kind.completed(None)), {})
    return kind


def _is_model(value: object, module: str) -> bool:
    return isinstance(value, type) and issubclass(value, SceneModel) and value.__module__ == module


def _run_file(path: Path) -> types.ModuleType:
    if path not in SENT and not path.is_file():
        raise InputError(f"{path}: no such model file")
    source, path = SENT.get(path) or path.read_bytes(), path.resolve()
    # Its own name could hide a real module, and its folder goes last for the same reason.
    module = types.ModuleType(f"ppl_abm_variant_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        raise InputError(f"{path.name}, line {error.lineno}: SyntaxError: {error.msg}") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        place = path.name + "".join(lines[-1:])
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    return module
