"""Road scenes small enough to work out on paper."""

import numpy as np

from ppl_abm import Scene
from ppl_abm.scene.roads import RoadGraph
from ppl_abm.scene.schema import CounterSettings, Roads, SensorSettings


def street(nodes=6, gaps=(), exits=("0",), rendezvous=(), counters=None, **parameters):
    """Nodes in a row, 80 m apart: a step's walk. There is no street after each of `gaps`."""
    edges = np.array([(node, node + 1) for node in range(nodes - 1) if node not in gaps])
    points = np.column_stack([80.0 * np.arange(nodes), np.zeros(nodes)])
    return Scene(
        model="evacuation",
        graph=RoadGraph(list(map(str, range(nodes))), points, edges, np.full(len(edges), 80.0)),
        roads=Roads(exits=list(exits), rendezvous=list(rendezvous)),
        counters=CounterSettings(**counters or {}),
        sensor=SensorSettings(noise=5.0),
        parameters=parameters,
    )
