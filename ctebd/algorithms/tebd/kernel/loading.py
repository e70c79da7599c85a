"""Bring any MPS to the form that a sweep starts from: the centre on site 1, and no bond above chi.

Indices: a, b, c are bonds, and s is a state. Sites may differ in their number of states.
"""

import math
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.tebd.engine import ROUNDOFF
from ctebd.algorithms.tebd.kernel.bound import MARGIN
from ctebd.states.linalg import length, svd


class Loaded(NamedTuple):
    tensors: list[np.ndarray]
    log_scale: float
    majorants: list[np.ndarray]  # of the isometries right of each bond, as in bound.py
    losses: np.ndarray  # the bound, its part above round-off, and what was discarded


def canonical(tensors: list[np.ndarray], log_scale: float, chi: int, undamping: list[np.ndarray] | None) -> Loaded:
    """`undamping` takes each site to the weighted norm. Without it, losses are measured as the tensors stand."""
    tensors, N = list(tensors), len(tensors)
    if undamping is None and all(len(tensor) == 1 for tensor in tensors):
        # Most starts are products, and factorising them would take longer than a short run.
        sizes = [length(tensor.ravel()) or 1.0 for tensor in tensors]
        tensors = [tensor / size for tensor, size in zip(tensors, sizes, strict=True)]
        return Loaded(tensors, log_scale + math.fsum(map(math.log, sizes)), [np.ones(1)] * (N + 1), np.zeros(3))
    left_grams = [np.ones((1, 1))]
    for site in range(N - 1):
        a, d, b = tensors[site].shape
        q, r = np.linalg.qr(tensors[site].reshape(a * d, b))
        size = np.abs(r).max() or 1.0
        log_scale += math.log(size)
        tensors[site : site + 2] = q.reshape(a, d, -1), np.tensordot(r / size, tensors[site + 1], 1)
        if undamping:
            left_grams.append(_extended(left_grams[-1], undamping[site] @ tensors[site]))
    gram, majorants, losses = np.ones((1, 1)), [np.ones(1)] * (N + 1), np.zeros(3)
    for site in range(N - 1, 0, -1):
        b, d, c = tensors[site].shape
        u, values, vt = svd(tensors[site].reshape(b, d * c))
        size = values[0] or 1.0
        log_scale += math.log(size)
        u, vt = u * (values / size), vt.reshape(-1, d, c)
        error = dropped = float(np.linalg.norm(values[chi:] / size))
        if dropped > 0:
            with np.errstate(over="ignore", invalid="ignore"):
                if undamping:
                    squares = (undamping[site] @ np.tensordot(u[:, chi:], vt[chi:], 1)) ** 2  # b s c
                    error = np.sqrt(_majorants(left_grams[site]) @ squares.sum(axis=1) @ majorants[site + 1])
                error = np.exp(np.log(error) + log_scale)
            losses += (error, error, dropped) if dropped > ROUNDOFF else (error, 0.0, 0.0)
        tensors[site - 1 : site + 1] = tensors[site - 1] @ u[:, :chi], vt[:chi]
        if undamping:
            gram = _extended(gram, (undamping[site] @ tensors[site]).T)
            majorants[site] = _majorants(gram)
    return Loaded(tensors, log_scale, majorants, losses)


@np.errstate(over="ignore", invalid="ignore")
def _extended(gram: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    gram = np.tensordot(tensor, np.tensordot(gram, tensor, 1), ((0, 1), (0, 1)))  # a s b, a a', a' s b' -> b b'
    np.fill_diagonal(gram, MARGIN * np.maximum(gram.diagonal(), 1.0))
    return gram


@np.errstate(over="ignore", invalid="ignore")
def _majorants(gram: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(gram.diagonal())
    return lengths * (np.abs(gram) @ (1 / lengths))
