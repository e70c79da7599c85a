"""The gap of a generator. Its eigenvalues are those of its classes, each taken alone.

Taken together, classes that follow one another and decay equally fast would make the eigenvalue ill-conditioned.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ctebd.solvers.exact.generator import Generator
from ctebd.solvers.exact.limit import NotConverged, balanced
from ctebd.solvers.exact.series import exponential_times

_DENSE_FIRST, _DENSE_AT_MOST = 300, 4096
_JUMPS = 16.0  # in one product of the iteration, at the fastest rate of leaving
_MODES, _VECTORS = 3, 24  # of the iteration: the slowest modes may be a complex pair, or lie close together
_SHAKE = 1e-14  # of each rate, for a second solve whose difference shows what round-off can do
_SAFETY, _ROUND_OFF = 10, 1e-14
_MOST_RESTARTS = 300
_TRUSTED = 1e-9  # of the fastest rate of leaving: the largest error of an iteration that is believed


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
            jumps = generator.jumps[members][:, members]
            best = min(best, _of_class(jumps, generator.escape[members], bool(is_closed[label])))
    return best


def _of_class(jumps: sparse.csr_array, escape: np.ndarray, closed: bool) -> Gap:
    size, scale = len(escape), np.ones(len(escape))
    # Under a drift the modes span many decades. In units of the root of the steady state they are of one size.
    with suppress(NotConverged):
        scale = np.sqrt(np.maximum(balanced(jumps, jumps.sum(axis=0)), np.finfo(float).tiny))
    matrix = (sparse.diags_array(1 / scale) @ jumps @ sparse.diags_array(scale) - sparse.diags_array(escape)).tocsr()
    if size > _DENSE_FIRST:
        with suppress(ArpackError):
            found = _twice(partial(_by_iteration, scale * closed), matrix)
            # Once two solves differ by much, their difference says little about their error.
            if found.error <= _TRUSTED * escape.max():
                return found
    if size > _DENSE_AT_MOST:
        raise NotConverged("the iteration for the gap stalled, or its mode is too ill-conditioned for doubles")
    return _twice(lambda own, _: -float(np.sort(np.linalg.eigvals(own.toarray()).real)[-1 - closed]), matrix)


def _twice(slowest: Callable[[sparse.csr_array, np.random.Generator], float], matrix: sparse.csr_array) -> Gap:
    rng, shaken = np.random.default_rng(0), matrix.copy()
    shaken.data *= 1 + _SHAKE * rng.uniform(-1, 1, matrix.nnz)
    rate, other = slowest(matrix, rng), slowest(shaken, rng)
    return Gap(max(rate, 0.0), _SAFETY * abs(other - rate) - _ROUND_OFF * float(matrix.diagonal().min()))


def _by_iteration(conserved: np.ndarray, matrix: sparse.csr_array, rng: np.random.Generator) -> float:
    """`conserved` is the row that sums a closed class, and 0 for any other."""
    size, shift = len(conserved), -float(matrix.diagonal().min())
    positive, time = (matrix + shift * sparse.eye_array(size)).tocsr(), _JUMPS / shift
    direction = conserved / (np.linalg.norm(conserved) or 1.0)

    def evolved(vector: np.ndarray) -> np.ndarray:
        vector = exponential_times(positive, time, vector) * math.exp(-_JUMPS)
        return vector - direction * (direction @ vector)  # which takes the steady state's factor from 1 to 0

    operator, start = LinearOperator(matrix.shape, evolved, dtype=float), rng.normal(size=size)
    factors = eigs(operator, _MODES, v0=start, ncv=_VECTORS, maxiter=_MOST_RESTARTS, return_eigenvectors=False)
    return -math.log(np.abs(factors).max()) / time
