"""Solve H P = 0 for an MPS that is nearly steady already, two sites at a time, with no time step.

As in DMRG, H is projected on the isometries either side of a pair. The pair then takes one implicit Euler step of
length 1 / shift. H is not symmetric, so nothing guarantees that this converges; from a good start, and in the weighted
norm, a round gains one or two digits whatever the length of the chain.

A block's generator acts on (bond, state) of the site at its inner end. A sweep back runs along the mirrored chain.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ctebd.mps import MPS
from ctebd.mps.linalg import svd
from ctebd.mps.weights import best_weights, weight_floor
from ctebd.solvers.tebd.svd import SvdEngine

_LARGEST_DENSE = 300  # unknowns; beyond that a few iterations are cheaper than a factorisation


def improve(state: MPS, terms: np.ndarray, chi: int, cutoff: float, shift: float) -> tuple[MPS, float]:
    """One sweep each way. Returns the state, with a total of 1 if it has one, and the L2 size of what was dropped."""
    N, d = state.N, state.d
    roots = np.sqrt(best_weights(state, weight_floor(N, d)))
    pairs = (roots[:-1, :, None] * roots[1:, None, :]).reshape(N - 1, d * d)
    terms = (terms * pairs[:, None, :] / pairs[:, :, None]).reshape(-1, d, d, d, d)
    weighted = MPS([tensor / root[:, None] for tensor, root in zip(state.tensors, roots, strict=True)])
    tensors, dropped = SvdEngine(weighted, chi, 0.0).tensors, 0.0
    ahead = [np.zeros((d, d))]
    for tensor, term in list(zip(*_mirrored(tensors, terms), strict=False))[:-1]:
        ahead.append(_extended(ahead[-1], tensor, term))
    for _ in range(2):
        behind = [np.zeros((d, d))]
        for site, term in enumerate(terms):
            block = _relaxed(np.tensordot(tensors[site], tensors[site + 1], 1), behind[-1], term, ahead.pop(), shift)
            u, values, vt = svd(block.reshape(len(block) * d, -1))
            values = values / values[0]
            kept = np.count_nonzero(values[:chi] > cutoff)
            dropped += np.sum(values[kept:] ** 2)
            tensors[site] = u[:, :kept].reshape(-1, d, kept)
            tensors[site + 1] = (values[:kept, None] * vt[:kept]).reshape(kept, d, -1)
            behind.append(_extended(behind[-1], tensors[site], term))
        (tensors, terms), ahead = _mirrored(tensors, terms), behind[:-1]
    return _with_total_one([t * root[:, None] for t, root in zip(tensors, roots, strict=True)]), float(dropped**0.5)


def _mirrored(tensors: list[np.ndarray], terms: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    return [tensor.transpose(2, 1, 0) for tensor in reversed(tensors)], terms[::-1].transpose(0, 2, 1, 4, 3)


def _extended(generator: np.ndarray, tensor: np.ndarray, term: np.ndarray) -> np.ndarray:
    """A block's generator after it takes in one more site."""
    _, d, bond = tensor.shape
    isometry = tensor.reshape(-1, bond)
    result = np.tensordot(np.tensordot(tensor, tensor, (0, 0)), term, ((0, 2), (0, 2))).transpose(0, 2, 1, 3).copy()
    np.einsum("asbs->sab", result)[...] += isometry.T @ generator @ isometry
    return result.reshape(bond * d, bond * d)


def _relaxed(block: np.ndarray, left: np.ndarray, term: np.ndarray, right: np.ndarray, shift: float) -> np.ndarray:
    """`block` has the indices (left bond, state, state, right bond)."""
    a, d, _, c = block.shape
    right = right.reshape(c, d, c, d).transpose(1, 0, 3, 2).reshape(d * c, d * c)
    term, vector = term.reshape(d * d, d * d), block.ravel()

    def apply(x: np.ndarray) -> np.ndarray:
        matrix = x.reshape(a * d, d * c)
        return (left @ matrix + matrix @ right.T).ravel() + (term @ x.reshape(a, d * d, c)).ravel()

    change = apply(vector)
    # The projected H does not quite conserve probability.
    growth = vector @ change / (vector @ vector)
    change, shift = change - growth * vector, shift + growth
    if vector.size > _LARGEST_DENSE:
        system = LinearOperator((vector.size,) * 2, lambda x: shift * x - apply(x), dtype=float)
        return block + gmres(system, change, rtol=1e-2, restart=30, maxiter=1)[0].reshape(block.shape)
    matrix = np.diag(np.full(vector.size, shift))
    np.einsum("ijkj->jik", matrix.reshape(a * d, d * c, a * d, d * c))[...] -= left
    np.einsum("ijil->ijl", matrix.reshape(a * d, d * c, a * d, d * c))[...] -= right
    np.einsum("ascatc->acst", matrix.reshape(a, d * d, c, a, d * d, c))[...] -= term
    return block + np.linalg.solve(matrix, change).reshape(block.shape)


def _with_total_one(tensors: list[np.ndarray]) -> MPS:
    if np.isnan(MPS(tensors).log_total()):
        tensors[0] = -tensors[0]
    return MPS(tensors, -float(np.nan_to_num(MPS(tensors).log_total(), neginf=0.0)))
