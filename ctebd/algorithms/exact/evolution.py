"""The whole vector in time: exp(H t) P for constant rates, and dP/dt = H(t) P for others."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm, schur, solve_triangular

from ctebd.algorithms.algorithm import Evolution, Result
from ctebd.algorithms.exact.elimination import Elimination, Ordering, Wide
from ctebd.algorithms.exact.limit import long_time_limit
from ctebd.algorithms.exact.series import Propagator, exponential_times
from ctebd.algorithms.exact.work import Work, product_seconds
from ctebd.algorithms.status import NotConverged
from ctebd.models.pieces import Unresolved, interior, resolve
from ctebd.operators.configurations import Configurations
from ctebd.operators.generator import Generator, transition_rates, weights
from ctebd.operators.operator import Operator
from ctebd.states.state import Listed

_JUMPS_PER_STRIDE = 500.0  # exp of this must fit a double
_LARGEST_PROPAGATOR = 4096
_ROUND_OFF = 4e-15  # that one stride adds to an entry
_INTEGRATION_ERROR = 1e-10  # of the Runge-Kutta method
_SETTLED = 1e-11  # in the L1 norm
# In estimated seconds: a run with more than the first still to go gets the second in which to settle.
_HOPELESS, _PATIENCE = 1e6, 300.0
# A Krylov stride solves with 1 - H t / _POLE, up to so many times, until its answer changes by less than the last.
_POLE, _KRYLOV_VECTORS, _KRYLOV_ERROR = 10.0, 60, 1e-12
_KRYLOV_SECONDS = 2.0  # it is accurate only absolutely, so it is not tried where another way takes less than this
_TYPICAL_STRIDES = 3
_LARGEST_ERROR = 1e-8  # to which the decay of the total may magnify that


class Part(NamedTuple):
    """A vector with no negative entry, at some time."""

    time: float
    vector: np.ndarray  # sums to 1
    log_norm: float
    error: float = 0.0  # in the L1 norm, of Krylov strides
    round_off: float = 0.0  # and any other error that a decay of the total does not magnify

    def moved(self, time: float, vector: np.ndarray, log_factor: float | None, error: float = 0.0) -> "Part":
        """The part after a step that gave vector times exp(log_factor). None if the step conserves the total."""
        total = vector.sum()
        if not 0 < total < math.inf:
            raise NotConverged("the tilted weights left the range of a double")
        gained = 0.0 if log_factor is None else log_factor + math.log(total)
        # An error need not decay as the total does.
        error = (self.error + error) * math.exp(min(-gained, 700.0)) if self.error + error else 0.0
        if error > _LARGEST_ERROR:
            raise NotConverged(f"too little survives to t = {time:g} to be told from round-off")
        return Part(time, vector / total, self.log_norm + gained, error, self.round_off + _ROUND_OFF)


class WholeEvolution(Evolution):
    """A vector's positive entries and its negative ones go on separately, so that nothing cancels on the way."""

    kept = ("parts", "work")

    def __init__(self, way: "ConstantRates | DrivenRates", start: Listed, since: float, work: Work) -> None:
        self.way, self.start, self.work, self.parts = way, start, work, dict[int, Part]()
        for sign in 1, -1:
            if (total := (vector := np.maximum(sign * start.values, 0)).sum()) > 0:
                self.parts[sign] = Part(since, vector / total, start.log_scale + math.log(total))

    def advance(self, time: float, pause: Callable[[], None]) -> Result:
        if not self.parts:
            raise NotConverged("all but round-off of the start is in the target")
        for sign in self.parts:
            for part in self.way.advance(self.parts[sign], time, self.work):
                self.parts[sign] = part
                pause()
        log_scale = max(part.log_norm for part in self.parts.values())
        values = sum(sign * math.exp(part.log_norm - log_scale) * part.vector for sign, part in self.parts.items())
        state = Listed(self.start.table, np.asarray(values), self.start.d, log_scale)
        return Result(state, remaining=sum(part.error + part.round_off for part in self.parts.values()))

    def seconds(self) -> float:
        return self.work.seconds

    def position(self) -> tuple[float, Any]:
        return max((part.time for part in self.parts.values()), default=0.0), None


class ConstantRates:
    """Uniformisation; or repeated squaring or a Krylov method, whose costs hardly grow with the time."""

    def __init__(self, generator: Generator) -> None:
        self.generator = generator
        self.shifted, self.shift = generator.shifted()
        self.pace = float(self.shifted.sum(axis=0).max())

    def seconds(self, time: float) -> float:
        """The cost of going on for so long."""
        return min(self._series_seconds(time), self._squaring_seconds(time), self._krylov_seconds(time))

    def advance(self, part: Part, end: float, work: Work) -> Iterator[Part]:
        """The part on the way, and last at `end`."""
        change, began, longest, limit = math.inf, part.time, math.inf, None
        while part.time < end:
            left, stride = end - part.time, min(end - part.time, longest)
            series, squaring = self._series_seconds(left), self._squaring_seconds(left)
            krylov = self._krylov_seconds(stride)
            by_krylov = krylov < min(self._series_seconds(stride), squaring * stride / left)
            if change < _SETTLED and series > 5 and limit is None:
                limit = self._limit(part, work)
            if limit is not None and np.abs(part.vector - limit).sum() < _SETTLED:
                gained = float(self.generator.growth @ part.vector) * left
                part = part._replace(time=end, log_norm=part.log_norm + gained, round_off=part.round_off + _SETTLED)
            # The series first has as much work as one stride takes, in which the vector may settle.
            elif by_krylov and self._series_seconds(part.time) > krylov / _TYPICAL_STRIDES:
                later = self._krylov(part, min(end, part.time + longest), work)
                part, longest = (later, 2 * stride) if later else (part, stride / 4)
            elif squaring < series and not by_krylov:
                work.spend(squaring)
                part = self._square(part, end)
            elif series > _HOPELESS and self._series_seconds(part.time - began) > _PATIENCE:
                raise NotConverged(f"time {end:g} is out of reach: the fastest rates add up to {self.pace:.3g}")
            else:
                before, part = part, self._sum(part, min(end, part.time + _JUMPS_PER_STRIDE / self.pace), work)
                change = np.abs(part.vector - before.vector).sum()
            yield part

    def _sum(self, part: Part, end: float, work: Work) -> Part:
        work.spend(self._series_seconds(end - part.time))
        vector = exponential_times(self.shifted, end - part.time, part.vector)
        if self.generator.conserves:
            return part.moved(end, vector, None)
        # The logarithm of the total is the difference of two numbers of this size.
        jumps = self.shift * (end - part.time)
        return part._replace(round_off=part.round_off + _ROUND_OFF * jumps / 8).moved(end, vector, -jumps)

    def _square(self, part: Part, end: float) -> Part:
        propagator = Propagator(self.generator, end - part.time)
        log_factor = None if self.generator.conserves else propagator.log_scale
        # Where no total is known to divide by, each doubling also doubles the round-off.
        round_off = _ROUND_OFF * (20 if log_factor is None else 20 + self.pace * (end - part.time) / 8)
        part = part._replace(round_off=part.round_off + round_off)
        return part.moved(end, propagator.matrix @ part.vector, log_factor)

    def _krylov(self, part: Part, end: float, work: Work) -> Part | None:
        """In the span of the powers of Z = (1 - H t / pole)^-1, where H t = pole (1 - 1 / Z). None if that fails."""
        shift, length = _POLE / (end - part.time), float(np.linalg.norm(part.vector))
        factors = Elimination(self.generator, self._ordering, work, shift)
        basis, projected = np.zeros((_KRYLOV_VECTORS + 1, len(part.vector))), np.zeros((_KRYLOV_VECTORS + 1,) * 2)
        basis[0], answers = part.vector / length, list[np.ndarray]()
        for count in range(1, _KRYLOV_VECTORS + 1):
            vector = shift * factors.solve(Wide.of(basis[count - 1])).plain()
            for _ in range(2):  # once leaves it far from orthogonal
                overlaps = basis[:count] @ vector
                vector -= overlaps @ basis[:count]
                projected[:count, count - 1] += overlaps
            projected[count, count - 1] = np.linalg.norm(vector)
            with np.errstate(all="ignore"):
                # The exponent is huge if rates differ, and only that of a triangle then keeps its digits.
                triangle, turn = schur(projected[:count, :count], output="complex")
                exponent = _POLE * (np.eye(count) - solve_triangular(triangle, np.eye(count)))
                shares = (turn @ expm(exponent) @ turn[0].conj()).real
                answers = [*answers[-3:], length * shares @ basis[:count]]
                settled = count > 4 and all(np.abs(own - answers[-1]).sum() < _KRYLOV_ERROR for own in answers)
            if settled or projected[count, count - 1] < np.finfo(float).eps:
                # Under a drift the first answers can all be nearly nothing.
                if not abs(answers[-1].sum() - 1) < (10 * _KRYLOV_ERROR if self.generator.conserves else 0.99):
                    return None
                log_factor = None if self.generator.conserves else 0.0
                return part.moved(end, np.maximum(answers[-1], 0), log_factor, 10 * _KRYLOV_ERROR)
            basis[count] = vector / projected[count, count - 1]
        return None

    def _limit(self, part: Part, work: Work) -> np.ndarray:
        """NaN if it cannot be found."""
        with suppress(NotConverged):
            return long_time_limit(self.generator, part.vector, work).vector
        return np.nan * part.vector

    def _series_seconds(self, time: float) -> float:
        return (1.4 * self.pace * time + 30) * product_seconds(self.shifted)

    def _squaring_seconds(self, time: float) -> float:
        size = len(self.generator)
        if size > _LARGEST_PROPAGATOR:
            return math.inf
        return math.log2(2 + self.pace * time) * 7e-11 * size**3 + 6e-8 * size * self.shifted.nnz + 1e-3

    def _krylov_seconds(self, time: float) -> float:
        """Infinite where weight can grow, since that would magnify its errors beyond any bound."""
        others = min(self._series_seconds(time), self._squaring_seconds(time))
        if others < _KRYLOV_SECONDS or self.generator.growth.max() > 0:
            return math.inf
        return _TYPICAL_STRIDES * (self._ordering.seconds + _KRYLOV_VECTORS * self._ordering.solve_seconds)

    @cached_property
    def _ordering(self) -> Ordering:
        return Ordering(self.generator)


class DrivenRates:
    """An adaptive Runge-Kutta method of order 8. The vector stays normalised, with log_norm as one more unknown."""

    def __init__(self, operator: Operator, configurations: Configurations) -> None:
        assert not operator.transposed
        chain = operator.chain
        self.chain, self.source, self.configurations = chain, configurations.source, configurations
        count, (factor, self.gain) = len(self.source), weights(operator, configurations)
        entries = np.concatenate([factor, -np.ones(count)])
        rows = np.concatenate([np.maximum(configurations.target, 0), self.source])
        columns = np.tile(np.arange(count, dtype=np.int32), 2)
        self.incidence = sparse.csr_array((entries, (rows, columns)), shape=(len(configurations.table), count))
        self._slope_seconds = 2 * product_seconds(self.incidence) + 2e-5 * len(chain.events)

    def seconds(self, time: float) -> float:
        """A guess at the cost of going on for so long, from the rates at time 0."""
        pace = np.bincount(self.source, transition_rates(self.chain, self.configurations, 0.0)).max(initial=0.0)
        return (500 + 20 * pace * time) * self._slope_seconds

    def advance(self, part: Part, end: float, work: Work) -> Iterator[Part]:
        """The part on the way, and last at `end`."""
        from scipy.integrate import DOP853  # slow to import

        try:
            edges = resolve(self.chain, [end]).edges
        except Unresolved as error:
            raise NotConverged(str(error)) from None
        # Piece by piece, or a state at rest would stride over a pulse in the rates.
        for start, stop in pairwise(edges):
            while part.time < stop:
                slope = partial(self._slope, start, stop, work)
                solver = DOP853(slope, part.time, np.append(part.vector, part.log_norm), stop, rtol=1e-12, atol=1e-16)
                while solver.status == "running":
                    if solver.step():
                        raise NotConverged(f"the rates change too quickly to follow at t = {solver.t:g}")
                    part = Part(solver.t, solver.y[:-1] / solver.y[:-1].sum(), solver.y[-1], 0.0, _INTEGRATION_ERROR)
                    yield part

    def _slope(self, start: float, stop: float, work: Work, time: float, unknowns: np.ndarray) -> np.ndarray:
        work.spend(self._slope_seconds)
        vector = unknowns[:-1]
        rates = transition_rates(self.chain, self.configurations, float(np.clip(time, *interior(start, stop))))
        fluxes = rates * vector[self.source]
        growth = self.gain @ fluxes / vector.sum()
        return np.append(self.incidence @ fluxes - growth * vector, growth)
