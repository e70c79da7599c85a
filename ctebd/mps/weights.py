"""The product distribution pi of the weighted norm, in which a vector P is stored as Q = P / sqrt(pi)."""

import numpy as np

from ctebd.mps.state import MPS


def weight_floor(N: int, d: int) -> float:
    """The least weight of a state. A floor f inflates |Q| by about exp(N (d - 1) f / 2) on an empty chain."""
    return min(1e-3, 0.1 / (N * (d - 1)))


def best_weights(state: MPS, floor: float) -> np.ndarray:
    """Weights that make |Q| small, chosen one site at a time from left to right."""
    weights = np.ones((state.N, state.d))
    tensors = [(tensor / np.abs(tensor).max()).transpose(1, 0, 2) for tensor in state.tensors]  # state, left, right

    def summed(parts: np.ndarray, site: int) -> np.ndarray:
        gram = (parts / weights[site, :, None, None]).sum(axis=0)
        return gram / np.abs(gram).max()

    right_grams = [np.ones((1, 1))]
    for site in range(state.N - 1, 0, -1):
        right_grams.append(summed(tensors[site] @ right_grams[-1] @ tensors[site].transpose(0, 2, 1), site))
    left_gram = np.ones((1, 1))
    for site, tensor in enumerate(tensors):
        parts = tensor.transpose(0, 2, 1) @ left_gram @ tensor
        best = np.sqrt(np.abs((parts * right_grams.pop()).sum(axis=(1, 2))))
        best = np.fmax(best / best.sum(), floor)
        weights[site] = best / best.sum()
        left_gram = summed(parts, site)
    return weights
