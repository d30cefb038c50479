"""Ways round slow work that most tests are not about."""

import pickle
from copy import deepcopy
from functools import lru_cache
from io import BytesIO
from pathlib import Path

import pytest
import xarray

from inference import simulation, structure_of
from inference.shared import unfixed
from inference.tracking import tracker
from ppl_abm.runs import folder
from ppl_abm.runs.provenance import parts_of
from ppl_abm.space import shortest_paths

# For a test that reads a run's tables, and never its `run.nc`.
tables_only = pytest.mark.usefixtures("no_replicates")
PICKLED = b"\x89HDF, in name only"


def pickle_trees(patch):
    """Writing HDF5 takes most of a short run's time. The trees also go in the returned list."""
    trees = []

    def pickled(tree):
        trees.append(tree)
        return PICKLED + pickle.dumps(tree)

    patch.setattr(folder, "tree_bytes", pickled)
    return trees


def read_trees_once(patch):
    """Opens the trees of `pickle_trees`, and a real file only when its bytes are new."""
    open_datatree = xarray.open_datatree

    @lru_cache(maxsize=16)
    def loaded(content):
        if content.startswith(PICKLED):
            return pickle.loads(content.removeprefix(PICKLED))
        with open_datatree(BytesIO(content), engine="h5netcdf") as tree:
            return tree.load()

    def opened(source, **options):
        ours = isinstance(source, Path) and options in ({}, {"engine": "h5netcdf"})
        if ours and (content := source.read_bytes()).startswith(PICKLED[:4]):
            return loaded(content).copy(deep=True)
        return open_datatree(source, **options)

    patch.setattr(xarray, "open_datatree", opened)


def try_shipped_models_once(patch):
    """A trial run of one of our own models depends only on its scene."""
    structures = {}

    def remembered(model, *context):
        ours = type(model).__module__.startswith("ppl_abm.models.") and hasattr(model, "scene")
        if not ours or "<locals>" in type(model).__qualname__ or unfixed(model):
            return structure_of(model, *context)
        scene, compiled = model.scene, getattr(model, "compiled", None)
        text = scene.model_dump_json(exclude={"fields", "graph", "draws", "routes"})
        key = type(model), compiled, text, *parts_of(scene).values()
        if key not in structures:
            structures[key] = structure_of(model)
        return structures[key]

    for module in (tracker, simulation):
        patch.setattr(module, "structure_of", remembered)


def find_paths_once(patch):
    """Every model that is built would otherwise search the same floor again."""
    for name in ("costs_to", "directions_to", "streamlines_to"):
        patch.setattr(shortest_paths, name, _remembering(getattr(shortest_paths, name)))


def _remembering(function):
    answers = {}

    def remembered(gates, grid, cost):
        key = repr(gates), pickle.dumps(grid), cost.tobytes()
        if key not in answers:
            answers[key] = function(gates, grid, cost)
        return deepcopy(answers[key])

    return remembered
