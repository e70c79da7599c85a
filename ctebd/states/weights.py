"""The product distribution pi of the weighted and the damped norm, and the basis W in which a site is stored.

With r = sqrt(pi) and a damping g, W = (g + (1 - g) r r^T) / r. The weighted norm has g = 1.
"""

import numpy as np

from ctebd.states.linalg import rescaled
from ctebd.states.mps import MPS


def weight_floor(N: int, d: int) -> float:
    """The least weight of a state. A floor f inflates |Q| by about exp(N (d - 1) f / 2) on an empty chain."""
    return min(1e-3, 0.1 / (N * (d - 1)))


def bases(roots: np.ndarray, damping: float) -> np.ndarray:
    """W for each site, from roots shaped (site, state). A state whose root is 0 is left out."""
    used = roots > 0
    inverse = np.divide(damping, roots, where=used, out=np.zeros(roots.shape))
    return inverse[:, :, None] * np.eye(roots.shape[1]) + (1 - damping) * roots[:, :, None] * used[:, None, :]


def inverse_bases(roots: np.ndarray, damping: float) -> np.ndarray:
    along = roots[:, :, None] * roots[:, None, :]
    return roots[:, :, None] * (np.eye(roots.shape[1]) / damping + (1 - 1 / damping) * along)


def best_weights(state: MPS, floor: float, damping: float = 1.0) -> np.ndarray:
    """Weights that make |W P| small, chosen one site at a time from left to right."""
    weights = np.full((state.N, state.d), 1 / state.d)
    if state.bond_dimension == 1 and (sizes := np.abs(state.tensors)[:, 0, :, 0]).any(axis=1).all():
        weights = np.fmax(sizes / sizes.sum(axis=1, keepdims=True), floor)
        return weights / weights.sum(axis=1, keepdims=True)
    tensors = [rescaled(tensor)[0].transpose(1, 0, 2) for tensor in state.tensors]  # state, left, right

    def extended(gram: np.ndarray, tensor: np.ndarray, site: int) -> np.ndarray:
        # W^T W = g^2 / pi + (1 - g^2) 1 1^T
        result = (tensor @ gram @ tensor.transpose(0, 2, 1) / weights[site, :, None, None]).sum(axis=0)
        if damping < 1:
            summed = tensor.sum(axis=0)
            result = damping**2 * result + (1 - damping**2) * (summed @ gram @ summed.T)
        return result / (np.abs(result).max() or 1.0)

    right_grams = [np.ones((1, 1))]
    for site in range(state.N - 1, 0, -1):
        right_grams.append(extended(right_grams[-1], tensors[site], site))
    left_gram = np.ones((1, 1))
    for site, tensor in enumerate(tensors):
        best = np.sqrt(np.abs((left_gram @ tensor @ right_grams.pop() * tensor).sum(axis=(1, 2))))
        if best.any():
            best = np.fmax(best / best.sum(), floor)
            weights[site] = best / best.sum()
        left_gram = extended(left_gram, tensor.transpose(0, 2, 1), site)
    return weights
