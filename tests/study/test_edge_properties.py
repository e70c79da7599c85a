"""Whatever networkx writes as an edge list, the reader gives that graph or refuses it by line."""

import io
import random
import re

import networkx as nx
import pytest

from ctebd import StudyError
from ctebd.study.reading.lattice import read_lattice

USUAL = [" ", ",", ";", "\t", "|", ", ", "->", " -> "]
DELIMITERS = [*USUAL, "  ", ":", "-", "--", " - ", ".", "/", "_", "#", " to "]
NAMES = ["source", "sink", "a", "B", "n1", "s", "t", "hub", "site", "id", "New York", "3a"]
NODES = {
    "from 1": lambda k, rng: k + 1,
    "from 0": lambda k, rng: k,
    "sparse": lambda k, rng: 100 * k + rng.randint(1, 99),
    "floats": lambda k, rng: k + 1.0,
    "named": lambda k, rng: NAMES[k],
    "pairs": lambda k, rng: (1 + k // 3, 1 + k % 3),
    "some named": lambda k, rng: f"{rng.choice(NAMES)}{'x' * k}" if rng.random() < 0.6 / (k + 1) else k + 1,
}
ATTRIBUTES = {
    "weight": [lambda rng: rng.randint(1, 9), lambda rng: float(rng.randint(1, 9)), lambda rng: rng.random()],
    "capacity": [lambda rng: rng.randint(1, 30)],
    "colour": [lambda rng: rng.choice(["red", "dark blue"])],
}


def draw_graph(rng):
    """Connected, since a first line of two names that occur nowhere else is a header."""
    size, kind = rng.randint(2, 9), rng.choice([*NODES, "from 1", "from 1", "from 0"])
    nodes = [NODES[kind](k, rng) for k in range(size)]
    is_path = rng.random() < 0.5
    pairs = [(k - 1 if is_path else rng.randrange(k), k) for k in range(1, size)]
    pairs += [(rng.randrange(size), rng.randrange(size)) for _ in range(rng.choice([0, 0, 1, 3]))]
    pairs += [(size - 1, 0)] * rng.randint(0, 1)
    draws = {name: rng.choice(ways) for name, ways in ATTRIBUTES.items() if rng.random() < 0.5}
    graph, share = rng.choice([nx.Graph, nx.DiGraph, nx.MultiDiGraph])(), rng.choice([1, 1, 0.6])
    for source, target in pairs:
        data = {name: draw(rng) for name, draw in draws.items() if rng.random() < share}
        graph.add_edge(nodes[source], nodes[target], **data)
    return graph, kind


@pytest.fixture
def edges(tmp_path):
    def read(data, weights=None, **options):
        """By the names of their sites, or by their numbers."""
        (tmp_path / "graph.txt").write_bytes(data)
        lattice = read_lattice({"file": "graph.txt", **options}, tmp_path)
        assert weights is None or list(lattice.weights or [1] * len(weights)) == weights, data
        first = options.get("first", 1)
        return [tuple(lattice.names[end] if lattice.names else end + first for end in edge) for edge in lattice.edges]

    return read


@pytest.mark.parametrize("seed", range(3))
def test_what_networkx_writes(edges, seed):
    rng, plain = random.Random(seed), 0
    for _ in range(1000):
        (graph, kind), file, delimiter = draw_graph(rng), io.BytesIO(), rng.choice(rng.choice([USUAL, DELIMITERS]))
        data = rng.choice([True, False, False, "weighted", rng.sample(list(ATTRIBUTES), rng.randint(1, 3))])
        if data == "weighted":
            nx.write_weighted_edgelist(graph, file, delimiter=delimiter)
        else:
            nx.write_edgelist(graph, file, delimiter=delimiter, data=data)
        if delimiter not in USUAL and re.search(rb"[a-z]", re.sub(rb"\{.*| to ", b"", file.getvalue())):
            continue  # with such a delimiter, words may be read as other names
        written = list(graph.edges())
        is_simple = len(set(written)) == len(written) and not nx.number_of_selfloops(graph)
        is_bare = data in (True, False) or not any(attributes for *_, attributes in graph.edges(data=True))
        is_plain = is_simple and is_bare and delimiter in USUAL and kind in ("from 1", "from 0", "sparse", "floats")
        plain += is_plain
        weights = (
            [weight for *_, weight in graph.edges(data="weight", default=1)] if data in (True, "weighted") else None
        )
        try:
            found = edges(file.getvalue(), weights, **{"first": 0} if kind == "from 0" else {})
            assert found in (written, [tuple(map(str, edge)) for edge in written]), file.getvalue()
        except StudyError as error:
            assert not is_plain, f"{file.getvalue()}\n{error}"
            assert re.match(r"file 'graph.txt': line \d", str(error)), f"{file.getvalue()}\n{error}"
    assert plain > 50


def test_no_edge_is_lost_for_being_written_unlike_the_others(edges):
    rng = random.Random(0)
    for _ in range(1000):
        written = [(k, k + rng.randint(1, 3)) for k in rng.sample(range(1, 30), rng.randint(2, 6))]
        usual, other = rng.choice(USUAL), rng.choice([mark for mark in DELIMITERS if mark != "#"])
        odd = rng.choice([0, 0, rng.randrange(len(written))])
        lines = [f"{a}{other if k == odd else usual}{b}" for k, (a, b) in enumerate(written)]
        text = "\n".join(rng.choice([[], [], ["Two roads"], [f"from{usual}to"]]) + lines)
        try:
            assert edges(text.encode()) == written, text
        except StudyError as error:
            assert usual != other and re.match(r"file 'graph.txt': line \d", str(error)), f"{text}\n{error}"
