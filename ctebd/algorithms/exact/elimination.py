"""Solve (shift - H) x = source by Gaussian elimination without subtraction (Grassmann, Taksar and Heyman).

A state is removed by rerouting the jumps that pass through it, so every entry keeps its digits however the rates
differ. The states are first put in an order in which jumps are short. Only a dense window, the front, then changes.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ctebd.algorithms.exact.work import Work
from ctebd.algorithms.status import NotConverged
from ctebd.operators.generator import Generator

_BLOCK = 64  # states that are removed together, so that the work is in products of matrices
_MOST_ENTRIES = 2**26  # of each of the two factors: together they take 1 GB
_MOST_ORDERED = 2**18  # states. More have hardly ever a front that fits, and finding that out takes seconds.
QUICK_SECONDS = 3.0  # up to here elimination goes before an iteration, which can stall on a slow mode

Result = TypeVar("Result")


class Wide(NamedTuple):
    """The vector values * 2^exponents. Along a drift its entries span far more than a double does."""

    values: np.ndarray
    exponents: np.ndarray

    @classmethod
    def of(cls, vector: np.ndarray) -> "Wide":
        return cls(vector, np.zeros(len(vector), np.int64))

    def plain(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.ldexp(self.values, self.exponents)

    def normalised(self) -> np.ndarray:
        """Divided by its total. It must have no negative entry."""
        vector = np.ldexp(self.values, self.exponents - self.exponents[self.values > 0].max())
        return vector / vector.sum()

    def logs(self) -> np.ndarray:
        return np.log(np.maximum(self.values, np.finfo(float).tiny)) + math.log(2) * self.exponents

    def over(self, other: "Wide") -> np.ndarray:
        return Wide(self.values / other.values, self.exponents - other.exponents).plain()


class Ordering:
    """An order of elimination for any matrix with the jumps of this generator, and what it costs."""

    def __init__(self, generator: Generator) -> None:
        size = len(generator)
        self.fits, self.seconds, self.solve_seconds = False, math.inf, math.inf
        if size > _MOST_ORDERED:
            return
        self.order = reverse_cuthill_mckee(generator.jumps) if size > _BLOCK else np.arange(size)
        position, edges = np.argsort(self.order), generator.jumps.tocoo()
        source, target = position[edges.col], position[edges.row]
        self.firsts = np.arange(0, size, _BLOCK)
        # The front of a block ends after the last state that it, or one before it, has a jump to or from.
        ends = np.minimum(self.firsts + _BLOCK, size)
        np.maximum.at(ends, np.minimum(source, target) // _BLOCK, np.maximum(source, target) + 1)
        self.ends = np.maximum.accumulate(ends)
        fronts = (self.ends - self.firsts).astype(float)
        if _BLOCK * fronts.sum() > _MOST_ENTRIES:
            return
        self.fits = True
        self.seconds = float((2.5e-4 + 1e-6 * fronts + 8e-9 * fronts**2).sum())
        self.solve_seconds = 5e-5 + 3e-9 * _BLOCK * float(fronts.sum())
        # Each jump joins the front when the later of its two states does.
        joins = np.argsort(np.maximum(source, target), kind="stable")
        self.source, self.target, self.rates = source[joins], target[joins], edges.data[joins]
        self.joined = np.append(0, np.searchsorted(np.maximum(self.source, self.target), self.ends))


class Elimination:
    """The factors of shift - H. They are `regular` just if the shift is above the real part of every eigenvalue."""

    def __init__(self, generator: Generator, ordering: Ordering, work: Work, shift: float = 0.0) -> None:
        from ctebd.algorithms.exact.compiled.solving import eliminate_block

        work.spend(ordering.seconds)
        self._order, self._work, self._solve_seconds = ordering.order, work, ordering.solve_seconds
        size, widths = len(generator), ordering.ends - ordering.firsts
        leak = np.maximum(np.outer(shift - generator.growth[self._order], [1, -1]), 0)  # state, loss or gain
        diagonal = shift + generator.escape[self._order]
        self._ends = np.repeat(ordering.ends, _BLOCK)[:size]
        self._rows = rows = np.repeat(widths, _BLOCK)[:size]
        offsets = np.cumsum(rows) - rows
        self._origins = offsets - np.repeat(ordering.firsts, _BLOCK)[:size]
        self._chances, self._returns = np.empty((2, rows.sum()))
        self._pivots, rest = np.full(size, math.nan), np.zeros((0, 0))
        for block, (first, width) in enumerate(zip(ordering.firsts.tolist(), widths.tolist(), strict=True)):
            front, new = np.zeros((width, width)), slice(*ordering.joined[block : block + 2])  # from, to
            front[: len(rest), : len(rest)] = rest
            front[ordering.source[new] - first, ordering.target[new] - first] = ordering.rates[new]
            count = min(_BLOCK, width)
            own, inner, outward = slice(first, first + count), front[:count, :count].copy(), front[:count, count:]
            eliminate_block(inner, outward.sum(axis=1), leak[own], diagonal[own], self._pivots[own])
            panel = slice(offsets[first], offsets[first] + count * width)
            chances, returns = (factor[panel].reshape(count, width) for factor in (self._chances, self._returns))
            chances[:, :count], returns[:, :count], rest = inner, inner.T, front[count:, count:]
            if not self._pivots[own][-1] > 0:
                break
            if width > count:
                # Every term of these substitutions is positive too.
                triangles = -inner
                np.fill_diagonal(triangles, self._pivots[own])
                chances[:, count:] = solve_triangular(triangles, outward, lower=True, check_finite=False)
                returns[:, count:] = solve_triangular(
                    triangles, front[count:, :count].T, trans="T", unit_diagonal=True, check_finite=False
                )
                rest += returns[:, count:].T @ chances[:, count:]  # from k, k to -> from to
                leak[first + count : first + width] += returns[:, count:].T @ leak[own]
        self.regular = bool((self._pivots > 0).all())

    def solve(self, source: Wide) -> Wide:
        if not self.regular:
            raise NotConverged("a time of waiting is beyond the range of a double")
        return self._substituted(source, self._pivots)

    def transposed(self) -> "Elimination":
        """The factors of the transpose. Its own elimination would subtract, since its columns do not add up to 0."""
        other = copy.copy(self)
        pivots = np.repeat(self._pivots, self._rows)
        with np.errstate(all="ignore"):  # some entries are never read
            other._chances, other._returns = self._returns / pivots, self._chances * pivots
        return other

    def null_vector(self) -> Wide:
        """The x with H x = 0, of a closed class. Its last pivot is zero."""
        if not (self._pivots[:-1] > 0).all():
            raise NotConverged("a time of waiting is beyond the range of a double")
        last = np.zeros(len(self._order))
        last[self._order[-1]] = 1.0
        return self._substituted(Wide.of(last), np.append(self._pivots[:-1], 1.0))

    def _substituted(self, source: Wide, pivots: np.ndarray) -> Wide:
        from ctebd.algorithms.exact.compiled.solving import substitute

        self._work.spend(self._solve_seconds)
        values, exponents = source.values[self._order], source.exponents[self._order]
        substitute(self._chances, self._returns, pivots, self._origins, self._ends, values, exponents)
        result = Wide(np.empty_like(values), np.empty_like(exponents))
        result.values[self._order], result.exponents[self._order] = values, exponents
        return result


def eliminated_or_iterated(
    ordering: Ordering,
    eliminate: Callable[[], Result],
    iterate: Callable[[], Result | None],
    what: str,
    eliminations: int = 1,
) -> Result:
    """Eliminate if that is quick, or if the iteration gives None."""
    if eliminations * ordering.seconds > QUICK_SECONDS and (found := iterate()) is not None:
        return found
    if not ordering.fits:
        raise NotConverged(f"the iteration for {what} stalled on a slow mode, and elimination would not fit in memory")
    return eliminate()
