"""Starts of a model with capacities: independent Poisson sites, and those given their total."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from ctebd.models.cells import Cells
from ctebd.models.chain import Chain
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles


def poisson(means: np.ndarray, chain: Chain) -> np.ndarray:
    """Poisson distributions along a further axis, from means with sites on their last, each within the capacity."""
    numbers = np.arange(chain.d)
    logs = np.where(numbers < chain.sizes[:, None], xlogy(numbers, means[..., None]) - gammaln(numbers + 1), -np.inf)
    table = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return table / table.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Scattered(Particles):
    """Each particle is on a random site of its own choice, given that no site has more than its capacity."""

    shares: tuple[float, ...] = ()

    def entries(self, chain: Chain, cells: Cells) -> int:
        return len(cells) * cells.d * (self.count + 1) ** 2

    def on_cells(self, chain: Chain, cells: Cells) -> MPS:
        """A bond carries the number of particles that are still to come."""
        tensors, rests = [], np.array([self.count])
        for chances in self.chances(chain, cells.order):
            row, number = np.nonzero(chances[rests])
            after, column = np.unique(rests[row] - number, return_inverse=True)
            tensors.append(np.zeros((len(rests), chain.d, len(after))))
            tensors[-1][row, number, column], rests = chances[rests[row], number], after
        return MPS(tensors)

    def vector(self, chain: Chain) -> np.ndarray:
        values, rests = np.ones(1), np.array([self.count])
        for chances in self.chances(chain, np.arange(chain.N)):
            values = (values[:, None] * chances[rests.clip(0)]).ravel()
            rests = (rests[:, None] - np.arange(chain.d)).ravel()
        return values

    def chances(self, chain: Chain, order: np.ndarray) -> list[np.ndarray]:
        """For each site in this order, shaped (rest, number): its distribution, if it and later ones hold `rest`."""
        numbers, chances = np.arange(chain.d), []
        later = np.arange(self.count + 1)[:, None] - numbers
        log_ways = np.where(np.arange(self.count + 1) == 0, 0.0, -np.inf)  # to place so many on the later sites
        for size in chain.sizes[order[::-1]]:
            logs = np.where((later >= 0) & (numbers < size), log_ways[later.clip(0)] - gammaln(numbers + 1), -np.inf)
            log_ways = np.logaddexp.reduce(logs, axis=1)
            chances.append(np.exp(logs - np.nan_to_num(log_ways, neginf=0.0)[:, None]))
        return chances[::-1]

    def listed(self, chain: Chain, most: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Its configurations and their probabilities, unless they are more than `most`."""
        table, values, rests = np.zeros((1, 0), chain.state_type), np.ones(1), np.array([self.count])
        for chances in self.chances(chain, np.arange(chain.N)):
            if np.count_nonzero(chances, axis=1)[rests].sum() > most:
                return None
            row, number = np.nonzero((chances > 0)[rests])
            table = np.column_stack([table[row], number.astype(table.dtype)])
            values, rests = values[row] * chances[rests[row], number], rests[row] - number
        return table, values

    def drawn(self, chain: Chain, count: int, rng: np.random.Generator) -> np.ndarray:
        """Shaped (trajectory, site)."""
        drawn, rests = np.zeros((count, chain.N), chain.state_type), np.full(count, self.count)
        for site, chances in enumerate(self.chances(chain, np.arange(chain.N))):
            sums = chances.cumsum(axis=1)[rests]
            drawn[:, site] = (sums <= rng.random((count, 1)) * sums[:, -1:]).sum(axis=1)
            rests -= drawn[:, site]
        return drawn
