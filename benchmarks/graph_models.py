"""Models and lattices for benchmarks on graphs, and what is known about them exactly."""

import networkx as nx
import numpy as np


def glauber(coupling, field):
    """Heat-bath flips, whose steady state is the Ising model's."""
    reactions = [
        {"from": "down", "to": "up", "rate": "1 / (1 + exp(-2 * h))"},
        {"from": "up", "to": "down", "rate": "1 / (1 + exp(2 * h))"},
    ]
    local_field = f"{coupling} * (neighbours(up) - neighbours(down)) + {field}"
    return {"model": {"states": ["down", "up"], "reactions": reactions}, "h": local_field}


def ising_density(rows, columns, coupling, field):
    """The probability of each spin of an open grid to be up, row by row, from the transfer matrix between rows."""
    spins = 2.0 * np.indices((2,) * columns).reshape(columns, -1).T - 1
    within = np.exp(coupling * (spins[:, 1:] * spins[:, :-1]).sum(axis=1) + field * spins.sum(axis=1))
    link = np.exp(coupling * np.array([[1.0, -1.0], [-1.0, 1.0]]))
    above = [np.ones(len(spins))]  # the summed weight of all rows above one, for each of its configurations
    for _ in range(rows - 1):
        passed = above[-1] * within
        for _ in range(columns):
            passed = (link @ passed.reshape(2, -1)).T.ravel()
        above.append(passed / passed.sum())
    weights = np.array(above) * within * np.array(above[::-1])
    return (weights @ (spins > 0) / weights.sum(axis=1, keepdims=True)).ravel()


def lattice_of(graph):
    return {"edges": [[a + 1, b + 1] for a, b in graph.edges], "undirected": True}


def binary_tree(levels):
    return lattice_of(nx.balanced_tree(2, levels - 1))


def random_graph(sites, edges):
    """The first that is connected."""
    graphs = (nx.gnm_random_graph(sites, edges, seed=seed) for seed in range(10_000))
    return lattice_of(next(filter(nx.is_connected, graphs)))


def ring_with_shortcuts(sites, shortcuts):
    """Each site is joined to its first and second neighbours."""
    graph, rng = nx.circulant_graph(sites, [1, 2]), np.random.default_rng(0)
    while graph.number_of_edges() < 2 * sites + shortcuts:
        graph.add_edge(*rng.choice(sites, 2, replace=False).tolist())
    return lattice_of(graph)


def sis(infection, spontaneous=0.05):
    return {"model": "contact", "infection": infection, "spontaneous": spontaneous}


def outbreak(levels):
    """SIR on a binary tree from its root, and the probability that it ever reaches each site."""
    reactions = [{"from": "I S", "to": "I I", "rate": 1}, {"from": "I", "to": "R", "rate": 1}]
    depths = np.log2(np.arange(1, 2**levels)).astype(int)
    keys = {"model": {"states": ["S", "I", "R"], "reactions": reactions}, "lattice": binary_tree(levels)}
    return keys | {"initial": {"configuration": "I" + " S" * (len(depths) - 1)}}, 0.5**depths


def far_infection(strength, power, spontaneous=0.05):
    reactions = [
        {"from": "1 0", "to": "1 1", "rate": f"{strength} / abs(i - j)^{power}", "at": "pairs"},
        {"from": "1", "to": "0", "rate": 1},
        {"from": "0", "to": "1", "rate": spontaneous},
    ]
    return {"model": {"states": ["0", "1"], "reactions": reactions}}
