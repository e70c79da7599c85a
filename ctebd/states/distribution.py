"""What a user asks of an MPS: marginals, means, the probabilities of configurations, and samples.

Indices: a, b are bonds, s is the state of a cell, and k counts rows that are carried along together.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ctebd.models.cells import Cells
from ctebd.states.linalg import length

NEGLIGIBLE_CLIPPING = 1e-4  # it would take a hundred million samples to see
_ENTRIES_AT_ONCE = 2**21


class Drawn(NamedTuple):
    configurations: np.ndarray  # (sample, site)
    clipped: float  # the negative chances that a sample met, added up: the mean over the samples


class Distribution:
    """A tensor for each cell, divided by the total. Sites are counted from 0, whichever cells they lie in."""

    def __init__(self, tensors: Sequence[np.ndarray], cells: Cells) -> None:
        self.cells, self.tensors = cells, list[np.ndarray]()
        self.rights = [np.ones(1)]  # of length 1: the sum over the cells from each on
        for tensor, size in zip(tensors[::-1], cells.sizes[::-1].tolist(), strict=True):
            right = tensor[:, :size].sum(axis=1) @ self.rights[-1]
            factor = length(right) or math.nan
            self.tensors.append(tensor[:, :size] / factor)
            self.rights.append(right / factor)
        if not self.rights[-1][0] > 0:
            raise ValueError("the entries of the MPS do not have a positive sum")
        self.tensors.reverse()
        self.rights.reverse()

    def marginal(self, sites: Sequence[int]) -> np.ndarray:
        """With an axis for each of the sites, which differ."""
        d, rows, passed = self.cells.site_states, np.ones((1, 1)), list[int]()
        for cell, tensor in enumerate(self.tensors):
            own = [site for site in sites if self.cells.cell_of[site] == cell]
            outcomes = d ** np.arange(len(own))[::-1] @ self.cells.local[own, : tensor.shape[1]]
            gathered = np.zeros((len(tensor), d ** len(own), tensor.shape[2]))
            np.add.at(gathered.swapaxes(0, 1), outcomes, tensor.swapaxes(0, 1))
            passed += own
            if len(passed) == len(sites):
                joint = rows @ (gathered @ self.rights[cell + 1])
                break
            rows = (rows @ gathered.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])  # k a, a s b -> (k s) b
        return joint.reshape((d,) * len(sites)).transpose([passed.index(site) for site in sites])

    def mean(self, functions: Mapping[int, np.ndarray]) -> float:
        """Of the product of a function of each of these sites, which is given by its value in each state."""
        factors = np.ones((len(self.cells), self.cells.d))
        for site, values in functions.items():
            factors[self.cells.cell_of[site]] *= values[self.cells.local[site]]
        row = np.ones(1)
        for tensor, own in zip(self.tensors, factors, strict=True):
            row = row @ (own[: tensor.shape[1]] @ tensor)  # s, a s b -> a b
        return float(row[0])

    def probabilities(self, configurations: np.ndarray) -> np.ndarray:
        """Of each row."""
        parts = np.array_split(configurations, 1 + len(configurations) // self._rows_at_once)
        return np.concatenate([self._probabilities(part) for part in parts])

    def _probabilities(self, configurations: np.ndarray) -> np.ndarray:
        rows = np.ones((len(configurations), 1))
        for cell, tensor in enumerate(self.tensors):
            own = configurations[:, self.cells.members(cell)]
            agrees = (own[:, None] == self.cells.table(cell)).all(axis=2)  # k s. A cell may have no such state.
            rows = _advanced(rows, tensor, agrees.argmax(axis=1)) * agrees.any(axis=1, keepdims=True)
        return rows[:, 0]

    def draw(self, count: int, rng: np.random.Generator) -> Drawn:
        """Each cell from its chances given those before it. A negative chance counts as none."""
        configurations, clipped = np.empty((count, len(self.cells.order)), dtype=int), 0.0
        for part in np.array_split(configurations, 1 + count // self._rows_at_once):
            rows = np.ones((len(part), 1))
            for cell, tensor in enumerate(self.tensors):
                chances = rows @ (tensor @ self.rights[cell + 1])  # k s. Each row adds up to 1.
                clipped -= chances[chances < 0].sum()
                sums = np.maximum(chances, 0).cumsum(axis=1)
                states = (rng.random((len(part), 1)) >= sums[:, :-1] / sums[:, -1:]).sum(axis=1)
                part[:, self.cells.members(cell)] = self.cells.table(cell)[states]
                rows = _advanced(rows, tensor, states)
                rows /= chances[np.arange(len(part)), states, None]
        return Drawn(configurations, clipped / max(count, 1))

    @property
    def _rows_at_once(self) -> int:
        return max(1, _ENTRIES_AT_ONCE // max(max(tensor.shape) for tensor in self.tensors))


def _advanced(rows: np.ndarray, tensor: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Each row times the matrix of its own state."""
    advanced = np.empty((len(rows), tensor.shape[2]))
    for state in np.flatnonzero(np.bincount(states)).tolist():
        (own,) = np.nonzero(states == state)
        advanced[own] = rows[own] @ tensor[:, state]
    return advanced
