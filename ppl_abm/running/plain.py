"""A follower's snapshot as JSON and arrays, so that loading one can run no code."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inference import State
from inference.compiled import Array

OWN_PACKAGES = ("inference", "ppl_abm")
COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}


def to_plain(value: Any, arrays: dict[str, Array]) -> Any:
    """A tree for JSON. Its arrays are added to `arrays`, and it holds their names."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return ["array", name]
    if isinstance(value, Tensor):
        packed, order = _packed(value)
        return ["tensor", to_plain(packed, arrays), order, list(value.shape)]
    if isinstance(value, State):
        return ["state", value.time, to_plain(dict(value), arrays)]
    if isinstance(value, dict):
        return ["dict", *(to_plain(item, arrays) for item in value.items())]
    kind = tuple if isinstance(value, torch.Size) else type(value)
    if kind in COLLECTIONS.values():
        return [kind.__name__, *(to_plain(item, arrays) for item in value)]
    if not _is_own_record(kind):
        raise TypeError(f"a checkpoint cannot hold a {kind.__module__}.{kind.__name__}")
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return ["record", kind.__module__, kind.__name__, to_plain(fields, arrays)]


def from_plain(tree: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(tree, list):
        return tree
    match tree:
        case ["array", name]:
            return arrays[name]
        case ["tensor", packed, order, shape]:
            values = torch.from_numpy(from_plain(packed, arrays))
            return values.permute(np.argsort(order).tolist()).expand(shape)
        case ["state", time, fields]:
            return State(time=time, **from_plain(fields, arrays))
        case ["dict", *items]:
            return dict(from_plain(item, arrays) for item in items)
        case ["record", module, name, fields]:
            return _record(module, name, from_plain(fields, arrays))
        case [kind, *items] if kind in COLLECTIONS:
            return COLLECTIONS[kind](from_plain(item, arrays) for item in items)
    raise ValueError(f"not a part of a checkpoint: {str(tree)[:50]}")


def _packed(tensor: Tensor) -> tuple[Array, list[int]]:
    """The values with their axes in memory order, since the rounding of a sum depends on it."""
    for axis in range(tensor.dim()):
        if tensor.stride(axis) == 0 and tensor.size(axis):
            tensor = tensor.narrow(axis, 0, 1)
    order = sorted(range(tensor.dim()), key=lambda axis: -tensor.stride()[axis])
    return tensor.detach().permute(order).contiguous().numpy(), order


def _is_own_record(kind: object) -> bool:
    is_record = isinstance(kind, type) and dataclasses.is_dataclass(kind)
    return is_record and kind.__module__.partition(".")[0] in OWN_PACKAGES


def _record(module: str, name: str, fields: dict[str, Any]) -> Any:
    """Nothing is imported and no constructor runs, whatever the file names."""
    kind: Any = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if not _is_own_record(kind) or set(fields) != {f.name for f in dataclasses.fields(kind)}:
        raise ValueError(f"a checkpoint cannot hold a {module}.{name} with {sorted(fields)}")
    record = object.__new__(kind)
    for field, value in fields.items():
        object.__setattr__(record, field, value)
    return record
