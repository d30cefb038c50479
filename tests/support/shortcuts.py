"""Ways round slow work that most tests are not about."""

import pickle
from copy import deepcopy

import pytest

from ppl_abm.runs import folder
from ppl_abm.space import shortest_paths

# For a test that reads a run's tables, and never its `run.nc`.
tables_only = pytest.mark.usefixtures("trees", "no_replicates")


def leave_trees_unwritten(patch):
    """Writing HDF5 takes most of a short run's time. The trees go in the list that is returned."""
    trees = []
    patch.setattr(folder, "tree_bytes", lambda tree: trees.append(tree) or b"\x89HDF")
    return trees


def find_paths_once(patch):
    """Every model that is built would otherwise search the same floor again."""
    for name in ("costs_to", "directions_to"):
        patch.setattr(shortest_paths, name, _remembering(getattr(shortest_paths, name)))


def _remembering(function):
    answers = {}

    def remembered(gates, grid, cost):
        key = repr(gates), pickle.dumps(grid), cost.tobytes()
        if key not in answers:
            answers[key] = function(gates, grid, cost)
        return deepcopy(answers[key])

    return remembered
