"""Solves A x + b = 0 for an MPS x, one cell at a time, in the damped basis.

A is a generator or its adjoint, so it is singular, and the vacuum says how: its row is zero in the generator, and its
column in the adjoint. Both become regular once the vacuum's equation is left out and its coefficient is held fixed.
Index 0 of every bond is the vacuum of its side, so the same holds for the equations of each cell.
"""

import numpy as np

from ctebd.algorithms.variational.local import LocalSystem
from ctebd.algorithms.variational.walk import Side, Update, Walk
from ctebd.operators.mpo import MPO


class Sweeper(Walk):
    def __init__(self, operator: MPO, tensors: list[np.ndarray], source: list[np.ndarray], is_adjoint: bool) -> None:
        super().__init__(operator, tensors, source)
        self._is_adjoint, self._exact_bond = is_adjoint, 0

    def sweep(self, chi: int, exact_bond: int) -> None:
        """There and back, with bonds of at most chi. Beyond `exact_bond` a cell is solved by iteration."""
        self._exact_bond = exact_bond
        self.cross(chi)
        self.cross(chi)
        self.update_first()

    def updated(self, cell: int, left: Side, right: Side) -> Update:
        system = LocalSystem(left.operator, self.operator[cell], right.operator)
        matrix = self.tensors[cell].reshape(system.shape)
        residual = system.apply(matrix) + self.opened_source(cell, left) @ right.source.T
        matrix = matrix + system.correction(residual, self._exact_bond)
        self.seconds += system.seconds
        return Update(matrix, system.responses(self._is_adjoint))
