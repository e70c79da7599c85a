"""Graphs far beyond the whole vector, with processes whose densities are known all the same.

Those of diffusion and of the voter model obey closed linear equations. Ising spins have a transfer matrix.
"""

from typing import Any

import networkx as nx
import numpy as np
from scipy.linalg import expm

from benchmarks import graph_models
from benchmarks.random_models import draw as chains
from benchmarks.random_models.draw import Case


def draw(seed: int, number: int) -> tuple[Case, dict[str, np.ndarray]]:
    """A case, and its right answers."""
    rng = np.random.default_rng([seed, number, 23])
    process = ("diffusion", "voter", "ising")[number % 3]
    keys, density = _ising(rng) if process == "ising" else _linear(rng, process)
    N, tolerance = density.shape[1], 10.0 ** -int(rng.integers(2, 6))
    case = Case(keys | {"N": N, "observables": ["density"]}, tolerance, process, 2, [list(range(N))], [], "steady", 0)
    return case, {"density": density}


def _ising(rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
    width, length = int(rng.integers(3, 7)), int(rng.integers(8, 15))
    coupling, field = chains._round(rng.uniform(-0.5, 0.6)), chains._round(rng.uniform(-0.3, 0.3))
    density = graph_models.ising_density(length, width, coupling, field).reshape(length, width)
    density = density.T if rng.random() < 0.5 else density
    keys = graph_models.glauber(coupling, field) | {"lattice": {"grid": list(density.shape)}, "times": ["steady"]}
    if width < 5 and rng.random() < 0.5:  # detailed balance gives the steady state outright; steps in time must keep it
        keys |= {"initial": "steady", "times": [chains._round(rng.uniform(0.2, 2))]}
    return keys, density.reshape(1, -1)


def _network(rng: np.random.Generator) -> nx.Graph:
    """Its sites are in no helpful order."""
    N, seed = int(rng.integers(24, 41)), int(rng.integers(2**31))
    makers = [
        lambda: nx.random_labeled_tree(N, seed=seed),
        lambda: nx.barabasi_albert_graph(N, 1, seed=seed),
        lambda: nx.grid_2d_graph(width := int(rng.integers(3, 6)), N // width + 1),
        lambda: nx.newman_watts_strogatz_graph(N, 2, 0.12, seed=seed),
    ]
    made = makers[rng.integers(len(makers))]()
    graph, places = nx.empty_graph(len(made)), dict(zip(made, rng.permutation(len(made)).tolist(), strict=True))
    graph.add_weighted_edges_from((places[a], places[b], chains._round(rng.uniform(0.3, 2))) for a, b in made.edges)
    return graph


def _linear(rng: np.random.Generator, process: str) -> tuple[dict[str, Any], np.ndarray]:
    """Some sites are also filled and emptied by themselves, so d density / dt = matrix density + gain."""
    graph = _network(rng)
    N = len(graph)
    if process == "diffusion":
        matrix = -nx.laplacian_matrix(graph).toarray()
        reactions = [{"from": "1 0", "to": "0 1", "rate": "weight"}]
    else:
        links = nx.to_numpy_array(graph, weight=None)
        matrix = links / links.sum(axis=1, keepdims=True) - np.eye(N)
        share = "neighbours({}) / (neighbours(0) + neighbours(1))"
        reactions = [{"from": 1 - state, "to": state, "rate": share.format(state)} for state in (0, 1)]
    fed = rng.permutation(N)[: N if rng.random() < 0.6 else rng.integers(2, 6)]
    gain, loss = np.zeros((2, N))
    for state, rates in (1, gain), (0, loss):
        rates[fed] = [chains._round(10 ** rng.uniform(-1.5, 0)) for _ in fed]
        reactions.append({"from": 1 - state, "to": state, "rate": {"sites": rates.tolist()}})
    matrix -= np.diag(gain + loss)
    start, steady = rng.integers(2, size=N), np.linalg.solve(matrix, -gain)
    time = "steady" if rng.random() < 0.6 else chains._round(10 ** rng.uniform(-0.5, 0.5))
    density = steady if time == "steady" else steady + expm(matrix * time) @ (start - steady)
    keys = {"model": {"states": [0, 1], "reactions": reactions}, "lattice": graph, "times": [time]}
    return keys | {"initial": {"configuration": start.tolist()}}, density[None]
