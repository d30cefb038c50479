"""Scene files: TOML, with fitted arrays or a road graph in a file beside it."""

from __future__ import annotations

import json
import re
import tomllib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ppl_abm.errors import InputError
from ppl_abm.files.contents import content_at
from ppl_abm.files.floors import read_floor
from ppl_abm.files.roads import read_roads, write_roads
from ppl_abm.files.text import PathLike, read_text, staged
from ppl_abm.scene import FittedFields, Roads, Scene, validated

FORMAT_VERSION = 1
NETWORK = "exit_network."


def read_scene(path: PathLike) -> Scene:
    """A road graph stands for an evacuation on it, and a floor plan for a scene with no gates."""
    content = content_at(path)
    if content == "graphml" or Path(path).suffix.lower() == ".graphml":
        return Scene(model="evacuation", roads=Roads(), graph=read_roads(path))
    if content in ("wkt", "geojson", "jupedsim"):
        return Scene(floor=read_floor(path))
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    version = values.pop("format_version", 1)
    if str(version) != str(FORMAT_VERSION):
        raise InputError(
            f"{path}: format_version is {version!r}; this release reads {FORMAT_VERSION}"
        )
    if "fields" in values:
        values["fields"] = _read_fields(Path(path).parent / str(values["fields"]))
    if isinstance(roads := values.get("roads"), dict):
        values.setdefault("model", "evacuation")
        if "file" in roads:
            values["graph"] = read_roads(Path(path).parent / str(roads.pop("file")))
    return validated(Scene, values, str(path))


def as_scene(scene: Scene | PathLike | None) -> Scene | None:
    return scene if scene is None or isinstance(scene, Scene) else read_scene(scene)


def write_scene(scene: Scene, path: PathLike) -> None:
    path = Path(path)
    values = scene.model_dump(mode="json", exclude_none=True)
    arrays, roads, _ = scene_files(path.name)
    if scene.graph:
        values["roads"] = {"file": roads} | values.get("roads", {})
    head = {"format_version": FORMAT_VERSION} | ({"fields": arrays} if scene.fields else {})
    beside = [name for name, part in ((arrays, scene.fields), (roads, scene.graph)) if part]
    with staged(path.parent, [*beside, path.name]) as scratch:
        if scene.graph:
            write_roads(scene.graph, scratch / roads)
        (scratch / path.name).write_text(_toml(head | values), encoding="utf-8")
        if fields := scene.fields:
            network: dict[str, Any] = {NETWORK + k: v for k, v in fields.exit_network.items()}
            np.savez_compressed(
                scratch / arrays,
                origin=fields.origin,
                cell=fields.cell,
                exits=list(fields.flows),
                flows=np.stack(list(fields.flows.values())),
                waiting=fields.waiting,
                **network,
            )


def scene_files(name: str) -> tuple[str, str, str]:
    """The files that `write_scene` may write for this name: arrays, roads, and the scene."""
    # Not plain `.graphml`, which could be the user's own download.
    return f"{Path(name).stem}.fields.npz", f"{Path(name).stem}.roads.graphml", name


def _read_fields(path: Path) -> FittedFields:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            (x, y), cell = arrays["origin"].tolist(), float(arrays["cell"])
            flows, waiting = arrays["flows"], arrays["waiting"]
            by_exit = dict(zip(arrays["exits"].tolist(), flows, strict=True))
            network = {k.removeprefix(NETWORK): arrays[k] for k in arrays if k.startswith(NETWORK)}
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; keep it beside the scene that names it") from None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not the arrays of a fitted scene: {error}") from None
    shaped = waiting.ndim == 2 and min(waiting.shape) > 1 and flows.shape[1:] == (*waiting.shape, 2)
    if not (shaped and cell > 0 and np.isfinite(flows).all() and np.isfinite(waiting).all()):
        raise InputError(f"{path}: its arrays are damaged; fit the scene again")
    return FittedFields((x, y), cell, by_exit, waiting, network)


def _toml(table: dict[str, Any], prefix: str = "") -> str:
    """TOML with points kept on one line; the usual writers give each number a line of its own."""
    lines, sections = [], []
    for key, value in table.items():
        name = prefix + _key(key)
        if isinstance(value, dict):
            if value:
                sections.append(f"\n[{name}]\n{_toml(value, name + '.')}")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            sections += [f"\n[[{name}]]\n{_toml(item, name + '.')}" for item in value]
        else:
            lines.append(f"{_key(key)} = {json.dumps(value, ensure_ascii=False)}\n")
    return "".join(lines + sections)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
