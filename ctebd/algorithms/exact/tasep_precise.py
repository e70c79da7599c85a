"""The parts of the TASEP's steady state that need more than doubles, in ball arithmetic. See tasep.py for notation."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction

import numpy as np
from flint import arb, arb_mat, arb_series, ctx
from scipy.linalg.lapack import dgejsv

from ctebd.algorithms.exact.limit import NotConverged

_GOOD_BITS = 55  # two more than a double holds
_MOST_BITS = 2**17  # where the search for enough precision gives up
# First tries, raised while they fall short. The spectrum of a longer chain spans more decades.
_PAIR_BITS, _SPECTRUM_BITS, _BITS_PER_SITE = 192, 128, 10
_SMALLEST_RATIO = 1e-280  # of a singular value to the largest; below it a double cannot follow, and it reads as 0
_SETTINGS = threading.Lock()  # flint's precision is global


class _TooFewBits(Exception):
    pass


@contextmanager
def _precision(bits: int, terms: int = 10) -> Iterator[None]:
    if bits > _MOST_BITS:
        raise NotConverged(f"the TASEP's steady state needs more than {_MOST_BITS} bits at these rates")
    with _SETTINGS:
        before = ctx.prec, ctx.cap
        ctx.prec, ctx.cap = bits, terms
        try:
            yield
        finally:
            ctx.prec, ctx.cap = before


def _inverse(rate: Fraction) -> arb:
    return arb(rate.denominator) / rate.numerator


def pair_probabilities(N: int, alpha: Fraction, beta: Fraction) -> np.ndarray:
    """Shaped (bond, left state, right state)."""
    bits = _PAIR_BITS
    while True:
        with _precision(bits, N + 1):
            pairs = _pair_balls(N, _inverse(alpha), _inverse(beta))
        if all(ball.rel_accuracy_bits() >= _GOOD_BITS for ball in pairs.flat):
            return pairs.astype(float)
        bits *= 2


def _pair_balls(N: int, over_alpha: arb, over_beta: arb) -> np.ndarray:
    catalan = [arb(1)]
    for n in range(N):
        catalan.append(catalan[-1] * (4 * n + 2) / (n + 2))
    # With x = z Catalan(z), the total weights Z of all lengths have the series 1 / ((1 - x/alpha) (1 - x/beta)).
    x = arb_series([0, *catalan[:N]], prec=N + 1)
    exit_series = 1 / (1 - x * over_beta)
    exits, totals = exit_series.coeffs(), (exit_series / (1 - x * over_alpha)).coeffs()
    bulk, density = arb(0), np.empty(N, dtype=object)
    for n in range(N):  # sites to the right of this one
        density[N - 1 - n] = (bulk + totals[N - 1 - n] * exits[n] * over_beta) / totals[N]
        bulk += catalan[n] * totals[N - 1 - n]
    current = np.full(N - 1, totals[N - 1] / totals[N], dtype=object)
    both = density[:-1] - current
    return np.stack([1 - density[1:] - current, density[1:] - both, current, both], axis=1).reshape(-1, 2, 2)


def log_spectra(N: int, alpha: Fraction, beta: Fraction) -> list[np.ndarray]:
    """Logarithms of the singular values at each bond, with exact zeros from the rank up to N + 1 values."""
    if alpha + beta == 1:
        spectra = [np.array([N / 2 * np.log(float(alpha**2 + beta**2))])] * (N - 1)
    else:
        # Swapping particles with holes, and left with right, swaps the two rates.
        left = _left_spectra(N, alpha, beta)
        right = left if alpha == beta else _left_spectra(N, beta, alpha)
        spectra = left + right[: (N - 1) // 2][::-1]
    return [
        np.pad(logs, (0, min(2 ** min(bond, N - bond), N + 1) - len(logs)), constant_values=-np.inf)
        for bond, logs in enumerate(spectra, 1)
    ]


def _left_spectra(N: int, alpha: Fraction, beta: Fraction) -> list[np.ndarray]:
    """At bonds 1 to N / 2, where the rank is the bond's number plus 1."""
    spectra: dict[int, np.ndarray] = {}
    bits = _SPECTRUM_BITS + _BITS_PER_SITE * N
    while len(spectra) < N // 2:
        try:
            with _precision(bits):
                lefts = list(_left_grams(N // 2, _inverse(alpha)))
                for bond, right in _right_grams(N, _inverse(alpha), _inverse(beta)):
                    if bond <= N // 2 and bond not in spectra:
                        spectra[bond] = _log_singular_values(lefts[bond - 1], right)
        except _TooFewBits:
            bits += bits // 2
    return [spectra[bond] for bond in sorted(spectra)]


def _left_grams(bonds: int, over_alpha: arb) -> Iterator[np.ndarray]:
    """For each bond, the sum over the configurations to its left of their row vector's outer square."""
    gram = np.array([[arb(1)]])  # [a a']: a hole acts on each index as a running sum, and a particle as a shift
    for size in range(2, bonds + 2):
        hole = gram[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
        hole[0] *= over_alpha
        hole[:, 0] *= over_alpha
        grown = np.full((size, size), arb(0))
        grown[:-1, :-1] = hole
        grown[1:, 1:] += gram
        gram = grown
        yield gram


def _right_grams(N: int, over_alpha: arb, over_beta: arb) -> Iterator[tuple[int, np.ndarray]]:
    """The same from the right, for bonds N - 1 down to 1, normalised."""
    end = np.array([over_beta**k for k in range(N + 1)])
    total = end
    for _ in range(N):
        total = np.concatenate([total[:1] * over_alpha, total[1:-1]]).cumsum() + total[1:]
    gram = np.outer(end / total[0], end / total[0])
    for bond in range(N - 1, 0, -1):
        hole = gram[:-1, :-1].copy()
        hole[0] *= over_alpha
        hole[:, 0] *= over_alpha
        gram = hole.cumsum(axis=0).cumsum(axis=1) + gram[1:, 1:]
        yield bond, gram


def _log_singular_values(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Their squares are the eigenvalues of left @ right.

    Pivoted Cholesky turns that product into a well-conditioned matrix with scaled columns. Doubles are enough for
    that, since Jacobi's SVD finds all its singular values to full relative accuracy.
    """
    root = arb_mat(_cholesky(left, 0.0).tolist())  # left[a a'] = root[a k] root[a' k]
    both = root.transpose() * arb_mat(right.tolist()) * root  # [k a] [a a'] [a' k'] -> [k k']
    factor = _cholesky(np.array(both.tolist()), _SMALLEST_RATIO)
    scale = max(abs(ball.mid()) for ball in factor[:, 0])
    values, _, _, work, _, failure = dgejsv((factor / scale).astype(float), joba=0, jobu=3, jobv=3, jobr=0)
    if failure:
        raise NotConverged("Jacobi's SVD did not converge")
    with np.errstate(divide="ignore"):
        return np.log(values * (work[0] / work[1])) + float(scale.log())


def _cholesky(matrix: np.ndarray, smallest_ratio: float) -> np.ndarray:
    """F with F F^T = matrix, by largest pivots, up to columns smaller than the first by the given ratio."""
    size = len(matrix)
    factor = np.full((size, size), arb(0))
    diagonal, waiting = matrix.diagonal().copy(), list(range(size))
    floor = max(ball.mid() for ball in diagonal) * arb(smallest_ratio) ** 2
    for column in range(size):
        if all(diagonal[row] < floor for row in waiting):
            return factor[:, :column]
        pivot = max(waiting, key=lambda row: diagonal[row].mid())
        if diagonal[pivot].rel_accuracy_bits() < _GOOD_BITS:
            raise _TooFewBits
        entries = matrix[waiting, pivot] - factor[waiting, :column] @ factor[pivot, :column]  # [a k] [k] -> [a]
        factor[waiting, column] = entries / diagonal[pivot].sqrt()
        diagonal[waiting] -= factor[waiting, column] * factor[waiting, column]
        waiting.remove(pivot)
    return factor
