"""Small graphs with listed sites, pairs, neighbours, weights and undirected links, saved in every format.

The reference has a move for each whole configuration in which a counting reaction can happen, with its rate from a
plain Python function. So it knows nothing of how ctebd splits such a rate into events.
"""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.io

from benchmarks.random_models import draw as chains
from benchmarks.random_models.draw import Case, Drive, Move

_SHAPES = {"chain": 0.12, "ring": 0.1, "grid": 0.28, "network": 0.5}
_GRIDS = {2: [(2, 3), (3, 2), (2, 4), (2, 2, 2), (1, 5), (6,)], 3: [(2, 2), (1, 4), (1, 1, 5)]}  # by the states
_WRITERS = {"graphml": nx.write_graphml_xml, "gml": nx.write_gml, "net": nx.write_pajek}


class Graph(NamedTuple):
    key: Any  # the value of `lattice`
    shape: str
    N: int
    edges: list[tuple[int, int]]
    undirected: bool = False
    weights: list[float] | None = None

    def around(self, site: int) -> list[int]:
        return list({a + b - site for a, b in self.edges if site in (a, b)})

    def crossings(self, start: int, end: int) -> dict[int, int]:
        """Of one particle that goes from one site to another."""
        if self.shape in ("chain", "ring"):
            ahead = (end - start) % self.N
            forward = end > start if self.shape == "chain" or 2 * ahead == self.N else 2 * ahead < self.N
            first, steps = (start, ahead) if forward else (end, self.N - ahead)
            return {(first + step) % self.N + 1: 1 if forward else -1 for step in range(steps)}
        for edge, sign in ((start, end), 1), ((end, start), -1):
            if edge in self.edges:
                return {self.edges.index(edge) + 1: sign}
        return {}


Written = tuple[list[dict[str, Any]], list[Move]]  # reactions without their drive and count, and their moves


def draw(seed: int, number: int, folder: Path) -> Case:
    """Any file that it needs is written to the folder."""
    rng = np.random.default_rng([seed, number, 22])
    d = int(rng.choice([2, 2, 3]))
    graph = _graph(rng, d, folder / f"graph{seed}-{number}")
    steady = rng.random() < 0.5
    times = sorted({chains._round(10 ** rng.uniform(-1, 0.7)) for _ in range(rng.integers(not steady, 3))})
    drive = chains._drive(rng, times[-1]) if not steady and rng.random() < 0.4 else None
    kinds = [_counting, _counting, _on_edges, _at_sites, _at_pairs, _flips]
    chosen = [kinds[index] for index in rng.choice(len(kinds), rng.integers(1, 5), replace=False)]
    reactions, moves = [], []
    for kind in chosen + [_flips] * (rng.random() < 0.5):
        written, own = kind(rng, graph, d)
        own_drive: Drive | None = drive if not reactions or rng.random() < 0.2 else None
        count, factor = int(rng.integers(-1, 2)), f" * ({own_drive.text})" if own_drive else ""
        reactions += [reaction | {"rate": f"({reaction['rate']}){factor}", "count": count} for reaction in written]
        moves += [move._replace(count=count, drive=own_drive) for move in own if move.rate]
    initial, start = chains._start(rng, d, np.arange(graph.N)[None])
    keys = {"model": {"states": list(map(str, range(d))), "reactions": reactions}, "N": graph.N, "initial": initial}
    keys |= {"times": [*times, *["steady"] * steady]} | ({"lattice": graph.key} if graph.shape != "chain" else {})
    names = ["density", "current", "occupation", "correlation", "particle_number"]
    keys["observables"] = rng.choice(names, rng.integers(1, 4), replace=False).tolist()
    bonds = 1 + (graph.N if graph.shape == "chain" else len(graph.edges))
    case = Case(keys, 10.0 ** -int(rng.integers(2, 8)), graph.shape, d, [list(range(graph.N))], moves, start, bonds)
    if rng.random() < 0.2 and any(move.count for move in moves):
        keys["tilt"] = chains._round(rng.uniform(-1, 1))
    elif rng.random() < 0.4:
        case = _with_question(rng, case, graph, drive is not None)
    return case


def _graph(rng: np.random.Generator, d: int, stem: Path) -> Graph:
    shape, N = str(rng.choice(list(_SHAPES), p=list(_SHAPES.values()))), int(rng.integers(4, {2: 8, 3: 6}[d]))
    if shape in ("chain", "ring"):
        return Graph(shape, shape, N, [(site, (site + 1) % N) for site in range(N - (shape == "chain"))])
    undirected = bool(rng.random() < 0.6)
    if shape == "grid":
        sides = _GRIDS[d][rng.integers(len(_GRIDS[d]))]
        wrapped = [bool(length > 2 and rng.random() < 0.5) for length in sides]
        points, edges = list(itertools.product(*map(range, sides))), []
        for point, axis in itertools.product(points, reversed(range(len(sides)))):
            if wrapped[axis] or point[axis] + 1 < sides[axis]:
                following = (*point[:axis], (point[axis] + 1) % sides[axis], *point[axis + 1 :])
                edges.append((points.index(point), points.index(following)))
        key = {"grid": list(sides), "periodic": wrapped, "undirected": undirected}
        return Graph(key, shape, len(points), edges, undirected)
    pairs = list(itertools.combinations(range(N), 2) if undirected else itertools.permutations(range(N), 2))
    edges = [pairs[index] for index in sorted(rng.choice(len(pairs), rng.integers(2, N + 3), replace=False))]
    weights = [chains._rate(rng) for _ in edges]
    return Graph(_saved(rng, N, edges, undirected, weights, stem), shape, N, edges, undirected, weights)


def _saved(rng: np.random.Generator, N: int, edges: list, undirected: bool, weights: list[float], stem: Path) -> Any:
    graph = (nx.Graph if undirected else nx.DiGraph)()
    graph.add_nodes_from(range(N))
    graph.add_weighted_edges_from((*edge, weight) for edge, weight in zip(edges, weights, strict=True))
    named = nx.relabel_nodes(graph, lambda site: f"site {N - site}")
    form = str(rng.choice(["list", "networkx", "mtx", "txt", *_WRITERS]))
    path = stem.with_suffix(f".{form}")
    if form == "networkx":
        return named
    if form == "list":
        rows = [[a + 1, b + 1, weight] for (a, b), weight in zip(edges, weights, strict=True)]
        return {"edges": rows + [[b, a, weight] for a, b, weight in rows[:2]] * undirected, "undirected": undirected}
    if form == "txt":
        nx.write_edgelist(graph, path)
        return {"file": str(path), "first": 0, "undirected": undirected}
    if form == "mtx":
        scipy.io.mmwrite(path, nx.to_scipy_sparse_array(graph), symmetry="symmetric" if undirected else "general")
    else:
        _WRITERS[form](named, path)
    return {"file": str(path)}


def _change(rng: np.random.Generator, d: int, width: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    sides = list(itertools.product(range(d), repeat=width))
    source, target = (sides[side] for side in rng.choice(len(sides), 2, replace=False))
    return source, source[::-1] if source != source[::-1] and rng.random() < 0.5 else target


def _reaction(source: tuple, target: tuple, rate: Any, **keys: Any) -> dict[str, Any]:
    return {"from": " ".join(map(str, source)), "to": " ".join(map(str, target)), "rate": rate, **keys}


def _move(graph: Graph, sites: tuple[int, ...], source: tuple, target: tuple, rate: float) -> Move:
    gains, crossings = [(b > 0) - (a > 0) for a, b in zip(source, target, strict=True)], dict[int, int]()
    for index, step in enumerate(itertools.pairwise(sites) if sum(gains) == 0 else ()):
        for bond, sign in graph.crossings(*step).items():
            crossings[bond] = crossings.get(bond, 0) - sign * sum(gains[: index + 1])
    return Move(sites, source, target, rate, 0, None, crossings)


def _flips(rng: np.random.Generator, graph: Graph, d: int) -> Written:
    """Round all states, so that nothing is absorbing."""
    changes = [((state,), ((state + 1) % d,), chains._rate(rng)) for state in range(d)]
    moves = [_move(graph, (site,), *change) for change in changes for site in range(graph.N)]
    return [_reaction(*change) for change in changes], moves


def _counting(rng: np.random.Generator, graph: Graph, d: int) -> Written:
    (source, target), a, b = _change(rng, d, 1), chains._rate(rng), chains._round(rng.uniform(0.1, 0.8))
    one, other = rng.choice(d, 2, replace=False).tolist()
    n, m, every = f"neighbours({one})", f"neighbors({other})", " + ".join(f"neighbours({s})" for s in range(d))
    laws: dict[str, Callable[[int, int, int, int], float]] = {
        f"{a} * {n}": lambda n, m, degree, i: a * n,
        f"{b} + {a} * {n} / i + {m}": lambda n, m, degree, i: b + a * n / i + m,
        f"{a} * (N - 1 - {n})": lambda n, m, degree, i: a * (graph.N - 1 - n),
        f"{a} * {n} / max(1, {every})": lambda n, m, degree, i: a * n / max(1, degree),
        f"1 / (1 + exp({b} * ({n} - {m}) + i / 10))": lambda n, m, degree, i: 1 / (1 + math.exp(b * (n - m) + i / 10)),
        f"{a} * ({n} >= 2) + {b}": lambda n, m, degree, i: a * (n >= 2) + b,
        f"{b} * {n} * {m} + {b} * {n}^2": lambda n, m, degree, i: b * n * m + b * n**2,
    }
    text, moves = str(rng.choice(list(laws))), []
    for site, before in itertools.product(range(graph.N), itertools.product(range(d), repeat=graph.N)):
        if before[site] == source[0]:
            seen = [before[neighbour] for neighbour in graph.around(site)]
            rate = laws[text](seen.count(one), seen.count(other), len(seen), site + 1)
            after = (*before[:site], target[0], *before[site + 1 :])
            moves.append(Move(tuple(range(graph.N)), before, after, rate, 0, None, {}))
    return [_reaction(source, target, text)], moves


def _on_edges(rng: np.random.Generator, graph: Graph, d: int) -> Written:
    (source, target), a = _change(rng, d, 2), chains._rate(rng)
    is_own_mirror = (source, target) == (source[::-1], target[::-1])
    is_even = (graph.undirected and is_own_mirror) or rng.random() < 0.5
    text = f"{a}" + " * weight" * bool(graph.weights) + " * i / j" * (not is_even)
    written, moves = [_reaction(source, target, text)], []
    for edge, weight in zip(graph.edges, graph.weights or itertools.repeat(1), strict=False):
        for i, j in [edge, edge[::-1]][: 1 + (graph.undirected and not is_own_mirror)]:
            moves.append(_move(graph, (i, j), source, target, a * weight * (1 if is_even else (i + 1) / (j + 1))))
    if graph.undirected and not is_own_mirror and rng.random() < 0.4:  # which must change nothing
        written.append(_reaction(source[::-1], target[::-1], text))
    return written, moves


def _at_sites(rng: np.random.Generator, graph: Graph, d: int) -> Written:
    width, a = int(rng.integers(2, 5)), chains._rate(rng)
    source, target = _change(rng, d, width)
    rows = list({tuple(rng.choice(graph.N, width, replace=False).tolist()): None for _ in range(rng.integers(1, 4))})
    moves = [_move(graph, row, source, target, a * (row[1] + 1)) for row in rows]
    return [_reaction(source, target, f"{a} * j", at=(np.array(rows) + 1).tolist())], moves


def _at_pairs(rng: np.random.Generator, graph: Graph, d: int) -> Written:
    (source, target), a, power = _change(rng, d, 2), chains._rate(rng), chains._round(rng.uniform(0.5, 3))
    rates = {
        (i, j): a / abs(i - j) ** power * (2 if i < j else 1) for i, j in itertools.permutations(range(graph.N), 2)
    }
    moves = [_move(graph, pair, source, target, rate) for pair, rate in rates.items()]
    return [_reaction(source, target, f"{a} / abs(i - j)^{power} * (1 + (i < j))", at="pairs")], moves


def _with_question(rng: np.random.Generator, case: Case, graph: Graph, is_driven: bool) -> Case:
    keys, kind = case.keys, str(rng.choice(["two_time", "survival", *["gap", "passage_time"] * (not is_driven)]))
    keys["observables"].append(kind)
    if kind in ("gap", "passage_time"):
        keys["times"] = [time for time in keys["times"] if time != "steady"] + ["steady"]
    if kind == "two_time":
        keys |= {"origin": int(rng.integers(graph.N)) + 1, "lags": [0.0, chains._round(rng.uniform(0.1, 2))]}
    if kind not in ("survival", "passage_time"):
        return case
    states = rng.integers(case.d, size=2).tolist()
    keys["until"] = {"pattern": " ".join(map(str, states))}
    pairs = graph.edges + [edge[::-1] for edge in graph.edges] * graph.undirected
    if rng.random() < 0.6:
        pairs = [tuple(rng.choice(graph.N, 2, replace=False).tolist())]
        keys["until"]["at"] = (np.array(pairs) + 1).tolist()
    return case._replace(target=tuple(dict(zip(pair, states, strict=True)) for pair in pairs))
