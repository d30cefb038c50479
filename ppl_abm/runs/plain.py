"""A follower's snapshot as JSON and arrays, so that loading one can run no code."""

import dataclasses
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inference import Array, State

COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}
SCALARS = {str, int, float, bool, type(None)}


def to_plain(snapshot: Any, packages: Collection[str]) -> tuple[Any, dict[str, Array]]:
    """A JSON tree and the arrays that it names. Only dataclasses of `packages` are allowed."""
    arrays: dict[str, Array] = {}
    stored: dict[int, Any] = {}  # so that a tensor which is held twice is written once

    def named(array: Array) -> list[str]:
        arrays[name := str(len(arrays))] = array
        return ["array", name]

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray | Tensor):
            if id(value) not in stored and isinstance(value, Tensor):
                packed, order = _packed(value)
                stored[id(value)] = ["tensor", named(packed), order, list(value.shape)]
            elif id(value) not in stored and isinstance(value, np.ndarray):
                stored[id(value)] = named(value)
            return stored[id(value)]
        if isinstance(value, State):
            return ["state", value.time, plain(dict(value))]
        if isinstance(value, dict):
            if _are_scalars(value) and _are_scalars(value.values()):
                return ["dict", *(["tuple", *item] for item in value.items())]
            return ["dict", *map(plain, value.items())]
        kind = tuple if isinstance(value, torch.Size) else type(value)
        if kind in COLLECTIONS.values():
            return [kind.__name__, *(value if _are_scalars(value) else map(plain, value))]
        if _record_type(kind.__module__, kind.__name__, packages) is not kind:
            raise TypeError(f"a checkpoint cannot hold a {kind.__module__}.{kind.__name__}")
        fields = {name: getattr(value, name) for name in _fields(kind)}
        return ["record", kind.__module__, kind.__name__, plain(fields)]

    try:
        return plain(snapshot), dict(arrays)
    finally:
        arrays.clear()  # `plain` refers to itself, so it would hold them until a collection


def from_plain(tree: Any, arrays: Mapping[str, Array], packages: Collection[str]) -> Any:
    if not isinstance(tree, list):
        return tree
    match tree:
        case ["array", name]:
            return arrays[name]
        case ["tensor", packed, order, shape]:
            values = torch.from_numpy(from_plain(packed, arrays, packages))
            return values.permute(np.argsort(order).tolist()).expand(shape)
        case ["state", time, fields]:
            return State(time=time, **from_plain(fields, arrays, packages))
        case ["dict", *items]:
            return dict(from_plain(item, arrays, packages) for item in items)
        case ["record", module, name, fields]:
            return _record(module, name, from_plain(fields, arrays, packages), packages)
        case [kind, *items] if kind in COLLECTIONS:
            return COLLECTIONS[kind](from_plain(item, arrays, packages) for item in items)
    raise ValueError(f"not a part of a checkpoint: {str(tree)[:50]}")


def _are_scalars(values: Iterable[Any]) -> bool:
    """A quick check that spares a long list of ids from being converted one by one."""
    return SCALARS.issuperset(map(type, values))


def _packed(tensor: Tensor) -> tuple[Array, list[int]]:
    """A tensor's values and axis order as in memory, since that order affects how sums round."""
    for axis in range(tensor.dim()):
        if tensor.stride(axis) == 0 and tensor.size(axis):
            tensor = tensor.narrow(axis, 0, 1)
    order = sorted(range(tensor.dim()), key=lambda axis: -tensor.stride()[axis])
    return tensor.detach().permute(order).contiguous().numpy(), order


def _record_type(module: str, name: str, packages: Collection[str]) -> Any:
    """The dataclass or named tuple of that name, or None. It never imports a module."""
    allowed = module in sys.modules and module.partition(".")[0] in packages
    kind = vars(sys.modules[module]).get(name) if allowed else None
    return kind if isinstance(kind, type) and _fields(kind) else None


def _fields(kind: type) -> list[str]:
    """The fields to store. A dataclass that derives some lists the others in `_fields`."""
    if dataclasses.is_dataclass(kind):
        return list(getattr(kind, "_fields", [field.name for field in dataclasses.fields(kind)]))
    return list(getattr(kind, "_fields", ())) if issubclass(kind, tuple) else []


def _record(module: str, name: str, fields: dict[str, Any], packages: Collection[str]) -> Any:
    """Rebuild a record without running its constructor."""
    kind = _record_type(module, name, packages)
    if kind is None or list(fields) != _fields(kind):
        raise ValueError(f"a checkpoint cannot hold a {module}.{name} with {sorted(fields)}")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    record = object.__new__(kind)
    for field, value in fields.items():
        object.__setattr__(record, field, value)
    return record
