"""Sums of, and over, vectors whose total may be zero or negative. Nothing is divided by that total.

Indices: a, b are bonds; s, t are the states of two neighbouring cells.
"""

import math

import numpy as np

from ctebd.states.linalg import length, rescaled
from ctebd.states.mps import MPS


def pair_sums(state: MPS, among: np.ndarray | None = None) -> np.ndarray:
    """Shaped (bond, s, t): the sum over all other cells, or over the states of theirs that `among` marks."""
    closed = _closed(state, among)
    left, left_logs = _partial_products(closed[:-2])
    right, right_logs = _partial_products([matrix.T for matrix in closed[:1:-1]])
    pairs = [
        before.dot(one.reshape(len(one), -1)).reshape(state.d, -1).dot(other.dot(after))  # a, a s b, b t c, c -> s t
        for before, one, other, after in zip(left, state.tensors, state.tensors[1:], right[::-1], strict=False)
    ]
    return np.array(pairs) * np.exp(state.log_scale + left_logs + right_logs[::-1])[:, None, None]


def _closed(state: MPS, among: np.ndarray | None) -> list[np.ndarray]:
    if among is None:
        return [tensor.sum(axis=1) for tensor in state.tensors]
    return [tensor[:, marked].sum(axis=1) for tensor, marked in zip(state.tensors, among, strict=True)]


def _partial_products(matrices: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Vectors of length 1 or 0, and the logarithms of their true lengths."""
    vectors, logs = [np.ones(1)], [0.0]
    for matrix in matrices:
        vector = vectors[-1].dot(matrix)
        size = length(vector)
        vectors.append(vector / (size or 1.0))
        logs.append(math.log(size) if size else -math.inf)
    return vectors, np.cumsum(logs)


def total(state: MPS, among: np.ndarray | None = None) -> float:
    """The sum of all entries, or of those with only states that `among` marks. It is shaped (cell, state)."""
    vectors, logs = _partial_products(_closed(state, among))
    return float(vectors[-1][0] * np.exp(state.log_scale + logs[-1]))


def summed(states: list[MPS], weights: list[float]) -> MPS:
    """The weighted sum. Its bonds are the sums of theirs."""
    terms = []
    for state, weight in zip(states, weights, strict=True):
        tensors, logs = zip(*map(rescaled, state.tensors), strict=True)
        if weight:
            terms.append((tensors, weight, math.fsum(logs) + state.log_scale + math.log(abs(weight))))
    # Each term's scale is spread over the chain, where it cannot underflow.
    largest, N = max(log for *_, log in terms), states[0].N
    spread = [[tensor * math.exp((log - largest) / N) for tensor in tensors] for tensors, _, log in terms]
    return side_by_side(spread, np.sign([weight for _, weight, _ in terms]), largest)


def side_by_side(terms: list[list[np.ndarray]], weights: np.ndarray, log_scale: float) -> MPS:
    """The weighted sum of rows of tensors, as they stand."""
    tensors = [_block_diagonal(list(of_site)) for of_site in zip(*terms, strict=True)]
    tensors[0] = np.tensordot(weights, tensors[0], 1)[None]
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return MPS(tensors, log_scale)


def _block_diagonal(tensors: list[np.ndarray]) -> np.ndarray:
    whole = np.zeros((sum(map(len, tensors)), tensors[0].shape[1], sum(tensor.shape[2] for tensor in tensors)))
    left = right = 0
    for tensor in tensors:
        whole[left : left + len(tensor), :, right : right + tensor.shape[2]] = tensor
        left, right = left + len(tensor), right + tensor.shape[2]
    return whole
