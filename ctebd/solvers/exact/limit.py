"""Where a vector ends up after infinite time."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ctebd.solvers.exact.generator import Generator
from ctebd.solvers.exact.series import Propagator

# Dense methods are accurate however the rates differ. Above the first size they are tried only if iteration fails.
_DENSE_FIRST = 2048
DENSE_AT_MOST = 8192
_DENSE_FIRST_TILTED = 512
_DENSE_AT_MOST_TILTED = 4096


class NotConverged(ArithmeticError):
    """The exact answer could not be reached."""


def long_time_limit(generator: Generator, start: np.ndarray) -> np.ndarray:
    """The limit of exp(H t) start, divided by its total."""
    vector = _leading_vector(generator, start) if generator.tilted else _mixture(generator, start)
    if not np.isfinite(vector).all() or not vector.sum() > 0:
        raise NotConverged("the steady state left the range of a double")
    return vector / vector.sum()


def _mixture(generator: Generator, start: np.ndarray) -> np.ndarray:
    """Each closed class of states keeps what drains into it, spread as its own steady state."""
    count, labels = connected_components(generator.jumps, connection="strong")
    if count == 1:
        return balanced(generator.jumps, generator.escape)
    edges = generator.jumps.tocoo()
    is_closed = np.ones(count, dtype=bool)
    is_closed[labels[edges.col[labels[edges.col] != labels[edges.row]]]] = False
    closed = np.flatnonzero(is_closed[labels])
    closed = closed[np.argsort(labels[closed], kind="stable")]
    result = np.zeros(len(start))
    result[closed] = _drained(generator, start, closed) if is_closed.sum() > 1 else 1.0
    for members in np.split(closed, np.flatnonzero(np.diff(labels[closed])) + 1):
        if len(members) > 1:
            shape = balanced(generator.jumps[members][:, members], generator.escape[members])
            result[members] = result[members].sum() * shape
    return result


def balanced(jumps: sparse.csr_array, escape: np.ndarray, watch_last: bool = False) -> np.ndarray:
    """The steady state of a class in which every state leads to every other.

    With `watch_last`, its last entry is right to ten digits, however small it is.
    """
    size = len(escape)
    if size > _DENSE_FIRST:
        from ctebd.solvers.exact.relaxation import balance  # loads numba

        if (vector := balance(jumps, escape, watch_last)) is not None:
            return vector
    if size > DENSE_AT_MOST:
        raise NotConverged("the iteration for the steady state stalled")
    rates = jumps.T.toarray()
    leaving = _eliminate(rates, size - 1)
    vector = np.ones(size)
    for state in reversed(range(size - 1)):
        vector[state] = vector[state + 1 :] @ rates[state + 1 :, state] / leaving[state]
        vector[state:] /= max(1.0, vector[state])
    return vector / vector.sum()


def _drained(generator: Generator, start: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """The probability that each of the closed states is the first of them to be visited."""
    passing = np.setdiff1d(np.arange(len(start)), closed)
    if len(passing) == 0:
        return start[closed]
    inside, outward = generator.jumps[passing][:, passing], generator.jumps[closed][:, passing]
    if len(start) > _DENSE_FIRST:
        from ctebd.solvers.exact.relaxation import residence_times  # loads numba

        if (times := residence_times(inside, generator.escape[passing], start[passing])) is not None:
            return start[closed] + outward @ times
    if len(start) > DENSE_AT_MOST:
        raise NotConverged("the iteration for the absorption probabilities stalled")
    rates = np.block([[inside.T.toarray(), outward.T.toarray()], [start[passing], start[closed]]])
    _eliminate(rates, len(passing))
    return rates[-1, len(passing) :]


def _eliminate(rates: np.ndarray, count: int, block: int = 64) -> np.ndarray:
    """Remove the first states from `rates` (from, to) in place, rerouting their jumps. Returns their rates of leaving.

    Gaussian elimination with no subtraction (Grassmann, Taksar and Heyman), so every entry keeps its digits.
    """
    leaving = np.empty(count)
    for first in range(0, count, block):
        last = min(first + block, count)
        for k in range(first, last):
            rates[k, k + 1 :] += rates[k, first:k] @ rates[first:k, k + 1 :]
            rates[k + 1 :, k] += rates[k + 1 :, first:k] @ rates[first:k, k]
            leaving[k] = rates[k, k + 1 :].sum()
            rates[k, k + 1 :] /= leaving[k]
        rates[last:, last:] += rates[last:, first:last] @ rates[first:last, last:]
    return leaving


def _leading_vector(generator: Generator, start: np.ndarray) -> np.ndarray:
    if len(start) > _DENSE_FIRST_TILTED and (vector := _arnoldi(generator, start)) is not None:
        return vector
    if len(start) > _DENSE_AT_MOST_TILTED:
        raise NotConverged("the iteration for the leading eigenvector stalled")
    rates = np.concatenate([generator.jumps.data, generator.escape[generator.escape > 0]])
    propagator, previous = Propagator(generator, 1 / rates.min()), start
    for _ in range(100):
        propagator.double()
        vector = propagator.matrix @ start
        vector /= vector.sum()
        # A part that is still tiny but growing would take over in the end.
        if np.abs(vector - previous).sum() < 1e-11 and (np.abs(vector) <= 1.001 * np.abs(previous) + 1e-290).all():
            return vector
        previous = vector
    raise NotConverged("the tilted vector did not settle")


def _arnoldi(generator: Generator, start: np.ndarray) -> np.ndarray | None:
    """A strong tilt makes the eigenvector ill-conditioned, so it is found again in units of the last estimate."""
    step, _ = generator.shifted()

    def settle(vector: np.ndarray) -> np.ndarray:
        for _ in range(128):
            vector = step @ vector
            vector /= vector.sum()
        return vector

    def power(relative: np.ndarray) -> np.ndarray:
        vector = relative * units
        for _ in range(16):
            vector = step @ vector
        return vector / units

    # The Krylov space of the start holds only its own share of a degenerate eigenvalue.
    vector, units = settle(start), np.ones(len(start))
    for attempt in range(5):
        step /= (step @ vector).sum()  # ARPACK's test of convergence needs an eigenvalue near 1
        try:
            _, found = eigs(LinearOperator(step.shape, power, dtype=float), 1, v0=vector / units, maxiter=100)
        except ArpackError:
            return None
        rough = found[:, 0] * units
        previous, vector = vector, settle(np.maximum((rough / rough.sum()).real, 0))
        if attempt > 0 and np.abs(vector - previous).sum() < 1e-10:
            return vector
        units = vector + 1e-100
    return None
