"""The inner loops of elimination and of Gauss-Seidel's iteration."""

import math

import numpy as np

from ctebd.compiling import jit

_EXPONENT_STEP = 256  # exponents are multiples of this, so that neighbours mostly share one


@jit(_nrt=False)
def eliminate_block(
    rates: np.ndarray, onward: np.ndarray, leak: np.ndarray, diagonal: np.ndarray, pivots: np.ndarray
) -> None:
    """Remove these states one by one, in place, and reroute the jumps that pass through each.

    `rates` is (from, to) among them, `onward` their rates to all later states, and `leak` their rates of losing weight
    and of gaining it. A pivot is a state's rate of leaving for good. Without gains it is a sum, and otherwise the
    difference that has the smaller terms. The loop ends at a pivot that is not positive.
    """
    for k in range(len(pivots)):
        later = onward[k]
        for j in range(k + 1, len(pivots)):
            later += rates[k, j]
        if 2 * leak[k, 1] <= abs(diagonal[k]):
            pivots[k] = later + leak[k, 0] - leak[k, 1]
        else:
            pivots[k] = diagonal[k] - rates[k, k]
        if not pivots[k] > 0:
            return
        onward[k] /= pivots[k]
        leak[k, 0] /= pivots[k]
        leak[k, 1] /= pivots[k]
        for j in range(k + 1, len(pivots)):
            rates[k, j] /= pivots[k]
        for i in range(k + 1, len(pivots)):
            rate = rates[i, k]
            if rate != 0:
                onward[i] += rate * onward[k]
                leak[i, 0] += rate * leak[k, 0]
                leak[i, 1] += rate * leak[k, 1]
                for j in range(k + 1, len(pivots)):
                    rates[i, j] += rate * rates[k, j]


@jit(_nrt=False)
def substitute(
    chances: np.ndarray,
    returns: np.ndarray,
    pivots: np.ndarray,
    origins: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    exponents: np.ndarray,
) -> None:
    """Solve with the factors, in place, for the vector values * 2^exponents.

    For k < j < ends[k], entry origins[k] + j of `chances` is that of going on from k to j, and of `returns` the rate
    from j to k.
    """
    for k in range(len(pivots)):
        value, exponent = _tidy(values[k], exponents[k])
        values[k], exponents[k] = value, exponent
        for j in range(k + 1, ends[k] if value else 0):
            values[j], exponents[j] = _sum(values[j], exponents[j], value * chances[origins[k] + j], exponent)
    for k in range(len(pivots) - 1, -1, -1):
        value, exponent = values[k], exponents[k]
        for j in range(k + 1, ends[k]):
            value, exponent = _sum(value, exponent, values[j] * returns[origins[k] + j], exponents[j])
        value, exponent = _tidy(value, exponent)
        pivot, of_pivot = _tidy(pivots[k], 0)
        values[k], exponents[k] = _tidy(value / pivot, exponent - of_pivot)


@jit(forceinline=True, _nrt=False)
def _sum(value: float, exponent: int, other: float, of_other: int) -> tuple[float, int]:
    if exponent == of_other or not other:
        return value + other, exponent
    if not value:
        return other, of_other
    (value, exponent), (other, of_other) = _tidy(value, exponent), _tidy(other, of_other)
    larger = max(exponent, of_other)
    return math.ldexp(value, exponent - larger) + math.ldexp(other, of_other - larger), larger


@jit(_nrt=False)
def _tidy(value: float, exponent: int) -> tuple[float, int]:
    shift = (math.frexp(value)[1] + _EXPONENT_STEP // 2) // _EXPONENT_STEP * _EXPONENT_STEP
    return math.ldexp(value, -shift), exponent + shift


@jit(_nrt=False)
def gauss_seidel(
    starts: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    escape: np.ndarray,
    inflow: np.ndarray,
    vector: np.ndarray,
    sweeps: int,
) -> None:
    """Sweeps there and back on escape x = jumps x + inflow, in place. The jumps are a matrix of compressed rows."""
    size = len(vector)
    for sweep in range(2 * sweeps):
        for count in range(size):
            state = size - 1 - count if sweep % 2 else count
            total = inflow[state]
            for entry in range(starts[state], starts[state + 1]):
                total += rates[entry] * vector[sources[entry]]
            vector[state] = total / escape[state]
