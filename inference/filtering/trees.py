"""Draws at some times, joined into a tree that ArviZ reads."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from inference.compiled import Array

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class GroupPart:
    """Part of an ArviZ group: some agents or places at one time."""

    group: str
    time: float
    ids: Sequence[str]
    variables: dict[str, Array]
    """`[chains, draws, ids, ...]`, or `[ids, ...]` in `observed_data`."""


def datasets(parts: Sequence[GroupPart]) -> dict[str, xarray.Dataset]:
    """Each group, along a flat `row` axis labelled `id@time`. A later part replaces an earlier
    one of the same group and time."""
    groups: dict[str, dict[float, GroupPart]] = {}
    for part in parts:
        groups.setdefault(part.group, {})[part.time] = part
    return {name: _joined([each[time] for time in sorted(each)]) for name, each in groups.items()}


def for_arviz(tree: xarray.DataTree) -> Any:
    """The tree as the installed ArviZ takes it: as it is for 1.x, or else as `InferenceData`."""
    try:
        import arviz  # slow to import
    except OSError:  # it notes the day of its last warning, in a home that may be read-only
        from unittest.mock import patch

        with TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
            import arviz

    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def for_either_arviz(tree: xarray.DataTree) -> Any:
    """As `for_arviz`, but an `InferenceData` also answers as the tree would."""
    if (data := for_arviz(tree)) is tree:
        return tree
    from inference.filtering.arviz_0 import TreeLike  # which needs that version

    return TreeLike.of(data)


def _joined(parts: list[GroupPart]) -> xarray.Dataset:
    import xarray  # slow to import, and needed only at the end of a run

    leading = () if parts[0].group == "observed_data" else ("chain", "draw")
    variables = {}
    for name in parts[0].variables:
        values = np.concatenate([part.variables[name] for part in parts], len(leading))
        trailing = (f"{name}_dim_{axis}" for axis in range(values.ndim - len(leading) - 1))
        variables[name] = ((*leading, "row", *trailing), values)
    dataset = xarray.Dataset(variables)
    rows = [(part.time, agent) for part in parts for agent in part.ids]
    coordinates: dict[Any, Any] = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
    coordinates["row"] = [f"{agent}@{time:.15g}" for time, agent in rows]
    coordinates["time"] = ("row", [time for time, _ in rows])
    coordinates["id"] = ("row", [agent for _, agent in rows])
    return dataset.assign_coords(coordinates)
