"""Turns a table of what is known about evacuees into the known values of a tracker."""

import math
from dataclasses import replace

import numpy as np

from inference import Array
from ppl_abm.errors import InputError
from ppl_abm.files.cells import is_missing
from ppl_abm.limits import check_particles
from ppl_abm.models.evacuation.model import Evacuation
from ppl_abm.readings.known import is_note, known_values
from ppl_abm.readings.tables import Table
from ppl_abm.scene.schema import Scene


def with_known_rendezvous(scene: Scene, known: Table | None) -> Scene:
    """The scene with any rendezvous that the table names added to its list."""
    if known is None or "rendezvous" not in known.columns or not (scene.graph and scene.roads):
        return scene
    named = [node for node in known.labels("rendezvous") if node in scene.graph.index]
    points = list(dict.fromkeys([*scene.roads.rendezvous, *named]))
    return scene.model_copy(update={"roads": scene.roads.model_copy(update={"rendezvous": points})})


def known_people(
    model: Evacuation, table: Table | None, phones: bool
) -> tuple[list[str], dict[str, dict[str, float]]]:
    """The table's ids, which take the first slots, and the known values of every slot."""
    rows = {} if table is None else _known_rows(model, table)
    agents = model.parameters.agents or len(rows)
    if not agents:
        advice = "set agents under [parameters] in the scene, or list them all in --known"
        raise InputError(f"counts cannot tell how many people there are; {advice}")
    check_particles(1, agents)
    if table and len(rows) > agents:
        raise table.fault(agents, f"this is one more than the scene's {agents} agents")
    padded = [*rows.values(), *[{}] * (agents - len(rows))]
    known = {n: np.array([row.get(n, math.nan) for row in padded]) for n in model.attributes}
    if table:
        _share_rendezvous(known, table)
        _require_way_out(model, known["start"], table)
    # People of whom nothing is known are alike, so any one way to group them is as good as all.
    loose = np.isnan(known["group"])
    if not phones and all(np.isnan(values[loose]).all() for values in known.values()):
        known["group"][loose] = agents + model.usual_groups(int(loose.sum())).numpy()
    # Above every label that the model draws for the others.
    known["group"] = np.where(np.isnan(known["group"]), math.nan, agents + _packed(known["group"]))
    known["entry_time"] = np.zeros(agents)
    by_slot = enumerate(np.column_stack(list(known.values())).tolist())
    return list(rows), {str(slot): dict(zip(known, row, strict=True)) for slot, row in by_slot}


def _known_rows(model: Evacuation, table: Table) -> dict[str, dict[str, float]]:
    usable = {"id", *(name.lower() for name in model.attributes)}
    if strange := {name for name in table.columns if not is_note(name)} - usable:
        choices = ", ".join(model.attributes)
        raise InputError(f"{table.path}: unknown column '{min(strange)}'; the model has {choices}")
    groups = table.labels("group") if "group" in table.columns else []
    numbers = {
        "group": {name: row for row, name in enumerate(groups) if not is_missing(name)},
        "rendezvous": {name: number for number, name in enumerate(model.rendezvous)},
        "start": model.graph.index,
    }
    columns = dict(table.columns)
    for column in sorted(numbers.keys() & columns.keys()):
        cells = table.labels(column)
        for row, cell in enumerate(cells):
            if cell not in numbers[column] and not is_missing(cell):
                raise table.fault(row, f"{column} is '{cell}', which is no node of the road graph")
        columns[column] = np.array([numbers[column].get(cell, math.nan) for cell in cells], float)
    labels = {name: names for name, names in model.labels().items() if name not in numbers}
    return known_values(replace(table, columns=columns), model.attributes, labels)


def _share_rendezvous(known: dict[str, Array], table: Table) -> None:
    """Give each group the rendezvous that any of its members states."""
    group, rendezvous = known["group"], known["rendezvous"]
    agreed: dict[float, float] = {}
    for row in np.flatnonzero(~np.isnan(group + rendezvous)).tolist():
        if agreed.setdefault(group[row], rendezvous[row]) != rendezvous[row]:
            raise table.fault(row, "an earlier member of this group has another rendezvous")
    rendezvous[:] = [agreed.get(label, own) for label, own in zip(group, rendezvous, strict=True)]


def _require_way_out(model: Evacuation, starts: Array, table: Table) -> None:
    given = np.flatnonzero(~np.isnan(starts))
    if len(trapped := given[~model.inhabited[starts[given].astype(int)]]):
        node = model.graph.names[int(starts[trapped[0]])]
        raise table.fault(int(trapped[0]), f"the start '{node}' has no way to an exit")


def _packed(labels: Array) -> Array:
    return np.unique(labels, return_inverse=True)[1]
