"""Keeps the paths of modules that a release had in `filtering`."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = ("inference.filtering.tracker", "inference.filtering.smoothing")


class MovedToTracking:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks Python for an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__  # the import gives whatever then has this name
        sys.modules[name] = import_module(name.replace("filtering", "tracking"))


sys.meta_path.append(MovedToTracking())
