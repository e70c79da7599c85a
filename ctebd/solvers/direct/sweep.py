"""One sweep each way towards H P = 0, two cells at a time.

As in DMRG, H is projected on the isometries either side of a pair. The pair then takes one implicit Euler step of
length 1 / shift. H is not symmetric, so nothing guarantees that this converges. From a good start it does in the
damped norm, whose isometries nearly hold the row of ones, so that the projected H nearly conserves probability.

Indices: a, b, c are bonds; s, t, u are states. A block's generator acts on (bond, state) of the cell at its inner end.
A sweep back runs along the mirrored chain.
"""

from typing import NamedTuple

import numpy as np

from ctebd.models.terms import Terms
from ctebd.mps import MPS
from ctebd.mps.linalg import svd
from ctebd.mps.weights import bases, best_weights, inverse_bases, weight_floor
from ctebd.solvers.direct.compiled import implicit_step

# With very unequal rates the iteration fails, and a small system is factorised.
_FAILED, _LARGEST_DENSE = 0.3, 300


class Swept(NamedTuple):
    state: MPS  # with a total of 1, if it has one
    dropped: float  # the L2 size of all that the cuts dropped
    seconds: float  # by a formula


def sweep(state: MPS, terms: Terms, chi: int, cutoff: float, shift: float, damping: float) -> Swept:
    used = np.arange(state.d) < terms.cells.sizes[:, None]
    weights = used * best_weights(state, weight_floor(state.N, state.d), damping)
    roots, sizes = np.sqrt(weights / weights.sum(axis=1, keepdims=True)), terms.cells.sizes.tolist()
    there, back = bases(roots, damping), inverse_bases(roots, damping)
    whole = (_pairs(there) @ terms.constant @ _pairs(back)).reshape(-1, *[state.d] * 4)
    bonds = [term[:s, :t, :s, :t] for term, s, t in zip(whole, sizes, sizes[1:], strict=False)]
    tensors = _right_canonical([w[:s] @ tensor for w, s, tensor in zip(there, sizes, state.tensors, strict=True)])
    ahead, dropped, seconds = [np.zeros((sizes[-1],) * 2)], 0.0, 0.0
    for tensor, term in list(zip(*_mirrored(tensors, bonds), strict=False))[:-1]:
        ahead.append(_extended(ahead[-1], tensor, term))
    for _ in range(2):
        behind = [np.zeros((len(bonds[0]),) * 2)]
        for cell, term in enumerate(bonds):
            (a, s, b), (_, t, c) = tensors[cell].shape, tensors[cell + 1].shape
            block = tensors[cell].reshape(-1, b) @ tensors[cell + 1].reshape(b, -1)  # (a s) b, b (t c)
            right = ahead.pop().reshape(c, t, c, t).transpose(1, 0, 3, 2).reshape(t * c, -1)
            change, work = _change(block.reshape(a, s * t, c), behind[-1], term.reshape(s * t, -1), right, shift)
            u, values, vt = svd(block + change.reshape(block.shape))
            values = values / values[0]
            kept = np.count_nonzero(values[:chi] > cutoff)
            dropped, seconds = dropped + values[kept:] @ values[kept:], seconds + work
            tensors[cell] = u[:, :kept].reshape(a, s, kept)
            tensors[cell + 1] = (values[:kept, None] * vt[:kept]).reshape(kept, t, c)
            behind.append(_extended(behind[-1], tensors[cell], term))
        (tensors, bonds), ahead = _mirrored(tensors, bonds), behind[:-1]
    tensors = [w[:, :s] @ tensor for w, s, tensor in zip(back, sizes, tensors, strict=True)]
    if np.isnan(MPS(tensors).log_total()):
        tensors[0] = -tensors[0]
    return Swept(MPS(tensors, -float(np.nan_to_num(MPS(tensors).log_total()))), float(dropped**0.5), seconds)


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


def _mirrored(tensors: list[np.ndarray], terms: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    return [tensor.transpose(2, 1, 0) for tensor in tensors[::-1]], [t.transpose(1, 0, 3, 2) for t in terms[::-1]]


def _extended(generator: np.ndarray, tensor: np.ndarray, term: np.ndarray) -> np.ndarray:
    """A block's generator after it takes in one more cell."""
    (a, s, b), t = tensor.shape, term.shape[1]
    flat, isometry = tensor.reshape(a, -1), tensor.reshape(-1, b)
    overlap = (flat.T @ flat).reshape(s, b, s, b).transpose(1, 3, 0, 2).reshape(b * b, -1)  # (b b') (s s')
    result = overlap @ term.transpose(0, 2, 1, 3).reshape(s * s, -1)  # (b b') (t t')
    result[:, :: t + 1] += (isometry.T @ generator @ isometry).reshape(-1, 1)
    return result.reshape(b, b, t, t).transpose(0, 2, 1, 3).reshape(b * t, -1)


def _change(
    block: np.ndarray, left: np.ndarray, term: np.ndarray, right: np.ndarray, shift: float
) -> tuple[np.ndarray, float]:
    """That of one implicit step, and its cost in seconds."""
    change, remaining, iterations = implicit_step(*map(np.ascontiguousarray, (block, left, term, right)), shift)
    (a, pair, c), rows, columns, size = block.shape, len(left), len(right), block.size
    seconds = 1e-4 + 2e-7 * size + (iterations + 1) * size * (1e-10 * (rows + columns + pair) + 5e-9)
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
