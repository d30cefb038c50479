"""Runs when `ppl_abm` is imported: keeps released paths working, and checks for a name clash."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

# Each module in which a release defined public names, and the module that defines them now.
MOVED = {
    "calibration": "commands.calibrate.command",
    "comparison": "commands.compare",
    "conversion": "commands.convert",
    "demonstration": "commands.demo",
    "files.readings": "readings.reader",
    "files.runs": "runs.run",
    "files.scenes": "scene.storage readings.scenes",
    "fitting": "commands.fit",
    "placement": "commands.place.command",
    "scenarios": "commands.what_if.command",
    "scoring": "commands.score",
    "simulation": "commands.simulate.command",
    "sweeping": "commands.sweep",
    "tracking": "commands.track.command",
    "watching": "commands.watch.command",
    "workers": "parallel.workers",
    "zoning": "scene.zones sensors.counts",
}


class MovedModules:
    """An import hook that gives each old path the names of the modules that replaced it."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        return ModuleSpec(name, self) if package == "ppl_abm" and path in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks Python for an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        for path in MOVED[module.__name__.removeprefix("ppl_abm.")].split():
            names = vars(import_module(f"ppl_abm.{path}"))
            vars(module).update({name: names[name] for name in names if not name.startswith("_")})


def _refuse_shadowed_inference() -> None:
    found = find_spec("inference")
    if found and found.origin and not Path(found.origin).with_name("contract.py").exists():
        raise ImportError(
            f"{found.origin} hides the package `inference`, which ppl_abm needs; rename it"
        )


_refuse_shadowed_inference()
sys.meta_path.append(MovedModules())
