"""The leading eigenvalue of one class, with its vector: H x = rate x, where x has no negative entry."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.exact import iteration
from ctebd.algorithms.exact.elimination import Elimination, Ordering, Wide, eliminated_or_iterated
from ctebd.algorithms.exact.work import Work
from ctebd.algorithms.status import NotConverged
from ctebd.operators.generator import Generator

TYPICAL_ELIMINATIONS = 10
_MOST_ELIMINATIONS, _SOLVES = 200, 4  # the second, with each
# All these are parts of the rate's scale: the sum of the sizes of what adds up to it.
_SETTLED = 1e-15  # a vector belongs to a generator whose diagonal differs by no more than this
_MARGIN = 1e-13  # of a shift, above the rate. Rates that differ by less count as equal.
_SHAKE = 1e-11  # of the diagonal, to see how much the vector feels round-off
_LINEAR = 0.05  # in the L1 norm: a shake that moves the vector further has changed which mode leads


class Leading(NamedTuple):
    rate: float
    rate_error: float
    vector: np.ndarray  # sums to 1
    error: Callable[[], float]  # of the vector, in the L1 norm; inf if another eigenvalue is too close to tell


def stationary(generator: Generator, work: Work) -> tuple[Wide, float]:
    """The x with H x = 0 of a closed class, up to a factor, and its error in the L1 norm beyond round-off."""
    ordering = Ordering(generator)

    def iterate() -> tuple[Wide, float] | None:
        vector = iteration.balance(generator, work)
        return None if vector is None else (Wide.of(vector), iteration.TOLERANCE)

    def eliminate() -> tuple[Wide, float]:
        return Elimination(generator, ordering, work).null_vector(), 0.0

    return eliminated_or_iterated(ordering, eliminate, iterate, "the steady state")


def leading(generator: Generator, work: Work) -> Leading:
    if generator.conserves:
        vector, error = stationary(generator, work)
        return Leading(0.0, 0.0, vector.normalised(), lambda: error)
    ordering = Ordering(generator)
    return eliminated_or_iterated(
        ordering,
        lambda: _by_elimination(generator, ordering, work),
        lambda: _by_arnoldi(generator, work),
        "the leading eigenvector",
        TYPICAL_ELIMINATIONS,
    )


def _sizes(generator: Generator, rate: float) -> np.ndarray:
    """For each configuration, the size of the numbers whose round-off acts on the diagonal."""
    return abs(rate) + np.minimum(np.abs(generator.growth), generator.escape)


def _by_arnoldi(generator: Generator, work: Work) -> Leading | None:
    vectors = []
    for start in iteration.unlike_starts(len(generator)):
        if (vector := iteration.arnoldi(generator, start, work)) is None:
            return None
        vectors.append(vector)
    if np.abs(vectors[0] - vectors[1]).sum() > iteration.TOLERANCE:
        return None
    rate_error = iteration.TOLERANCE * float(np.abs(generator.growth) @ vectors[0])
    return Leading(float(generator.growth @ vectors[0]), rate_error, vectors[0], lambda: iteration.TOLERANCE)


def _by_elimination(generator: Generator, ordering: Ordering, work: Work) -> Leading:
    upper = float(generator.growth.max())
    rate, found = _noda(generator, ordering, work, Wide.of(np.ones(len(generator))), upper, upper)
    sizes, vector = _sizes(generator, rate), found.normalised()

    def error() -> float:
        """Opposite shakes favour opposite modes, so they show a second one that round-off has decided against."""
        shake, shaken = _SHAKE * sizes * np.random.default_rng(0).uniform(-1, 1, len(sizes)), []
        for change in shake, -shake:
            other = Generator(generator.jumps, generator.escape - change, generator.growth + change)
            near, above = rate + 100 * _SHAKE * float(sizes @ vector), rate + 100 * _SHAKE * float(sizes.max())
            shaken.append(_noda(other, ordering, work, found, near, above)[1].normalised())
        moved = float(np.abs(shaken[0] - shaken[1]).sum())
        return moved * 10 * _SETTLED / _SHAKE if moved < _LINEAR else math.inf

    return Leading(rate, _MARGIN * float(sizes @ vector), vector, error)


def _noda(
    generator: Generator, ordering: Ordering, work: Work, vector: Wide, shift: float, upper: float
) -> tuple[float, Wide]:
    """Inverse iteration from above the rate (Noda, 1971), which must not be above `upper`.

    With (shift - H) y = x, the rate lies between the least and the largest of shift - x / y. Where those close in
    slowly, as under a drift, every second shift bisects them: an elimination shows which side of the rate it is on.
    """
    lower, unit = float(max(generator.growth.min(), -generator.escape.min())), float(generator.escape.max())
    margin = _MARGIN * abs(shift)
    shift += margin
    for _ in range(_MOST_ELIMINATIONS):
        factors, before = Elimination(generator, ordering, work, shift), upper - lower
        if not factors.regular:
            lower = shift
            if shift >= upper:  # by round-off
                upper, margin = shift, 10 * margin + np.finfo(float).tiny
        for _ in range(_SOLVES if factors.regular else 0):
            previous, vector = vector, factors.solve(vector)
            ratios = previous.over(vector)
            least, largest = float(ratios.min()), float(ratios.max())
            lower, upper = max(lower, shift - largest * (1 + _MARGIN)), min(upper, shift - least * (1 - _MARGIN))
            scale = float(_sizes(generator, upper) @ vector.normalised())
            if largest - least <= _SETTLED * scale and largest <= scale:
                return shift - largest, vector
            margin = _MARGIN * scale
        if not factors.regular or upper - lower < before / 4:
            shift = upper + margin
        else:  # a strong tilt puts the bounds many decades apart
            shift = unit * math.sinh((math.asinh(lower / unit) + math.asinh(upper / unit)) / 2) + margin
    raise NotConverged("the leading eigenvector did not settle")
