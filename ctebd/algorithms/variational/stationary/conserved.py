"""A conserved number of particles, M.

H then has a steady state for each M, and truncation would let the sweeps drift among them. So they solve H + K, where

    K = rate C (M0 - M) / N

and C, summed over the cells, puts a particle in the place of none. K is zero on every vector with M0 particles, so it
leaves their steady state as it is. It conserves the total, and brings any other number back to M0 at that rate.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ctebd.classes.classes import Classes
from ctebd.classes.diagram import Undecided
from ctebd.models.cells import Cells
from ctebd.operators.mpo import MPO
from ctebd.states.particles import Particles


@dataclass(frozen=True, eq=False)
class Sector:
    """The configurations with so many particles."""

    count: int
    cells: Cells

    @classmethod
    def of(cls, classes: Classes, cells: Cells) -> "Sector | None":
        """That of the start, if the number is conserved, and all its configurations lead to one closed class."""
        count = _count(classes)
        return None if count is None else cls(count, cells)

    def restoring(self, rate: float) -> MPO:
        """K. A bond's index says what has been met: nothing, C, the number, or both."""
        cells, tensors = self.cells, []
        for cell in range(len(cells)):
            numbers = np.count_nonzero(cells.table(cell), axis=1)
            lacking, placing = np.diag(self.count / len(cells) - numbers), np.zeros((len(numbers),) * 2)
            placing[0], placing[np.argmax(numbers == 1)] = -rate / len(cells), rate / len(cells)
            tensor = np.einsum("lr,st->lstr", np.eye(4), np.eye(len(numbers)))
            tensor[0, :, :, 1] = tensor[2, :, :, 3] = placing
            tensor[0, :, :, 2] = tensor[1, :, :, 3] = lacking
            tensor[0, :, :, 3] = placing @ lacking
            tensors.append(tensor)
        tensors[0], tensors[-1] = tensors[0][:1], tensors[-1][..., -1:]
        return tensors

    def packed(self, preference: np.ndarray) -> np.ndarray:
        """The configuration with its particles on the sites that have the largest preference."""
        configuration = np.zeros(len(preference), dtype=int)
        configuration[np.argsort(-preference, kind="stable")[: self.count]] = 1
        return configuration


@lru_cache(maxsize=1)  # the runs of one point share it
def _count(classes: Classes) -> int | None:
    chain = classes.operator.chain
    if chain.footprint > 1 or chain.capacities or not classes.operator.conserves:
        return None
    for event in chain.events:
        if len(event.places) and np.count_nonzero(event.source) != np.count_nonzero(event.target):
            return None
    try:
        if classes.anchor is None:
            return None
        whole = Particles(int(np.count_nonzero(classes.anchor)), (1 / (chain.d - 1),) * (chain.d - 1))
        if whole != classes.initial and Classes(classes.operator, whole, budget=classes.budget).anchor is None:
            return None
    except Undecided:
        return None
    return whole.count
