"""Exponentials of matrices without negative entries. Nothing cancels, so tiny entries keep their digits."""

import math

import numpy as np
from scipy import sparse

from ctebd.operators.generator import Generator


def exponential_times(matrix: sparse.csr_array, time: float, start: np.ndarray) -> np.ndarray:
    """exp(matrix time) start, summed until no entry changes. The norm of matrix times time must stay below 700."""
    term, total, order = start, start.copy(), 0
    while True:
        for _ in range(8):
            order += 1
            term = matrix @ term
            term *= time / order
            total += term
        if not (np.abs(term) > 1e-17 * np.abs(total) + 1e-300).any():
            return total


class Propagator:
    """exp(H time) as a dense matrix times exp(log_scale), at a cost that grows only with log(time)."""

    def __init__(self, generator: Generator, time: float) -> None:
        shifted, shift = generator.shifted()
        doublings = max(0, math.ceil(math.log2(time) + math.log2(shifted.sum(axis=0).max()) + 1))
        self.time, self.conserves = math.ldexp(time, -doublings), generator.conserves
        self.matrix = exponential_times(shifted, self.time, np.eye(shifted.shape[0])) * math.exp(-shift * self.time)
        self.log_scale = 0.0
        for _ in range(doublings):
            self._double()

    def _double(self) -> None:
        self.matrix[self.matrix < 1e-300] = 0.0
        self.matrix, self.time = self.matrix @ self.matrix, 2 * self.time
        totals = self.matrix.sum(axis=0)
        if self.conserves:
            self.matrix /= totals  # they are 1 but for round-off, which squaring would amplify
        else:
            self.matrix /= totals.max()
            self.log_scale = 2 * self.log_scale + math.log(totals.max())
