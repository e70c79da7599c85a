"""Sites grouped into a row of cells, so that every event lies within one cell or two neighbouring ones.

TEBD sees only cells. That one mechanism serves rings, graphs, wide reactions, footprints and `merge`.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ctebd.models.chain import Chain
from ctebd.models.lattice import Lattice

MOST_STATES = 64  # of a cell: a gate has the fourth power of this many entries
_ROOTS_TRIED = 48


class TooWide(ValueError):
    """No row of cells that is narrow enough was found."""


@dataclass(frozen=True, eq=False)
class Cells:
    """All cells are padded to the states of the largest. Nothing ever enters a padded state."""

    order: np.ndarray  # the sites, cell after cell
    starts: np.ndarray  # where each cell begins in that order, and where the last ends
    kinds: np.ndarray  # for each cell, which of the tables is its own
    tables: tuple[np.ndarray, ...]  # (state of the cell, member): only those that can occur, in ascending order
    site_states: int

    def __len__(self) -> int:
        return len(self.kinds)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([len(table) for table in self.tables])[self.kinds]

    @property
    def d(self) -> int:
        return max(map(len, self.tables))

    @cached_property
    def in_order(self) -> bool:
        return bool((np.diff(self.order) == 1).all())

    @cached_property
    def are_sites(self) -> bool:
        return len(self) == len(self.order) and self.in_order

    @cached_property
    def position(self) -> np.ndarray:
        """Of each site in `order`."""
        return np.argsort(self.order)

    @cached_property
    def cell_of(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))[self.position]

    @cached_property
    def local(self) -> np.ndarray:
        """Shaped (site, state of its cell): the site's own state. A padded state reads as empty."""
        padded = np.zeros((len(self.tables), int(np.diff(self.starts).max()), self.d), dtype=int)
        for target, table in zip(padded, self.tables, strict=True):
            target[: table.shape[1], : len(table)] = table.T
        return padded[self.kinds[self.cell_of], self.position - self.starts[self.cell_of]]

    def members(self, cell: int) -> np.ndarray:
        return self.order[self.starts[cell] : self.starts[cell + 1]]

    def table(self, cell: int) -> np.ndarray:
        return self.tables[self.kinds[cell]]


def cells_of(chain: Chain, merge: int = 1, together: tuple[tuple[int, ...], ...] = ()) -> Cells:
    """With `merge` of the narrowest cells joined into each. Sites `together` lie within two. Raises TooWide."""
    if chain.capacities:
        raise TooWide("its sites have a capacity, and a gate would have the fourth power of that many entries")
    reach = max(2, chain.footprint + 1, *(event.span for event in chain.events if event.listed is None)) - 1
    return _cells(chain.lattice, chain.N, chain.d, reach, chain.footprint, merge, together + chain.listed_sites)


@lru_cache(maxsize=64)
def single_sites(N: int, d: int) -> Cells:
    return Cells(np.arange(N), np.arange(N + 1), np.zeros(N, dtype=int), (np.arange(d)[:, None],), d)


@lru_cache(maxsize=64)
def _cells(
    lattice: Lattice, N: int, d: int, reach: int, footprint: int, merge: int, together: tuple[tuple[int, ...], ...]
) -> Cells:
    if lattice.is_open and reach * merge == 1 and not together:
        return single_sites(N, d)
    sites = np.arange(N)
    if lattice.edges:
        levels = _levels(lattice, N, d) // merge
    else:  # a ring is folded flat
        levels = (np.minimum(sites, N - 1 - sites) if lattice.periodic else sites) // (reach * merge)
    if not levels.any():  # a gate needs two cells, and any two will do
        levels = 2 * sites // N
    order = np.argsort(levels, kind="stable")
    starts = np.searchsorted(levels[order], _cuts(levels, together))
    if (width := int(np.diff(starts).max())) > 2 * MOST_STATES:
        raise _too_wide(width)
    shapes: dict[bytes, int] = {}
    tables, kinds = list[np.ndarray](), []
    for members in np.split(order, starts[1:-1]):
        too_close = clashes(members, members, lattice, N, footprint)
        kinds.append(shapes.setdefault(too_close.tobytes(), len(tables)))
        if kinds[-1] == len(tables):
            tables.append(_states(too_close, d, width))
    return Cells(order, starts, np.array(kinds), tuple(tables), d)


def _cuts(levels: np.ndarray, together: tuple[tuple[int, ...], ...]) -> list[int]:
    """The levels at which cells begin, and where the last ends. Sites that belong together have one cut at most."""
    of_site, count = levels.tolist(), int(levels.max()) + 1
    furthest = np.arange(count)  # the last level that shares a group of sites with this one
    for sites in together:
        own = [of_site[site] for site in sites]
        furthest[min(own)] = max(furthest[min(own)], *own)
    furthest, cuts = np.maximum.accumulate(furthest), [0, 1]
    while cuts[-1] < count:
        cuts.append(max(cuts[-1], int(furthest[cuts[-1] - 1])) + 1)
    return cuts


def clashes(sites: np.ndarray, others: np.ndarray, lattice: Lattice, N: int, footprint: int) -> np.ndarray:
    """Shaped (site, other): whether particles on both would overlap."""
    distance = np.abs(sites[:, None] - others)
    return (distance > 0) & ((np.minimum(distance, N - distance) if lattice.periodic else distance) < footprint)


def _states(too_close: np.ndarray, d: int, width: int) -> np.ndarray:
    table = np.zeros((1, 0), dtype=int)
    for member, row in enumerate(too_close):
        table = np.column_stack([np.repeat(table, d, axis=0), np.tile(np.arange(d), len(table))])
        table = table[(table[:, member] == 0) | ~table[:, :member][:, row[:member]].any(axis=1)]
        if len(table) > MOST_STATES:
            raise _too_wide(width)
    return table


def _too_wide(width: int) -> TooWide:
    return TooWide(f"it is {width} sites wide, so a cell would have more than the limit of {MOST_STATES} states")


@lru_cache(maxsize=64)  # a lattice that is too wide is asked again and again
def _levels(lattice: Lattice, N: int, d: int) -> np.ndarray:
    """Breadth-first levels, from the best of several roots. The graph's separate parts follow one another."""
    graph = sparse.csr_array((np.ones(len(lattice.edges)), tuple(np.transpose(lattice.edges))), shape=(N, N))
    count, parts = connected_components(graph, directed=False)
    levels, used = np.zeros(N, dtype=int), 0
    for sites in np.split(np.argsort(parts, kind="stable"), np.cumsum(np.bincount(parts, minlength=count))[:-1]):
        levels[sites] = used + (_narrowest(graph[sites][:, sites], d) if len(sites) > 1 else 0)
        used = levels[sites].max() + 1
    return levels


def _narrowest(graph: sparse.csr_array, d: int) -> np.ndarray:
    def from_roots(roots: np.ndarray) -> np.ndarray:
        return dijkstra(graph, directed=False, indices=roots, unweighted=True, min_only=True).astype(int)

    def cost(levels: np.ndarray) -> tuple[int, float]:
        widths = np.bincount(levels)
        return widths.max(), (float(d) ** (3 * (widths - widths.max()))).sum()

    # Sites far from any other make good roots, and so does the whole of a last level.
    far = np.argsort(-from_roots(np.array([from_roots(np.array([0])).argmax()])), kind="stable")
    spread = far[np.linspace(0, len(far) - 1, min(len(far), _ROOTS_TRIED)).astype(int)]
    tried = [from_roots(np.array([root])) for root in sorted(spread)]
    tried += [from_roots(np.flatnonzero(levels == levels.max())) for levels in tried]
    return min(tried, key=cost)
