"""The row of cells of the variational method, whose events may join cells that are far apart."""

from contextlib import suppress
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import sparse

from ctebd.models.cells import MOST_STATES, Cells, TooWide, cells_of
from ctebd.models.chain import Chain
from ctebd.models.ordering import cuts, good_order
from ctebd.models.partners import partners


@lru_cache(maxsize=8)
def row_of(chain: Chain, merge: int = 1) -> Cells:
    """TEBD's cells along an open chain, and elsewhere single sites in a good order, with `merge` joined into each.

    Only a footprint or `merge` can make it raise TooWide.
    """
    if chain.footprint > 1:  # its cells leave out the configurations in which particles overlap
        return cells_of(chain, merge)
    sites = [chain.sites(event) for event in chain.events]
    if chain.lattice.is_open and all((np.ptp(own, axis=1) < own.shape[1]).all() for own in sites):
        if chain.capacities:
            return _with_capacities(np.arange(chain.N), chain)
        with suppress(TooWide):
            return cells_of(chain, merge)
    cells = _ordered(_edges(chain).tobytes(), chain.N, chain.d, merge)
    return _with_capacities(_with_partners_together(cells.order, chain), chain) if chain.capacities else cells


def _with_partners_together(order: np.ndarray, chain: Chain) -> np.ndarray:
    """Two sites that regulate each other meet half way."""
    position = np.argsort(order)
    meeting, first = position.astype(float), position.copy()
    for pair in map(list, partners(chain)):
        meeting[pair], first[pair] = position[pair].mean(), position[pair].min()
    return np.lexsort([position, first, meeting])


def widest_cut(chain: Chain, cells: Cells) -> int:
    """The most pairs of sites that share an event, and lie on either side of one cut of the row."""
    return int(cuts(_graph(_edges(chain), chain.N), cells.order).max())


def _edges(chain: Chain) -> np.ndarray:
    """Each pair of sites that share an event, as N times the first plus the second."""
    sites = map(chain.sites, chain.events)
    pairs = [own[:, columns] for own in sites for columns in combinations(range(own.shape[1]), 2)]
    return np.unique(np.sort(np.concatenate([np.zeros((0, 2), dtype=np.int64), *pairs]), axis=1) @ [chain.N, 1])


def _graph(edges: np.ndarray, N: int) -> sparse.csr_array:
    graph = sparse.csr_array((np.ones(len(edges)), np.divmod(edges, N)), shape=(N, N))
    return graph + graph.T


def _with_capacities(order: np.ndarray, chain: Chain) -> Cells:
    """Single sites, each with its own number of states."""
    sizes, kinds = np.unique(chain.sizes[order], return_inverse=True)
    return Cells(order, np.arange(chain.N + 1), kinds, tuple(np.arange(size)[:, None] for size in sizes), chain.d)


@lru_cache(maxsize=16)  # the points of a sweep mostly share their graph
def _ordered(edges: bytes, N: int, d: int, merge: int) -> Cells:
    if merge > 1 and d**merge > MOST_STATES:
        raise TooWide(f"a cell of {merge} sites would have more than the limit of {MOST_STATES} states")
    order = good_order(_graph(np.frombuffer(edges, dtype=np.int64), N))
    table = np.indices((d,) * merge).reshape(merge, -1).T
    return Cells(order, np.arange(0, N + 1, merge), np.zeros(N // merge, dtype=int), (table,), d)
