"""Draws what an evacuation's scene leaves open: roads, exits, rendezvous and counters."""

import numpy as np

from ppl_abm.errors import InputError, warn
from ppl_abm.models.evacuation.model import Evacuation, EvacuationParameters
from ppl_abm.scene.roads import RoadGraph, nearest_neighbour_graph
from ppl_abm.scene.schema import CounterSettings, Roads, Scene, validated, watched_at

LAYOUTS = ("random", "exit", "rendezvous", "both")
EXITS, RENDEZVOUS_POINTS = 2, 3
PAPER_COUNTERS, STREET_COUNTERS = 8, 40
ATTEMPTS = 200


def with_world(scene: Scene, random: np.random.Generator) -> Scene:
    """The scene with missing parts drawn as in Lueck 2019, section 4, on one connected piece."""
    parameters, graph = scene.parameters, scene.graph
    if graph is None:
        parameters = {"one_street_a_step": True} | parameters
        graph = _connected_graph(validated(EvacuationParameters, parameters, "parameters"), random)
    given = scene.roads or Roads()
    largest = np.flatnonzero(graph.pieces == np.bincount(graph.pieces).argmax())
    exits = given.exits or _some(graph, largest, EXITS, given.rendezvous, random)
    joined = np.flatnonzero(graph.joined_to([graph.index[name] for name in exits[:1]]))
    rendezvous = given.rendezvous
    if "rendezvous" not in given.model_fields_set:
        rendezvous = _some(graph, joined, RENDEZVOUS_POINTS, exits, random)
    world = {"graph": graph, "roads": Roads(exits=exits, rendezvous=rendezvous)}
    # Naming the sensor keeps a drawn graph from getting the noise of real streets.
    return scene.model_copy(update={**world, "parameters": parameters, "sensor": scene.sensor})


def with_counters(
    model: Evacuation, layout: str | None, count: int | None, random: np.random.Generator
) -> Scene:
    """The scene with `count` counters in a `layout`. Given neither, it keeps any that it has."""
    scene, graph = model.scene, model.graph
    settings, roads = scene.counters or CounterSettings(), scene.roads or Roads()
    if settings.places and layout is None and count is None:
        return scene
    if layout not in (None, *LAYOUTS):
        raise InputError(f"sensors must be {', '.join(LAYOUTS)}, not '{layout}'")
    chosen = roads.exits * (layout in ("exit", "both"))
    chosen = list(dict.fromkeys(chosen + roads.rendezvous * (layout in ("rendezvous", "both"))))
    inhabited = np.flatnonzero(model.inhabited)
    if count is None:
        usual = PAPER_COUNTERS if model.parameters.one_street_a_step else STREET_COUNTERS
        count = max(min(len(settings.places) or usual, len(inhabited)), len(chosen))
    if not len(chosen) <= count <= len(inhabited):
        limits = f"from {len(chosen)} to {len(inhabited)} counters"
        raise InputError(f"the layout '{layout or 'random'}' takes {limits} here, not {count}")
    chosen += _some(graph, inhabited, count - len(chosen), chosen, random)
    return watched_at(scene, chosen)


def warn_of_pieces(model: Evacuation) -> None:
    graph, messages = model.graph, []
    if len(cut_off := np.flatnonzero(~model.inhabited)):
        messages.append(
            f"{len(cut_off)} node(s), such as '{graph.names[cut_off[0]]}', have no way to an exit, "
            "and nobody is taken to be there"
        )
    if model.rendezvous and len(set(graph.pieces[model.inhabited])) > 1:
        messages.append("people with no way to their rendezvous wait where they are instead")
    if messages:
        pieces = f"the road graph is in {graph.pieces.max() + 1} pieces: "
        warn(pieces + "; ".join(messages))


def _connected_graph(given: EvacuationParameters, random: np.random.Generator) -> RoadGraph:
    for _ in range(ATTEMPTS):
        graph = nearest_neighbour_graph(given.nodes, given.neighbours, random)
        if not graph.pieces.any():
            return graph
    raise InputError(
        f"{ATTEMPTS} random graphs of {given.nodes} nodes were all in pieces; "
        f"raise parameters.neighbours above {given.neighbours}"
    )


def _some(
    graph: RoadGraph, nodes: np.ndarray, count: int, taken: list[str], random: np.random.Generator
) -> list[str]:
    shuffled = (graph.names[node] for node in random.permutation(nodes))
    return [name for name in shuffled if name not in taken][:count]
