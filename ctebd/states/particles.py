"""A start with a fixed number of particles, in which every placement is equally likely."""

from dataclasses import dataclass

import numpy as np

from ctebd.models.cells import Cells, clashes
from ctebd.models.chain import Chain
from ctebd.states.mps import MPS


@dataclass(frozen=True)
class Particles:
    count: int
    shares: tuple[float, ...]  # of a particle, among the states that are not empty

    def entries(self, chain: Chain, cells: Cells) -> int:
        """The size of `on_cells`."""
        bond = (min(self.count, chain.N - self.count) + 1) * (cells.d if chain.footprint > 1 else 1)
        return len(cells) * cells.d * bond**2

    def on_cells(self, chain: Chain, cells: Cells) -> MPS:
        """A bond carries the number of particles so far and, if they could overlap, the last cell's state."""
        density = (self.count + 0.5) / (chain.N + 1)  # any weight would do, and this one keeps the entries near 1
        of_site = np.array([1 - density, *np.multiply(density, self.shares)])
        tensors, before, fits = [], np.zeros(1, dtype=int), np.ones((1, len(cells.table(0))))
        for cell in range(len(cells)):
            table, passed = cells.table(cell), cells.starts[cell + 1]
            after = np.arange(max(0, self.count - chain.N + passed), min(self.count, passed) + 1)
            adds_up = before[:, None, None] + (table > 0).sum(axis=1)[:, None] == after  # m s n
            remembers = chain.footprint > 1 and cell + 1 < len(cells)
            memory = np.eye(len(table)) if remembers else np.ones((len(table), 1))  # s q
            tensor = np.einsum("msn,ps,sq->mpsnq", adds_up, fits * of_site[table].prod(axis=1), memory)
            tensor = tensor.reshape(len(before) * len(fits), len(table), -1)
            tensors.append(np.pad(tensor, [(0, 0), (0, cells.d - len(table)), (0, 0)]))
            if cell + 1 < len(cells):
                near = clashes(cells.members(cell), cells.members(cell + 1), chain.lattice, chain.N, chain.footprint)
                before, fits = after, (table @ near @ cells.table(cell + 1).T == 0)[: memory.shape[1]]
        return MPS(tensors, -MPS(tensors).log_total())

    def vector(self, chain: Chain) -> np.ndarray:
        sites = np.arange(chain.N)
        states = np.ix_(*[np.arange(chain.d)] * chain.N)
        vector = (sum(state > 0 for state in states) == self.count) + np.zeros(1)
        for state in states:
            vector *= np.array([1.0, *self.shares])[state]
        for site, other in np.argwhere(clashes(sites, sites, chain.lattice, chain.N, chain.footprint)):
            vector *= states[site] * states[other] == 0
        return vector.ravel() / vector.sum()
