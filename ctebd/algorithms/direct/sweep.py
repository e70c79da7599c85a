"""Sweeps towards H P = 0, two cells at a time.

As in DMRG, H is projected on the isometries either side of a pair. The pair then takes one implicit Euler step of
length 1 / shift. H is not symmetric, so nothing guarantees that this converges. From a good start it does in the
damped norm, whose isometries nearly hold the row of ones, so that the projected H nearly conserves probability.

Indices: a, b, c are bonds; s, t are states. A block's generator acts on (bond, state) of the cell at its inner end.
A sweep back runs along the mirrored chain.
"""

import numpy as np

from ctebd.algorithms.cost import of_implicit_step
from ctebd.algorithms.direct.compiled.steps import extended, implicit_step, turned
from ctebd.operators.terms import Terms
from ctebd.states.linalg import svd
from ctebd.states.mps import MPS
from ctebd.states.weights import bases, best_weights, inverse_bases, weight_floor

# With very unequal rates the iteration fails, and a small system is factorised.
_FAILED, _LARGEST_DENSE = 0.3, 300


class Sweeper:
    """A state in the basis of its norm, with the centre on the first cell."""

    def __init__(self, terms: Terms, damping: float, roots: np.ndarray, tensors: list[np.ndarray]) -> None:
        self.roots, self.tensors, sizes = roots, tensors, terms.cells.sizes.tolist()
        self._back = inverse_bases(roots, damping)
        whole = (_pairs(bases(roots, damping)) @ terms.constant @ _pairs(self._back)).reshape(-1, *[terms.cells.d] * 4)
        forth = [term[:s, :t, :s, :t].copy() for term, s, t in zip(whole, sizes, sizes[1:], strict=False)]
        self._terms = forth, [term.transpose(1, 0, 3, 2).copy() for term in forth[::-1]]
        self._ahead = [np.zeros((sizes[-1],) * 2)]
        for tensor, term in zip(_mirrored(tensors), self._terms[1][:-1], strict=False):
            self._ahead.append(extended(self._ahead[-1], tensor, term))

    @classmethod
    def of(cls, state: MPS, terms: Terms, damping: float) -> "Sweeper":
        sizes = terms.cells.sizes
        weights = (np.arange(state.d) < sizes[:, None]) * best_weights(state, weight_floor(state.N, state.d), damping)
        roots = np.sqrt(weights / weights.sum(axis=1, keepdims=True))
        tensors = [w[:s] @ tensor for w, s, tensor in zip(bases(roots, damping), sizes, state.tensors, strict=True)]
        return cls(terms, damping, roots, _right_canonical(tensors))

    def state(self) -> MPS:
        """With a total of 1, if it has one."""
        state = MPS(w[:, : tensor.shape[1]] @ tensor for w, tensor in zip(self._back, self.tensors, strict=True))
        if np.isnan(total := state.log_total()):
            state.tensors[0] *= -1
            total = state.log_total()
        state.log_scale = -float(np.nan_to_num(total))
        return state

    def sweep(self, chi: int, cutoff: float, shift: float) -> tuple[float, float]:
        """There and back. Returns the L2 size of all that the cuts dropped, and the seconds by a formula."""
        tensors, ahead, dropped, seconds = self.tensors, self._ahead, 0.0, 0.0
        for terms in self._terms:
            behind = [np.zeros((len(terms[0]),) * 2)]
            for cell, term in enumerate(terms):
                (a, s, b), (_, t, c) = tensors[cell].shape, tensors[cell + 1].shape
                block = tensors[cell].reshape(-1, b).dot(tensors[cell + 1].reshape(b, -1))  # (a s) b, b (t c)
                right = turned(ahead.pop(), c, t)
                change, work = _change(block.reshape(a, s * t, c), behind[-1], term.reshape(s * t, -1), right, shift)
                u, values, vt = svd(block + change.reshape(block.shape))
                values /= values[0]
                kept = np.count_nonzero(values[:chi] > cutoff)
                dropped, seconds = dropped + values[kept:].dot(values[kept:]), seconds + work
                tensors[cell] = u[:, :kept].copy().reshape(a, s, kept)
                tensors[cell + 1] = (values[:kept, None] * vt[:kept]).reshape(kept, t, c)
                behind.append(extended(behind[-1], tensors[cell], term))
            tensors, ahead = _mirrored(tensors), behind[:-1]
        self.tensors, self._ahead = tensors, ahead
        return float(dropped**0.5), seconds


def _pairs(matrices: np.ndarray) -> np.ndarray:
    """The Kronecker product of each with the next."""
    products = matrices[:-1, :, None, :, None] * matrices[1:, None, :, None, :]
    return products.reshape(len(products), matrices[0].size, -1)


def _right_canonical(tensors: list[np.ndarray]) -> list[np.ndarray]:
    for cell in range(len(tensors) - 1, 0, -1):
        b, t, c = tensors[cell].shape
        q, r = np.linalg.qr(tensors[cell].reshape(b, t * c).T)
        tensors[cell - 1 : cell + 1] = tensors[cell - 1] @ (r.T / np.abs(r).max()), q.T.reshape(-1, t, c)
    return tensors


def _mirrored(tensors: list[np.ndarray]) -> list[np.ndarray]:
    return [tensor.T.copy() for tensor in tensors[::-1]]


def _change(
    block: np.ndarray, left: np.ndarray, term: np.ndarray, right: np.ndarray, shift: float
) -> tuple[np.ndarray, float]:
    """That of one implicit step, and its cost in seconds."""
    change, remaining, iterations = implicit_step(block, left, term, right, shift)
    (a, pair, c), rows, columns, size = block.shape, len(left), len(right), block.size
    seconds = of_implicit_step(a, rows // a, columns // c, c, iterations)
    if remaining < _FAILED or size > _LARGEST_DENSE:
        return change, seconds
    matrix, vector = np.zeros((size, size)), block.ravel()
    np.einsum("ijkj->jik", matrix.reshape(rows, columns, rows, columns))[...] += left
    np.einsum("ijil->ijl", matrix.reshape(rows, columns, rows, columns))[...] += right
    np.einsum("ascatc->acst", matrix.reshape(a, pair, c, a, pair, c))[...] += term
    slope = matrix @ vector
    growth = vector @ slope / (vector @ vector)
    change = np.linalg.solve((shift + growth) * np.eye(size) - matrix, slope - growth * vector)
    return change, seconds + 1e-4 + 1e-8 * size**2
