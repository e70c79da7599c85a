"""Balance equations too large to eliminate: Gauss-Seidel sweeps, accelerated by GMRES."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ctebd.solvers.compiling import jit

_TOLERANCE = 1e-10  # in the L1 norm, for accepting an answer; most are good to 1e-14


def balance(jumps: sparse.csr_array, escape: np.ndarray, watch_last: bool) -> np.ndarray | None:
    """The steady state of one closed class, or None.

    A small residual says little when some mode is very slow, so two very different starts must agree.
    """
    size = len(escape)
    answers = []
    for start in np.ones(size), np.linspace(0, 1, size) ** 8 * np.random.default_rng(0).random(size):
        vector = _solve(jumps, escape, np.zeros(size), start / start.sum())
        if vector is None:
            return None
        answers.append(vector / vector.sum())
    difference = np.abs(answers[0] - answers[1])
    agree = difference.sum() < _TOLERANCE and not (watch_last and difference[-1] > _TOLERANCE * answers[0][-1])
    return answers[0] if agree else None


def residence_times(jumps: sparse.csr_array, escape: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """The mean time spent in each of a set of states that all probability leaves in the end, or None."""
    times = _solve(jumps, escape, start, start / escape)
    # The residual is the probability unaccounted for, so it bounds the error in where the rest goes.
    return times if times is not None and np.abs(start + jumps @ times - escape * times).sum() < _TOLERANCE else None


def _solve(jumps: sparse.csr_array, escape: np.ndarray, inflow: np.ndarray, vector: np.ndarray) -> np.ndarray | None:
    """Solve escape x = jumps x + inflow."""
    nothing = np.zeros(len(vector))

    def relax(x: np.ndarray, source: np.ndarray, sweeps: int = 3) -> np.ndarray:
        return _sweep(jumps.indptr, jumps.indices, jumps.data, escape, source, x.copy(), sweeps)

    # With no inflow any multiple of the answer is one too. This term pins the total, or GMRES would head for zero.
    anchor = nothing if inflow.any() else vector / vector.sum()
    operator = LinearOperator(jumps.shape, lambda x: x - relax(x, nothing) + anchor * x.sum(), dtype=float)
    previous = np.inf
    for _ in range(40):
        # Plain sweeps from a vector without negative entries mend its smallest ones.
        vector = relax(np.abs(vector), inflow, 10)
        residual = relax(vector, inflow) - vector
        size = np.abs(residual).sum()
        if previous / 4 <= size <= 1e-13 * vector.sum():  # round-off has stopped it from falling
            return vector
        previous = size
        floor = 4e-16 * np.linalg.norm(vector)
        vector = vector + gmres(operator, residual, rtol=1e-10, atol=floor, restart=40, maxiter=1)[0]
    return None


@jit
def _sweep(
    starts: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    escape: np.ndarray,
    inflow: np.ndarray,
    vector: np.ndarray,
    sweeps: int,
) -> np.ndarray:
    size = len(vector)
    for sweep in range(2 * sweeps):
        for count in range(size):
            state = size - 1 - count if sweep % 2 else count
            total = inflow[state]
            for entry in range(starts[state], starts[state + 1]):
                total += rates[entry] * vector[sources[entry]]
            vector[state] = total / escape[state]
    return vector
