"""Which sites are neighbours. Sites are counted from 0 here."""

from dataclasses import dataclass

import numpy as np

from ctebd.models.errors import ModelError

_SMALLEST_RING = 3  # on two sites both bonds would join the same pair


@dataclass(frozen=True)
class Lattice:
    """An open chain, a ring, or the graph of some directed edges."""

    label: str
    periodic: bool = False
    edges: tuple[tuple[int, int], ...] = ()

    @property
    def is_open(self) -> bool:
        return not self.periodic and not self.edges

    def check(self, N: int) -> None:
        if self.periodic and N < _SMALLEST_RING:
            raise ModelError(f"lattice: a ring needs {_SMALLEST_RING} sites or more, but N = {N}")
        for number, edge in enumerate(self.edges, 1):
            if max(edge) >= N:
                raise ModelError(f"lattice: edge {number} has site {max(edge) + 1}, but there is none at N = {N}")

    def runs(self, N: int, width: int) -> np.ndarray:
        """Every run of neighbouring sites, shaped (place, width). On a graph, up to two sites wide."""
        if self.edges and width > 1:
            return np.array(self.edges)
        return (np.arange(N if self.periodic else max(0, N + 1 - width))[:, None] + np.arange(width)) % N

    def bonds(self, N: int) -> int:
        """The length of a variable along `bond`, which starts at 0."""
        return 1 + (len(self.edges) or N)

    def ends(self, N: int) -> tuple[np.ndarray, np.ndarray]:
        """For each site, whether no bond enters it, and whether none leaves it."""
        first, last = np.ones((2, N), dtype=bool)
        pairs = self.runs(N, 2)
        first[pairs[:, 1]] = last[pairs[:, 0]] = False
        return first, last


OPEN, RING = Lattice("open"), Lattice("ring", periodic=True)
