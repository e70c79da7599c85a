"""Which sites are neighbours. Sites are counted from 0 here."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ctebd.models.errors import ModelError

SMALLEST_RING = 3  # on two sites both bonds would join the same pair


@dataclass(frozen=True)
class Lattice:
    """An open chain, a ring, or the graph of some edges."""

    label: str
    periodic: bool = False  # whether it is the ring
    edges: tuple[tuple[int, int], ...] = ()
    undirected: bool = False  # then no two edges join the same sites
    weights: tuple[float, ...] = ()  # of the edges, if they have any
    size: int = 0  # the number of sites, if the lattice fixes it
    names: tuple[str, ...] = ()  # of the sites, if they have any
    shape: tuple[int, ...] = ()  # of a grid

    def __hash__(self) -> int:
        return hash((self.label, len(self.edges), self.edges[:8]))

    @property
    def is_open(self) -> bool:
        return not self.periodic and not self.edges

    @property
    def least_size(self) -> int:
        """The fewest sites that it can have. 0 for a chain or a ring."""
        return self.size or (int(self._edge_array.max()) + 1 if self.edges else 0)

    @cached_property
    def _edge_array(self) -> np.ndarray:
        return np.array(self.edges)

    def check(self, N: int) -> None:
        if self.periodic and N < SMALLEST_RING:
            raise ModelError(f"lattice: a ring needs {SMALLEST_RING} sites or more, but N = {N}")
        if self.size and self.size != N:
            raise ModelError(f"lattice: {self.label} has {self.size} sites, but N = {N}; leave N out")
        for number, edge in enumerate(self.edges if self.least_size > N else (), 1):
            if max(edge) >= N:
                raise ModelError(f"lattice: edge {number} has site {max(edge) + 1}, but there is none at N = {N}")

    def runs(self, N: int, width: int) -> np.ndarray:
        """Every run of neighbouring sites, shaped (place, width). On a graph, up to two sites wide."""
        if self.edges and width > 1:
            return self._edge_array
        return (np.arange(N if self.periodic else max(0, N + 1 - width))[:, None] + np.arange(width)) % N

    def bonds(self, N: int) -> int:
        """The length of a variable along `bond`, which starts at 0."""
        return 1 + (len(self.edges) or N)

    def ends(self, N: int) -> tuple[np.ndarray, np.ndarray]:
        """For each site, whether no bond enters it, and whether none leaves it."""
        first, last = np.full((2, N), not self.undirected)
        pairs = self.runs(N, 2)
        first[pairs[:, 1]] = last[pairs[:, 0]] = False
        return first, last

    def adjacency(self, N: int) -> sparse.csr_array:
        """Shaped (site, site): true where a bond joins the two, whichever way it points."""
        pairs = self.runs(N, 2)
        both_ways = np.concatenate([pairs, pairs[:, ::-1]])
        joined = sparse.csr_array((np.ones(len(both_ways), dtype=bool), tuple(both_ways.T)), shape=(N, N))
        joined.sum_duplicates()
        return joined

    def crossed(self, N: int, start: np.ndarray, end: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For moves between these sites, step by step: a bond, and whether it is crossed forward (1), back (-1) or not.

        On a ring a move takes the shorter way. On a graph it crosses only an edge that joins its two sites.
        """
        if self.edges:
            numbers = sparse.csr_array((np.arange(1, len(self.edges) + 1), tuple(self._edge_array.T)), shape=(N, N))
            along, against = numbers[start, end], numbers[end, start]
            yield np.where(along > 0, along, against), np.where(along > 0, 1.0, -np.sign(against))
            return
        distance = end - start
        if self.periodic:
            distance = np.where(2 * np.abs(distance) > N, distance - N * np.sign(distance), distance)
        leftmost = np.minimum(start, start + distance)
        for step in range(np.abs(distance).max(initial=0)):
            yield (leftmost + step) % N + 1, np.sign(distance) * (step < np.abs(distance)) + 0.0


OPEN, RING = Lattice("open"), Lattice("ring", periodic=True)


def grid(shape: tuple[int, ...], wrapped: tuple[bool, ...], undirected: bool = False) -> Lattice:
    """Sites are numbered row by row. Edges go site by site: to the right, down, and to the next layer."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    position = np.indices(shape)
    axes = range(len(shape) - 1, -1, -1)
    following = np.stack([np.roll(numbers, -1, axis) for axis in axes], axis=-1)
    exists = np.stack([wrapped[axis] | (position[axis] < shape[axis] - 1) for axis in axes], axis=-1)
    own = np.broadcast_to(numbers[..., None], following.shape)
    edges = tuple(zip(own[exists].tolist(), following[exists].tolist(), strict=True))
    sides = "x".join(f"{length}{'p' * wraps}" for length, wraps in zip(shape, wrapped, strict=True))
    label = f"grid {sides}{' undirected' * undirected}"
    return Lattice(label, edges=edges, undirected=undirected, size=numbers.size, shape=shape)
