"""The gap of a generator. Its eigenvalues are those of its classes, each taken alone.

Taken together, classes that follow one another and decay equally fast would make the eigenvalue ill-conditioned.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ctebd.solvers.exact.generator import Generator
from ctebd.solvers.exact.limit import NotConverged
from ctebd.solvers.exact.series import exponential_times

_DENSE_FIRST, _DENSE_AT_MOST = 300, 4096
_JUMPS = 16.0  # in one product of the iteration, at the fastest rate of leaving
_MODES, _VECTORS = 3, 24  # of the iteration: the slowest modes may be a complex pair, or lie close together
_SHAKE = 1e-14  # of each rate, for a second solve whose difference shows what round-off can do
_SAFETY, _ROUND_OFF = 10, 1e-14


class Gap(NamedTuple):
    rate: float
    error: float


def gap_of(generator: Generator) -> Gap:
    count, labels = connected_components(generator.jumps, connection="strong")
    edges = generator.jumps.tocoo()
    crossing = labels[edges.col] != labels[edges.row]
    leaving = np.bincount(edges.col[crossing], edges.data[crossing], len(labels)).astype(float)
    is_closed, sizes = np.bincount(labels, leaving, count) == 0, np.bincount(labels)
    if is_closed.sum() > 1:
        return Gap(0.0, 0.0)
    best = Gap(float(leaving[(sizes == 1)[labels] & (leaving > 0)].min(initial=math.inf)), 0.0)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(sizes)
    for label in np.flatnonzero(sizes > 1):
        members = order[ends[label] - sizes[label] : ends[label]]
        if leaving[members].min() < best.rate:  # it cannot decay more slowly than that
            matrix = generator.jumps[members][:, members] - sparse.diags_array(generator.escape[members])
            best = min(best, _of_class(matrix.tocsr(), bool(is_closed[label])))
    return best


def _of_class(matrix: sparse.csr_array, closed: bool) -> Gap:
    rates = []
    for seed in 0, 1:
        rng, shaken = np.random.default_rng(seed), matrix.copy()
        shaken.data *= 1 + seed * _SHAKE * rng.uniform(-1, 1, matrix.nnz)
        rates.append(_slowest(shaken, closed, rng))
    return Gap(max(rates[0], 0.0), _SAFETY * abs(rates[1] - rates[0]) - _ROUND_OFF * float(matrix.diagonal().min()))


def _slowest(matrix: sparse.csr_array, closed: bool, rng: np.random.Generator) -> float:
    size, shift = matrix.shape[0], -float(matrix.diagonal().min())
    if size > _DENSE_FIRST:
        positive, time = (matrix + shift * sparse.eye_array(size)).tocsr(), _JUMPS / shift

        def evolved(vector: np.ndarray) -> np.ndarray:
            vector = exponential_times(positive, time, vector) * math.exp(-_JUMPS)
            return vector - closed * vector.mean()  # which takes the steady state's factor from 1 to 0

        operator = LinearOperator(matrix.shape, evolved, dtype=float)
        try:
            factors = eigs(operator, _MODES, v0=rng.normal(size=size), ncv=_VECTORS, return_eigenvectors=False)
            return -math.log(np.abs(factors).max()) / time
        except ArpackError:
            if size > _DENSE_AT_MOST:
                raise NotConverged("the iteration for the gap stalled") from None
    return -float(np.sort(np.linalg.eigvals(matrix.toarray()).real)[-1 - closed])
