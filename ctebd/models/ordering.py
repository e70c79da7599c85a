"""An order for the sites of a graph in which few edges cross each cut.

The cost of an order is the sum, over its cuts, of the square of the number of edges across. Several first guesses are
improved by moving one site at a time. Only whole numbers decide between orders, so every machine finds the same.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

_MOST_MOVES = 6000  # of one site each, for one part of the graph: a few tenths of a second
_MOST_PARTS = 50  # that are each given their own search. More are taken breadth first.
_MOST_SMOOTHED = 2000  # sites. Beyond, the factors of the Laplacian may fill the memory.
_SMOOTHED_GUESSES, _SMOOTHINGS = 6, 6
_DIGITS = 7  # of a smoothed position, so that round-off does not order sites that are alike


def good_order(graph: sparse.csr_array) -> np.ndarray:
    """The sites of a symmetric graph, first to last. Its separate parts follow one another. Ties keep their order."""
    count, parts = connected_components(graph, directed=False)
    if np.count_nonzero(np.bincount(parts) > 2) > _MOST_PARTS:
        return reverse_cuthill_mckee(graph, symmetric_mode=True).astype(int)
    groups = np.split(np.argsort(parts, kind="stable"), np.cumsum(np.bincount(parts, minlength=count))[:-1])
    return np.concatenate([sites[_best(graph[sites][:, sites])] if len(sites) > 2 else sites for sites in groups])


def cuts(graph: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """The number of edges across each of the N + 1 cuts."""
    position = np.argsort(order)
    ends, others = (position[sites] for sites in graph.nonzero())
    net = np.bincount(ends[ends < others], minlength=len(order)) - np.bincount(
        ends[ends > others], minlength=len(order)
    )
    return np.concatenate([[0], np.cumsum(net)])


def _best(graph: sparse.csr_array) -> np.ndarray:
    ends, others = graph.nonzero()

    def cost(order: np.ndarray) -> tuple[int, int]:
        """Between equals, the longest edge decides."""
        position = np.argsort(order)
        return int((cuts(graph, order) ** 2).sum()), int((position[ends] - position[others]).max())

    found = sorted(_guesses(graph), key=cost)
    passes = _MOST_MOVES // graph.shape[0]
    for index, order in enumerate(found):
        while passes > 0:
            order, passes = _sifted(graph, order), passes - 1
            if np.array_equal(order, found[index]):
                break
            found[index] = order
    return min(found, key=cost)


def _guesses(graph: sparse.csr_array) -> Iterator[np.ndarray]:
    N = graph.shape[0]
    sites = np.arange(N)
    yield sites
    yield np.argsort(np.minimum(sites, N - 1 - sites), kind="stable")  # as a ring is folded flat
    yield _infix(graph)
    yield reverse_cuthill_mckee(graph, symmetric_mode=True).astype(int)
    if N > _MOST_SMOOTHED:
        return
    # Inverse iteration leads towards the Fiedler vector. An eigensolver would choose by round-off where that is double.
    inverse = splu(sparse.csc_array(sparse.diags_array(graph.sum(axis=1) + N**-2.0) - graph))
    for positions in np.random.default_rng(0).normal(size=(_SMOOTHED_GUESSES, N)):
        for _ in range(_SMOOTHINGS):
            positions = inverse.solve(positions - positions.mean())
        yield np.argsort(np.round(positions / np.abs(positions).max(), _DIGITS), kind="stable")


def _infix(graph: sparse.csr_array) -> np.ndarray:
    """Each site of a spanning tree stands between its branches. The largest lie outermost, so few edges pass them."""
    far = int(breadth_first_order(graph, 0)[0][-1])
    visited, parents = (own.tolist() for own in breadth_first_order(graph, far))
    sizes, branches = [1] * len(visited), [list[int]() for _ in visited]
    for site in visited[:0:-1]:
        sizes[parents[site]] += sizes[site]
        branches[parents[site]].append(site)
    order, waiting = [], [(far, False, 1)]  # a site, whether it is without its branches, and the side of its parent
    while waiting:
        site, alone, side = waiting.pop()
        if alone:
            order.append(site)
            continue
        own = sorted(branches[site], key=lambda branch: -sizes[branch])
        away, towards = (
            [(branch, False, sign * side) for branch in own[first::2]] for first, sign in ((0, 1), (1, -1))
        )
        waiting += [*away, (site, True, side), *towards[::-1]][::-side]
    return np.array(order)


def _sifted(graph: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """With each site in turn moved to where it costs least."""
    across = cuts(graph, order)
    for site in order.tolist():
        is_neighbour = np.zeros(len(order), dtype=int)
        is_neighbour[graph.indices[graph.indptr[site] : graph.indptr[site + 1]]] = 1
        here, rest = int((order == site).argmax()), order[order != site]
        # For each cut of the others: the site's neighbours before it, and the edges across with the site on a side.
        before = np.concatenate([[0], np.cumsum(is_neighbour[rest])])
        after = before[-1] - before
        without = np.concatenate([(across[:-1] - before)[:here], (across[1:] - after)[here:]])
        if_right, if_left = without + before, without + after
        costs = np.cumsum(if_right**2) + np.cumsum(if_left[::-1] ** 2)[::-1]
        if costs[best := int(costs.argmin())] < costs[here]:
            order, across = np.insert(rest, best, site), np.concatenate([if_right[: best + 1], if_left[best:]])
    return order
