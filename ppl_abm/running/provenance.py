"""What a run was made from: enough to repeat it, and to refuse to resume it as something else."""

from __future__ import annotations

import hashlib
import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ppl_abm.files.readings import Readings
from ppl_abm.files.text import PathLike
from ppl_abm.followers.protocol import Follower, Job
from ppl_abm.scene import Scene

LIBRARIES = ("ppl-abm", "pyro-ppl", "torch", "numba", "numpy", "xarray")


def settings_used(follower: Follower, job: Job) -> dict[str, Any]:
    """As JSON gives them back, so that they compare equal to a checkpoint's."""
    common = {"noise": follower.scene.sensor.noise, "forecast": job.horizons, "lag": job.lag}
    settings: dict[str, Any] = json.loads(json.dumps(follower.settings | common))
    return settings


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


def fingerprint(source: Scene | Readings | PathLike) -> dict[str, str]:
    """The hash of a file's bytes; or of the content, for what is not one file."""
    if isinstance(source, Readings):
        is_file = Path(source.name).is_file()
        return fingerprint(source.name) if is_file else {"sha256": source.digest}
    if isinstance(source, Scene):
        content = source.model_dump_json(exclude_defaults=True).encode()
        return {"sha256": hashlib.sha256(content).hexdigest()}
    return {"path": str(source), "sha256": hashlib.sha256(Path(source).read_bytes()).hexdigest()}


def model_files(model: object) -> list[Path]:
    """The file of a model that was given as `file.py:Name`."""
    return [Path(model.rpartition(":")[0])] if isinstance(model, str) and ":" in model else []
