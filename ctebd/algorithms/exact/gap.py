"""The gap of a generator that conserves probability. Its eigenvalues are those of its classes, each taken alone.

Taken together, classes that follow one another and decay equally fast would make the eigenvalue ill-conditioned.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from ctebd.algorithms.exact.elimination import QUICK_SECONDS, Ordering
from ctebd.algorithms.exact.perron import leading, stationary
from ctebd.algorithms.exact.series import exponential_times
from ctebd.algorithms.exact.work import Work, product_seconds
from ctebd.algorithms.status import NotConverged
from ctebd.operators.generator import Generator

_DENSE_FIRST, _DENSE_AT_MOST = 300, 4096
_JUMPS = 16.0  # in one product of the iteration, at the fastest rate of leaving
_MODES, _VECTORS = 3, 24  # of the iteration: the slowest modes may be a complex pair, or lie close together
_NEAREST = 12  # eigenvalues that inverse iteration looks for
_SHIFT = 1e-12  # of the fastest rate of leaving: it keeps the steady state from making the matrix singular
_SHAKE = 1e-14  # of each rate, for a second solve whose difference shows what round-off can do
_SAFETY, _ROUND_OFF = 10, 1e-14
_MOST_RESTARTS = 300
_TRUSTED = 1e-9  # of the fastest rate of leaving: the largest error of an iteration that is believed


class Gap(NamedTuple):
    rate: float
    error: float


class _Unproved(Exception):
    """A mode that was not found may decay more slowly."""


def gap_of(generator: Generator, work: Work) -> Gap:
    classes = generator.classes
    if classes.keeps_total.sum() > 1:
        return Gap(0.0, 0.0)
    best = Gap(float(-classes.most_growth[(classes.sizes == 1) & ~classes.keeps_total].max(initial=-math.inf)), 0.0)
    for label in np.flatnonzero(classes.sizes > 1).tolist():
        if classes.keeps_total[label]:
            best = min(best, _of_closed_class(classes.alone(label), work))
        elif -classes.most_growth[label] < best.rate:
            found = leading(classes.alone(label), work)
            best = min(best, Gap(-found.rate, found.rate_error))
    return best


def _of_closed_class(generator: Generator, work: Work) -> Gap:
    size, logs, edges = len(generator), np.zeros(len(generator)), generator.jumps.tocoo()
    # Under a drift the modes span many decades. In units of the root of the steady state they are of one size.
    with suppress(NotConverged):
        logs = stationary(generator, work)[0].logs() / 2
    scaled = sparse.csr_array((edges.data * np.exp(logs[edges.col] - logs[edges.row]), edges.coords), edges.shape)
    matrix, steady = (scaled - sparse.diags_array(generator.escape)).tocsr(), np.exp(logs - logs.max())
    steady /= np.linalg.norm(steady)
    if size > _DENSE_FIRST:
        ways, ordering = [partial(_by_evolving, steady, work)], Ordering(generator)
        if 10 * ordering.seconds <= QUICK_SECONDS:
            ways.insert(0, partial(_by_inverting, steady, ordering, work))
        for way in ways:
            with suppress(ArpackError, _Unproved):
                found = _twice(way, matrix)
                # Once two solves differ by much, their difference says little about their error.
                if found.error <= _TRUSTED * generator.escape.max():
                    return found
    if size > _DENSE_AT_MOST:
        raise NotConverged("the iteration for the gap stalled, or its mode is too ill-conditioned for doubles")
    work.spend(2e-9 * size**3)
    return _twice(lambda own, _: -float(np.sort(np.linalg.eigvals(own.toarray()).real)[-2]), matrix)


def _twice(slowest: Callable[[sparse.csr_array, np.random.Generator], float], matrix: sparse.csr_array) -> Gap:
    rng, shaken = np.random.default_rng(0), matrix.copy()
    shaken.data *= 1 + _SHAKE * rng.uniform(-1, 1, matrix.nnz)
    rate, other = slowest(matrix, rng), slowest(shaken, rng)
    return Gap(max(rate, 0.0), _SAFETY * abs(other - rate) - _ROUND_OFF * float(matrix.diagonal().min()))


def _by_inverting(
    steady: np.ndarray, ordering: Ordering, work: Work, matrix: sparse.csr_array, rng: np.random.Generator
) -> float:
    """From the eigenvalues nearest to 0. With detailed balance all are real, so the nearest is the slowest.

    Otherwise an eigenvalue z decays at least at the rate |z|^2 / (2 fastest), by Gershgorin's theorem.
    """
    size, fastest = len(steady), -float(matrix.diagonal().min())
    work.spend(2 * ordering.seconds)
    factors = splu((_SHIFT * fastest * sparse.eye_array(size) - matrix).tocsc(), permc_spec="MMD_AT_PLUS_A")

    def inverted(vector: np.ndarray) -> np.ndarray:
        work.spend(ordering.solve_seconds)
        vector = factors.solve(vector - steady * (steady @ vector))
        return vector - steady * (steady @ vector)

    operator, start = LinearOperator(matrix.shape, inverted, dtype=float), rng.normal(size=size)
    values = _SHIFT * fastest - 1 / eigs(operator, _NEAREST, v0=start, maxiter=30, return_eigenvectors=False)
    rate, radius = -float(values.real.max()), float(np.abs(values).max())
    symmetric = (abs(matrix - matrix.T) - 1e-10 * abs(matrix)).max() <= 0
    if not symmetric and rate > radius**2 / (2 * fastest):
        raise _Unproved
    return rate


def _by_evolving(steady: np.ndarray, work: Work, matrix: sparse.csr_array, rng: np.random.Generator) -> float:
    """From the largest eigenvalues of exp(H t), with that of the steady state taken from 1 to 0."""
    size, shift = len(steady), -float(matrix.diagonal().min())
    positive, time = (matrix + shift * sparse.eye_array(size)).tocsr(), _JUMPS / shift

    def evolved(vector: np.ndarray) -> np.ndarray:
        work.spend(4 * _JUMPS * product_seconds(positive))
        vector = exponential_times(positive, time, vector) * math.exp(-_JUMPS)
        return vector - steady * (steady @ vector)

    operator, start = LinearOperator(matrix.shape, evolved, dtype=float), rng.normal(size=size)
    factors = eigs(operator, _MODES, v0=start, ncv=_VECTORS, maxiter=_MOST_RESTARTS, return_eigenvectors=False)
    return -math.log(np.abs(factors).max()) / time
