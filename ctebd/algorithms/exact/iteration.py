"""Iterations on sparse matrices, for generators too large to eliminate. Each gives None if it cannot be trusted."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from ctebd.algorithms.exact.work import Work, product_seconds
from ctebd.operators.generator import Generator

TOLERANCE = 1e-10  # in the L1 norm, for accepting an answer; most are good to 1e-14
TYPICAL_PRODUCTS = 2000  # of the matrix with a vector, for a steady state from both starts


def unlike_starts(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A small residual says little when some mode is very slow, so the answers from these two must agree."""
    even, uneven = np.ones(size), np.linspace(0, 1, size) ** 8 * np.random.default_rng(0).random(size)
    return even / even.sum(), uneven / uneven.sum()


def balance(generator: Generator, work: Work, watch_last: bool = False) -> np.ndarray | None:
    """The steady state of one closed class. With `watch_last`, its last entry has ten digits however small it is."""
    answers = []
    for start in unlike_starts(len(generator)):
        vector = _solve(generator.jumps, generator.escape, np.zeros(len(start)), start, work)
        if vector is None:
            return None
        answers.append(vector / vector.sum())
    difference = np.abs(answers[0] - answers[1])
    if difference.sum() >= TOLERANCE or (watch_last and difference[-1] > TOLERANCE * answers[0][-1]):
        return None
    return answers[0]


def residence_times(generator: Generator, shift: float, source: np.ndarray, work: Work) -> np.ndarray | None:
    """The x with (shift - H) x = source: the time spent in each of a set of states that all weight leaves."""
    jumps, escape = generator.jumps, generator.escape + shift
    times = _solve(jumps, escape, source, source / escape, work)
    # The residual is the weight unaccounted for, so it bounds the error in where the rest goes.
    if times is None or np.abs(source + jumps @ times - escape * times).sum() >= TOLERANCE * source.sum():
        return None
    return times


def singular(generator: Generator, rate: float, source: np.ndarray, start: np.ndarray, work: Work) -> np.ndarray | None:
    """Some x with (rate - H) x = source, for the leading eigenvalue and a source with no part along its vector."""
    escape = generator.escape + rate
    if not (escape > 0).all():
        return None
    return _solve(generator.jumps, escape, source, start * np.abs(source / escape).sum(), work, signed=True)


def _solve(
    jumps: sparse.csr_array,
    escape: np.ndarray,
    inflow: np.ndarray,
    vector: np.ndarray,
    work: Work,
    signed: bool = False,
) -> np.ndarray | None:
    """Solve escape x = jumps x + inflow by Gauss-Seidel sweeps, accelerated by GMRES."""
    from ctebd.algorithms.exact.compiled.solving import gauss_seidel

    nothing = np.zeros(len(vector))

    def relax(x: np.ndarray, source: np.ndarray, sweeps: int = 3) -> np.ndarray:
        work.spend(2 * sweeps * product_seconds(jumps))
        relaxed = x.copy()
        gauss_seidel(jumps.indptr, jumps.indices, jumps.data, escape, source, relaxed, sweeps)
        return relaxed

    # With no inflow any multiple of the answer is one too. This term pins the total, or GMRES would head for zero.
    anchor = nothing if inflow.any() else vector / vector.sum()
    operator = LinearOperator(jumps.shape, lambda x: x - relax(x, nothing) + anchor * x.sum(), dtype=float)
    previous = np.inf
    for _ in range(40):
        # Plain sweeps from a vector without negative entries mend its smallest ones.
        vector = relax(vector if signed else np.abs(vector), inflow, 10)
        residual = relax(vector, inflow) - vector
        size = np.abs(residual).sum()
        if previous / 4 <= size <= 1e-13 * np.abs(vector).sum():  # round-off has stopped it from falling
            return vector
        previous = size
        floor = 4e-16 * np.linalg.norm(vector)
        vector = vector + gmres(operator, residual, rtol=1e-10, atol=floor, restart=40, maxiter=1)[0]
    return None


def arnoldi(generator: Generator, start: np.ndarray, work: Work) -> np.ndarray | None:
    """The leading vector of one class. A strong tilt makes it ill-conditioned, so it is found again in its units."""
    step, _ = generator.shifted()

    def settle(vector: np.ndarray) -> np.ndarray:
        work.spend(128 * product_seconds(step))
        for _ in range(128):
            vector = step @ vector
            vector /= vector.sum()
        return vector

    def power(relative: np.ndarray) -> np.ndarray:
        work.spend(16 * product_seconds(step))
        vector = relative * units
        for _ in range(16):
            vector = step @ vector
        return vector / units

    vector, units = settle(start), np.ones(len(start))
    for attempt in range(5):
        step /= (step @ vector).sum()  # ARPACK's test of convergence needs an eigenvalue near 1
        try:
            _, found = eigs(LinearOperator(step.shape, power, dtype=float), 1, v0=vector / units, maxiter=100)
        except ArpackError:
            return None
        rough = found[:, 0] * units
        previous, vector = vector, settle(np.maximum((rough / rough.sum()).real, 0))
        if attempt > 0 and np.abs(vector - previous).sum() < TOLERANCE:
            return vector
        units = vector + 1e-100
    return None
