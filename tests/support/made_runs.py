"""Run folders written directly, so that a test knows every number in them."""

import json

import numpy as np
import pandas as pd
import xarray

from ppl_abm import Run, Scene, write_scene
from ppl_abm.estimation.occupancy import occupancy_rows
from ppl_abm.files.csv_writing import escaped, write_table
from ppl_abm.parallel.netcdf import tree_bytes
from ppl_abm.runs import layout
from ppl_abm.scene.schema import FloorPlan, Gate, rectangle

# The kinds of real run that the fixture `run_of` makes.
KINDS = ("smc", "ukf", "rjukf", "open floor", "nobody", "detections", "zones", "phones", "roads")
KINDS += ("sources",)
SETTINGS = {"model": "concourse", "method": "smc", "joint": False, "particles": 256}


def room(west="west", east="east", zone="middle"):
    gates = [Gate(name=west, ends=((0, 4), (0, 6))), Gate(name=east, ends=((20, 4), (20, 6)))]
    floor = FloorPlan(outline=rectangle(0, 0, 20, 10))
    return Scene(floor=floor, gates=gates, zones={zone: rectangle(8, 0, 12, 10)})


def made_run(folder, people=(), places=None, scene=None, groups=None, settings=None, **record):
    """`people` are `(time, id, x, y, present, {exit: chance})`, and each is read where they are.

    `places` maps each time to the chances of 0, 1, 2... people at each place.
    """
    folder.mkdir(exist_ok=True)
    rows = {
        "estimates.csv": [(t, i, p, x, y, 0.3, 0.2, 0, *[""] * 5) for t, i, x, y, p, _ in people],
        "forecasts.csv": [(t, i, 2, x + 2, y, 0.6, 0.4, 0) for t, i, x, y, *_ in people],
        "choices.csv": [
            (t, i, "exit", *option) for t, i, *_, exits in people for option in exits.items()
        ],
    }
    for time, chances in (places or {row[0]: {"floor": [0, 1]} for row in people}).items():
        arrays = [(place, np.asarray(each, float)) for place, each in chances.items()]
        names = {escaped(place): place for place in chances}
        for name, more in occupancy_rows(time, arrays).items():
            rows.setdefault(name, []).extend((t, names[place], *rest) for t, place, *rest in more)
    for name, table in rows.items():
        write_table(folder / name, pd.DataFrame(table, columns=layout.TABLES[name]))
    read = pd.DataFrame([row[:4] for row in people], columns=layout.READING_COLUMNS["tracks"])
    write_table(folder / layout.READINGS, read)
    write_scene(scene or room(), folder / layout.SCENE)
    (folder / layout.TREE).write_bytes(tree_bytes(xarray.DataTree.from_dict(groups or {})))
    record |= {"format_version": layout.FORMAT_VERSION, "settings": SETTINGS | (settings or {})}
    usual = {"kind": "tracks", "tables": list(rows), "inputs": {}, "complete": True}
    (folder / layout.RECORD).write_text(json.dumps(usual | record))
    return Run(folder)


def crossing(west="west", east="east", ann="ann"):
    """Over ten seconds, one person grows sure of the east gate, and another leaves by the west."""
    eastward = [(t, ann, 2 + t, 7, 1, {east: 0.5 + t / 20, west: 0.5 - t / 20}) for t in range(10)]
    westward = [(t, "bo", 6 - t, 3, 1, {west: 0.8, east: 0.2}) for t in range(6)]
    return sorted(eastward + westward, key=lambda row: row[0])
