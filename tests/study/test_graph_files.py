"""Every ordinary way of saving a network gives that network, with its names and weights."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io

import ctebd
from ctebd import ResultWarning, StudyError
from ctebd.study import parse_sweep
from ctebd.study.reading.lattice import read_lattice

LINKS = [("Ann", "Bo", 0.5), ("Ann", "Cé", 2.0), ("Bo", "Cé", 1e-05), ("Cé", "Di", 3.0)]
NAMES = ("Ann", "Bo", "Cé", "Di")
EDGES, WEIGHTS = ((0, 1), (0, 2), (1, 2), (2, 3)), (0.5, 2.0, 1e-05, 3.0)
TABLE = pd.DataFrame(LINKS, columns=["source", "target", "weight"])


def network(kind=nx.Graph):
    graph = kind()
    graph.add_weighted_edges_from(LINKS)
    return graph


def written(write, value, **options):
    file = io.BytesIO()
    write(*((file, value) if write is scipy.io.mmwrite else (value, file)), **options)
    return file.getvalue().decode()


@pytest.fixture
def read(tmp_path):
    def lattice(text, encoding="utf-8", **options):
        (tmp_path / "net").write_bytes(text.encode(encoding))
        return read_lattice({"file": "net", **options}, tmp_path)

    return lattice


NUMBERED_GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>
<!-- as programs write it that number their nodes -->
<graphml>
  <key id="v" for="node" attr.name="name" attr.type="string"/>
  <key id="e" for="edge" attr.name="Weight" attr.type="double"><default>2</default></key>
  <graph edgedefault="undirected">
    <node id="n0"><data key="v">Ann</data></node> <node id="n1"><data key="v">Bo</data></node>
    <node id="n2"><data key="v">Cé</data></node> <node id="n3"><data key="v">Di</data></node>
    <edge source="n0" target="n1"><data key="e">0.5</data></edge> <edge source="n0" target="n2"/>
    <edge source="n1" target="n2"><data key="e">1e-05</data></edge>
    <edge source="n2" target="n3"><data key="e">3</data></edge>
  </graph>
</graphml>"""
GML_WITH_VALUES = """Creator "a program"
graph
[
  node [ id 0 label "Ann" ] node [ id 1 label "Bo" ] node [ id 2 label "Cé" ] node [ id 3 label "Di" ]
  edge [ source 0 target 1 value 0.5 ] edge [ source 1 target 0 value 0.5 ] edge [ source 0 target 2 value 2 ]
  edge [ source 1 target 2 value 1e-05 ] edge [ source 2 target 3 value 3 ]
]"""
PAJEK = """% a comment
*Network friends
*Vertices      4
   1 "Ann"   0.1 0.2 0.5
   2 "Bo"    0.3 0.2 0.5
   3 "Cé"    0.5 0.2 0.5
   4 "Di"    0.7 0.2 0.5
*Arcs
*Edges
   1  2 0.5 c Blue
   1  3 2

   2  3 1e-05
   3  4 3
"""
UNDIRECTED = {
    "graphml": written(nx.write_graphml_xml, network()),
    "graphml, numbered": NUMBERED_GRAPHML,
    "gml": written(nx.write_gml, network()),
    "gml, with values": GML_WITH_VALUES,
    "pajek": written(nx.write_pajek, network()),
    "pajek, with sections": PAJEK,
    "with a type": TABLE.rename(columns=str.title).assign(Type="Undirected").to_csv(index=False),
}
DIRECTED = {
    "graphml": written(nx.write_graphml_xml, network(nx.DiGraph)),
    "gml": written(nx.write_gml, network(nx.DiGraph)),
    "pajek": written(nx.write_pajek, network(nx.DiGraph)),
    "attributes": written(nx.write_edgelist, network()),
    "attributes and commas": written(nx.write_edgelist, network(), delimiter=","),
    "numpy's attributes": "".join(f"{a} {b} {{'c': '#fff', 'weight': np.float64({w})}}\n" for a, b, w in LINKS),
    "weighted": written(nx.write_weighted_edgelist, network()),
    "csv": TABLE.to_csv(index=False),
    "csv with an index": TABLE.to_csv(),
    "csv with a title": "Friends, by closeness\n\n" + TABLE[["weight", "target", "source"]].to_csv(index=False),
    "csv with its own words": TABLE.to_csv(index=False, header=["person", "friend", "weight"]),
    "semicolons": TABLE.to_csv(index=False, sep=";", decimal=","),
    "tabs": TABLE.to_csv(index=False, header=False, sep="\t"),
    "printed": TABLE.to_string(),
    "markdown": "| from | to | weight |\n|---|---|---|\n" + "".join(f"| {a} | {b} | {w} |\n" for a, b, w in LINKS),
}


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
@pytest.mark.parametrize(("forms", "undirected"), [(UNDIRECTED, True), (DIRECTED, False)])
def test_every_form_gives_the_same_network(read, forms, undirected, encoding, newline):
    for form, text in forms.items():
        found = read(text.replace("\n", newline), encoding)
        assert (found.names, found.edges, found.weights, found.undirected) == (NAMES, EDGES, WEIGHTS, undirected), form


@pytest.mark.parametrize(
    ("text", "options", "undirected"),
    [
        (written(scipy.io.mmwrite, nx.to_scipy_sparse_array(network()), symmetry="symmetric"), {}, True),
        (written(scipy.io.mmwrite, nx.to_numpy_array(network()), symmetry="symmetric"), {}, True),
        (written(scipy.io.mmwrite, nx.to_scipy_sparse_array(network(nx.DiGraph))), {}, False),
        (written(scipy.io.mmwrite, nx.to_numpy_array(network()), symmetry="general"), {"undirected": True}, True),
        ("%MatrixMarket matrix coordinate real symmetric\n4 4 4\n2 1 .5\n3 1 2\n3 2 1e-5\n4 3 3", {}, True),
        ("*Vertices 4\n*Edges\n1 2 0.5\n1 3 2\n2 3 1e-05\n3 4 3", {}, True),
        ("*Vertices 4\n*Matrix\n0 .5 2 0\n0 0 1e-5 0\n0 0 0 3\n0 0 0 0", {}, False),
        ("0 1 0.5\n0 2 2\n1 2 1e-05\n2 3 3", {"first": 0}, False),
        ("a,b,w\n1,2,0.5\n1,3,2\n2,3,1e-05\n3,4,3", {"weight": "w"}, False),
        ("from,to,weight,km\n1,2,9,0.5\n1,3,9,2\n2,3,9,1e-05\n3,4,9,3", {"weight": "km"}, False),
    ],
)
def test_numbered_sites(read, text, options, undirected):
    found = read(text, **options)
    assert (found.names, found.edges, found.weights, found.undirected) == ((), EDGES, WEIGHTS, undirected)


def test_options_settle_what_a_file_leaves_open(read):
    assert read("1 2 5\n2 3 7", weight=3).weights == (5, 7)
    assert read("900001 17\n17 hub", names=True).names == ("900001", "17", "hub")
    assert read("start end\nend s\ns h").names == ("start", "end", "s", "h")
    assert read("*Vertices 3\n*Arcslist\n1 2 3\n*Edges\n2 3").edges == ((0, 1), (0, 2), (1, 2), (2, 1))
    assert read(written(nx.write_edgelist, nx.grid_2d_graph(1, 2))).names == ("(0, 0)", "(0, 1)")
    assert read("Bo C\u00e9\nCe\u0301 Di").edges == ((0, 1), (1, 2))  # an accent, in one character and in two
    with pytest.warns(ResultWarning, match="line 2: 'ANN' and 'Ann'"):
        read("Ann Bo\nBo ANN")
    with pytest.warns(ResultWarning, match="diagonal"):
        assert read("%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 1\n1 2").size == 3


ENTITY = '<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "Ann">]><graphml><graph><node id="&a;"/></graph></graphml>'
MATRIX = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (ENTITY, {}, "XML entities"),
        (NUMBERED_GRAPHML[:400], {}, "cannot be read as GraphML"),
        (NUMBERED_GRAPHML.replace("</graph>", "</graph><graph ></graph>"), {}, "one graph"),
        (NUMBERED_GRAPHML, {"weight": "wieght"}, "did you mean 'Weight'"),
        (NUMBERED_GRAPHML, {"first": 0}, "first: it is for an edge list"),
        (written(nx.write_gexf, network()), {}, "not GraphML"),
        ('{"nodes": []}', {}, "JSON"),
        (GML_WITH_VALUES[:-40], {}, "cannot be read as GML"),
        ("graph [ " + "a [ " * 5000, {}, "cannot be read as GML"),
        ("graph [ node [ id 1 ] ]", {}, "no edges"),
        ("*Vertices 999999999999\n*Edges\n1 2", {}, "limit of 100,000"),
        ("*Vertices 2\n*Edges\n1 3", {}, "'1 3' does not join"),
        ("*Vertices 2\n1 a\n2 a\n*Edges\n1 2", {}, "same label"),
        (MATRIX + "9999999999 9999999999 1\n1 2 1", {}, "limit of 100,000"),
        (MATRIX + "3 3 99999999999\n1 2 1", {}, "limit of 200,000"),
        (MATRIX.replace("coordinate", "array") + "90000 90000\n1", {}, "fewer entries"),
        (MATRIX + "3 3 2\n1 2 1", {}, "cannot be read as Matrix Market"),
        (MATRIX + "3 3 1\n1 2 0,5", {}, "'1 2 0,5' is not an entry"),
        (MATRIX + "3 4 1\n1 2 1", {}, "square"),
        ("source,target", {}, "no edge"),
        ("0 1\n1 2", {}, "first: 0"),
        ("1 2", {"first": 2}, "from 0 or from 1"),
        ("1 2", {"weight": "km"}, "no attribute 'km'"),
        ("1 2", {"periodic": True}, "only a grid"),
    ],
)
def test_a_bad_file_is_refused(read, text, options, cause):
    with pytest.raises(StudyError, match=cause):
        read(text, **options)


WALKER = {"states": [0, 1], "reactions": [{"from": "1 0", "to": "0 1", "rate": "2 * weight"}]}


def test_weights_are_rates_and_names_are_coordinates():
    graph = network()
    graph.add_node("Ed")
    found = ctebd.run(model=WALKER, lattice=graph, initial={"configuration": "10000"}, times=0.3, method="exact")
    spread = scipy.linalg.expm(-0.6 * nx.laplacian_matrix(graph).toarray())[0]
    np.testing.assert_allclose(found.density[0], spread, atol=1e-12)
    assert found.density.site_name.values.tolist() == [*NAMES, "Ed"] and found.N == 5


def test_a_weight_that_is_in_doubt_is_refused_once_it_is_used():
    keys = {"lattice": {"edges": [[1, 2, 0.5], [2, 1, 0.7]], "undirected": True}, "times": 1, "method": "exact"}
    parse_sweep(keys | {"model": "ssep"})
    with pytest.raises(StudyError, match=r"edge 1 .* listed with several"):
        parse_sweep(keys | {"model": WALKER})


def test_lattices_of_several_sizes_each_have_their_own_n_and_coordinates():
    keys = {"model": "contact", "infection": 0.5, "initial": "full", "times": "N / 4", "method": "exact"}
    found = ctebd.run(**keys, lattice=[{"grid": [2, 3]}, network()])
    assert found.N.values.tolist() == [6, 4]
    assert found.row[0].values.tolist() == [1, 1, 1, 2, 2, 2] and found.column[0].values.tolist() == [1, 2, 3] * 2
    assert found.site_name[1].values.tolist() == [*NAMES, "", ""]
    alone = ctebd.run(**keys, lattice=network())
    np.testing.assert_array_equal(found.density[1].sel(time=1)[:4], alone.density[0])


def test_a_changed_file_is_another_point_and_a_renamed_site_another_store(tmp_path):
    def sweep(text):
        (tmp_path / "net").write_text(text)
        return parse_sweep({"model": WALKER, "lattice": {"file": "net"}, "times": 1, "method": "exact"}, tmp_path)

    first, *others, renamed = map(sweep, ["a b 1\nb c 2", "a b 1\nb c 3", "a b 1\na c 2", "a b 1\nb x 2"])
    assert all(other.points()[0].key != first.points()[0].key for other in others)
    assert renamed.points()[0].key == first.points()[0].key and renamed.fingerprint != first.fingerprint
