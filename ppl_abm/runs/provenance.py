"""Records what a run was made from, so that it can be repeated, and resumed only as itself."""

import hashlib
import json
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.files.users_code import content_hash
from ppl_abm.readings.reader import Readings
from ppl_abm.runs.layout import FORMAT_VERSION
from ppl_abm.runs.protocol import RowSource
from ppl_abm.scene.schema import Scene

LIBRARIES = ("ppl-abm", "pyro-ppl", "torch", "numba", "numpy", "xarray")


def run_record(
    follower: RowSource, kind: str, seed: int, origin: str | None, **options: Any
) -> dict[str, Any]:
    """The part of `run.json` that is known at the start."""
    common = {"noise": follower.scene.sensor.noise, **options}
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        # As JSON gives them back, so that they compare equal to a checkpoint's.
        "settings": json.loads(json.dumps(follower.settings | common)),
        "seed": seed,
        "origin": origin,
        "units": follower.units,
        "tables": list(follower.tables),
        "versions": {"python": platform.python_version()} | {n: version(n) for n in LIBRARIES},
    }


def recipe_of(record: dict[str, Any], files: dict[str, dict[str, str]]) -> dict[str, Any]:
    """The settings and file hashes that must not change when a run is resumed."""
    hashes = {role: files.get(role, {}).get("sha256") for role in ("scene", "known")}
    shared = {name: record[name] for name in ("kind", "seed", "origin", "units")}
    return {**shared, **hashes, **record["settings"]}


def fingerprint(source: Scene | Readings | PathLike) -> dict[str, str]:
    """The hash of a file's bytes, or of the content of a scene or table that is not one file."""
    if isinstance(source, Readings):
        is_file = Path(source.name).is_file()
        return fingerprint(source.name) if is_file else {"sha256": source.digest}
    if isinstance(source, Scene):
        content = source.model_dump_json(exclude_defaults=True).encode()
        return {"sha256": hashlib.sha256(content).hexdigest()}
    return {"path": str(source), "sha256": hashlib.sha256(Path(source).read_bytes()).hexdigest()}


def parts_of(scene: Scene) -> dict[str, str]:
    """Hashes of what a scene keeps in the files beside it."""
    fields, graph = scene.fields, scene.graph
    arrays = fields and [fields.origin, fields.cell, fields.flows, fields.waiting]
    network = fields and sorted(fields.exit_network.items())
    roads = graph and [list(graph.names), graph.points, graph.edges, graph.lengths]
    draws = scene.draws and sorted(scene.draws.values.items())
    return {
        "set of fitted fields": content_hash([arrays, network]),
        "set of posterior draws": content_hash([draws]),
        "set of learned routes": content_hash([scene.routes and [*vars(scene.routes).values()]]),
        "road graph": content_hash([roads]),
    }


def reading_recipe(read: ReadOptions) -> dict[str, Any]:
    """The read options that decide what a row means, which must also stay the same."""
    options = {k: v for k, v in asdict(read).items() if k not in ("format", "origin", "sources")}
    if isinstance(read.homography, str | os.PathLike):
        options["homography"] = fingerprint(read.homography)["sha256"]
    plain = json.loads(json.dumps(options, default=str))
    return {"--" + name.replace("_", "-"): value or None for name, value in plain.items()}
