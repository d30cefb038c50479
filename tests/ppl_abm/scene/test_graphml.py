import networkx as nx
import numpy as np
import pytest

from ppl_abm import InputError
from ppl_abm.scene.graphml import read_roads, write_roads

pytestmark = pytest.mark.usefixtures("every_warning_is_expected")

KEYS = {"x": "node", "y": "node", "street_count": "node", "length": "edge", "oneway": "edge"}
NODES = {"a": (0, 0), "b": (30, 0), "c": (30, 40)}


def graphml(folder, edges, nodes=NODES, crs=None):
    """As OSMnx saves one: directed, with declared types that its values do not keep to."""
    kinds = {"street_count": "long", "oneway": "boolean"}
    lines = ['<graphml xmlns="http://graphml.graphdrawing.org/xmlns">']
    for name, owner in (KEYS | {"crs": "graph"}).items():
        kind = kinds.get(name, "string")
        lines.append(f'<key id="d{name}" for="{owner}" attr.name="{name}" attr.type="{kind}"/>')
    lines.append('<graph edgedefault="directed">' + (f'<data key="dcrs">{crs}</data>' * bool(crs)))
    for name, (x, y) in nodes.items():
        place = f'<data key="dx">{x}</data><data key="dy">{y}</data>'
        lines.append(f'<node id="{name}">{place}<data key="dstreet_count">3.0</data></node>')
    for source, target, length, oneway in edges:
        values = f'<data key="dlength">{length}</data><data key="doneway">{oneway}</data>'
        lines.append(f'<edge source="{source}" target="{target}">{values}</edge>')
    (folder / "roads.graphml").write_text("\n".join([*lines, "</graph></graphml>"]))
    return folder / "roads.graphml"


@pytest.mark.parametrize("oneway", ["False", "True"])
def test_osmnx_values_are_read_and_every_street_is_walked_both_ways(oneway, tmp_path):
    graph = read_roads(graphml(tmp_path, [("a", "b", 35.5, oneway), ("b", "c", 40, oneway)]))
    following, lengths = graph.routes([[0], [2]], by_length=True)
    assert following.tolist() == [[0, 0, 1], [1, 2, 2]]
    assert lengths.tolist() == [[np.inf, 35.5, 40], [35.5, 40, np.inf]]


def test_loops_twin_streets_and_missing_lengths(tmp_path):
    edges = [("a", "a", 9), ("a", "b", 80), ("b", "a", 31), ("c", "a", ""), ("b", "c", 0)]
    graph = read_roads(graphml(tmp_path, [(*edge, "False") for edge in edges]))
    assert graph.edges.tolist() == [[0, 1], [0, 2], [1, 2]]
    assert graph.lengths.tolist() == [31, 50, 0.001]


@pytest.mark.parametrize("crs", ["epsg:4326", "+init=epsg:4326", None])
def test_degrees_become_metres(crs, tmp_path):
    nodes = {"a": (-122.23, 37.82), "b": (-122.23, 37.821)}
    graph = read_roads(graphml(tmp_path, [("a", "b", 111, "False")], nodes, crs))
    assert np.linalg.norm(graph.points[0] - graph.points[1]) == pytest.approx(111, abs=0.5)


@pytest.mark.parametrize(
    ("edges", "nodes", "cause"),
    [
        ([("a", "z", 1, "")], NODES, "names 'z', which is no node"),
        ([("a", "b", -4, "")], NODES, "from a to b is '-4', not a number of zero or more"),
        ([("a", "b", "nan", "")], NODES, "is 'nan', not a number"),
        ([("a", "b", 1, "")], NODES | {"b": ("", 0)}, "the x of node b is missing"),
        ([], NODES, "no streets"),
        ([("a", "b", "<", "")], NODES, r"line \d+: not valid GraphML"),
    ],
)
def test_a_fault_is_named_with_its_file(edges, nodes, cause, tmp_path):
    with pytest.raises(InputError, match=rf"roads\.graphml.*{cause}"):
        read_roads(graphml(tmp_path, edges, nodes))


def test_piedmont_has_the_distances_that_networkx_finds_and_is_written_back(shared, tmp_path):
    path = shared / "data/roads/piedmont.graphml"
    graph, peer = read_roads(path), nx.MultiGraph()
    for one, other, street in nx.read_graphml(path).edges(data=True):
        peer.add_edge(one, other, weight=float(street["length"]))
    (following,), (lengths,) = graph.routes([[0]], by_length=True)
    distances = nx.single_source_dijkstra_path_length(peer, graph.names[0])
    exact = np.array([distances[name] for name in graph.names])
    assert len(exact) == 346
    np.testing.assert_allclose(exact[1:], (lengths + exact[following])[1:])

    write_roads(graph, tmp_path / "again.graphml")
    again = read_roads(tmp_path / "again.graphml")
    assert again.names == graph.names
    for part in ("points", "edges", "lengths"):
        np.testing.assert_array_equal(getattr(again, part), getattr(graph, part))
