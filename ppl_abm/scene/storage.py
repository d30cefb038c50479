"""Reads and writes scene files: TOML, with fitted arrays or a road graph in files beside it."""

import io
import json
import os
import re
import tomllib
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np

from ppl_abm.errors import InputError, warn
from ppl_abm.files.outputs import UNFINISHED, Ledger, is_input, write_files
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.scene.graphml import read_roads, write_roads
from ppl_abm.scene.schema import FittedFields, PosteriorDraws, RouteTallies, Scene, validated

FORMAT_VERSION = 1
DEEPEST = 32
NETWORK, DRAWN = "exit_network.", "posterior."
# Not plain `.graphml`, which could be the user's own download.
FIELDS, ROADS, DRAWS = ".fields.npz", ".roads.graphml", ".draws.npz"
ROUTES = ".routes.npz"


def read_toml_scene(path: PathLike) -> Scene:
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        values = None
    if values is None or _is_deeper(values, DEEPEST):
        raise InputError(f"{path}: not a scene: its values are nested too deeply")
    if "draws" in values and Path(path).with_name(UNFINISHED).is_file():
        warn(f"{path} may be out of date: calibrate has not finished there; repeat that command")
    version = values.pop("format_version", 1)
    if str(version) != str(FORMAT_VERSION):
        raise InputError(
            f"{path}: format_version is {version!r}; this release reads {FORMAT_VERSION}"
        )
    if "fields" in values:
        values["fields"] = _read_fields(Path(path).parent / str(values["fields"]))
    if "routes" in values:
        values["routes"] = _read_routes(Path(path).parent / str(values["routes"]))
    if "draws" in values:
        values["draws"] = _read_draws(Path(path).parent / str(values["draws"]))
    if isinstance(roads := values.get("roads"), dict):
        values.setdefault("model", "evacuation")
        if "file" in roads:
            values["graph"] = read_roads(Path(path).parent / str(roads.pop("file")))
    return validated(Scene, values, str(path))


def _is_deeper(value: object, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return levels < 0 or any(_is_deeper(each, levels - 1) for each in inner)


def write_scene(scene: Scene, path: PathLike) -> None:
    """Save `scene` as TOML at `path`. A file there that this did not write is kept beside it."""
    save_scene(scene, path, "write_scene")


def save_scene(scene: Scene, path: PathLike, by: str, inputs: Iterable[object] = ()) -> None:
    """Write a scene for the command `by`, without changing any of its `inputs`."""
    write_files(Path(path).parent, scene_files(scene, Path(path), by), by, inputs)


def scene_files(scene: Scene, path: Path, by: str) -> dict[str, bytes]:
    """The content of each of a scene's files by name. The TOML file comes last."""
    files: dict[str, bytes] = {}
    values = scene.model_dump(mode="json", exclude_none=True)
    if not scene.sources:
        del values["sources"]
    head: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for part, content in scene_parts(scene).items():
        name = _free_name(path, part, content, by)
        files[name] = content
        if part != ROADS:
            head[part.split(".")[1]] = name
        else:
            values["roads"] = {"file": name} | values.get("roads", {})
    return files | {path.name: toml_text(head | values).encode()}


def scene_parts(scene: Scene) -> dict[str, bytes]:
    """The arrays and roads that a scene keeps in side files, by the suffix of each file's name."""
    parts = {}
    if scene.routes:
        np.savez_compressed(buffer := io.BytesIO(), **vars(scene.routes))
        parts[ROUTES] = buffer.getvalue()
    if scene.draws:
        drawn: dict[str, Any] = {DRAWN + k: v for k, v in scene.draws.values.items()}
        np.savez_compressed(buffer := io.BytesIO(), **drawn)
        parts[DRAWS] = buffer.getvalue()
    if fields := scene.fields:
        network: dict[str, Any] = {NETWORK + k: v for k, v in fields.exit_network.items()}
        np.savez_compressed(
            buffer := io.BytesIO(),
            origin=fields.origin,
            cell=fields.cell,
            exits=list(fields.flows),
            flows=np.stack(list(fields.flows.values())),
            waiting=fields.waiting,
            **network,
        )
        parts[FIELDS] = buffer.getvalue()
    if scene.graph:
        write_roads(scene.graph, buffer := io.BytesIO())
        parts[ROADS] = buffer.getvalue()
    return parts


def scene_sources(scene: object) -> list[Path]:
    """The files that a scene is read from: its own, then those that it names."""
    if not isinstance(scene, str | os.PathLike):
        return []
    path, named = Path(scene), []
    with suppress(OSError, ValueError, AttributeError, RecursionError), catch_warnings():
        simplefilter("ignore")
        values = tomllib.loads(read_text(path))
        named = [
            *map(values.get, ("fields", "draws", "routes")),
            values.get("roads", {}).get("file"),
        ]
    return [path, *(path.parent / str(name) for name in named if name)]


def _free_name(path: Path, part: str, content: bytes, by: str) -> str:
    """A name for a side file that overwrites nothing which another scene, or a kept one, names."""
    others = {each for each in (path, *path.parent.glob("*.toml")) if each.is_file()}
    for number in count(1):
        side = path.with_name(f"{path.stem}{f'-{number}' * (number > 1)}{part}")
        if not side.is_file() or side.read_bytes() == content:
            break
        if Ledger(path.parent).shows(path.name, by):
            others.discard(path)
        if not any(is_input(side, scene_sources(other)) for other in others):
            break
    return side.name


@contextmanager
def _arrays(path: Path, what: str) -> Iterator[Any]:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            yield arrays
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; keep it beside the scene that names it") from None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not {what}: {error}") from None


def _read_routes(path: Path) -> RouteTallies:
    with _arrays(path, "the routes that a run learned") as arrays:
        cells, sums = arrays["cells"], arrays["sums"]
        np.unravel_index(cells, RouteTallies.SHAPE)
        if (
            sums.shape != (*cells.shape, 5)
            or not np.isfinite(sums).all()
            or (sums[:, 2:] < 0).any()
        ):
            raise ValueError("its sums are damaged")
    return RouteTallies(cells, sums)


def _read_draws(path: Path) -> PosteriorDraws:
    with _arrays(path, "the draws of a calibrated scene") as arrays:
        values = {key.removeprefix(DRAWN): arrays[key] for key in arrays}
        (count,) = {len(each) for each in values.values()}
        if not count or not all(np.isfinite(each).all() for each in values.values()):
            raise ValueError("a draw is missing")
    return PosteriorDraws(values)


def _read_fields(path: Path) -> FittedFields:
    with _arrays(path, "the arrays of a fitted scene") as arrays:
        (x, y), cell = arrays["origin"].tolist(), float(arrays["cell"])
        flows, waiting = arrays["flows"], arrays["waiting"]
        by_exit = dict(zip(arrays["exits"].tolist(), flows, strict=True))
        network = {k.removeprefix(NETWORK): arrays[k] for k in arrays if k.startswith(NETWORK)}
    shaped = waiting.ndim == 2 and min(waiting.shape) > 1 and flows.shape[1:] == (*waiting.shape, 2)
    if not (shaped and cell > 0 and np.isfinite(flows).all() and np.isfinite(waiting).all()):
        raise InputError(f"{path}: its arrays are damaged; fit the scene again")
    return FittedFields((x, y), cell, by_exit, waiting, network)


def toml_text(table: dict[str, Any], prefix: str = "") -> str:
    """TOML with points kept on one line; the usual writers give each number a line of its own."""
    lines, sections = [], []
    for key, value in table.items():
        name = prefix + _key(key)
        if isinstance(value, dict):
            if value:
                sections.append(f"\n[{name}]\n{toml_text(value, name + '.')}")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            sections += [f"\n[[{name}]]\n{toml_text(item, name + '.')}" for item in value]
        else:
            lines.append(f"{_key(key)} = {json.dumps(value, ensure_ascii=False)}\n")
    return "".join(lines + sections)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
