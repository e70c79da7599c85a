"""The whole vector in time, together with its derivatives with respect to the tilt.

Everything is a power series in a further tilt s, with the order as its first axis. The vector Q(s) is normalised at
every s, so that no digits cancel however large the count grows. K(s), the logarithm of the total, has the cumulants:

    dQ/dt = (H(s) - dK/dt) Q
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from operator import matmul

import numpy as np
from scipy import sparse

from ctebd.algorithms import series
from ctebd.algorithms.algorithm import Counted, Evolution, Result
from ctebd.algorithms.exact.work import Work, product_seconds
from ctebd.algorithms.status import NotConverged
from ctebd.models.pieces import Unresolved, interior, resolve
from ctebd.operators.configurations import Configurations
from ctebd.operators.generator import transition_rates, weights
from ctebd.operators.operator import Operator
from ctebd.states.state import Listed

_INTEGRATION_ERROR = 1e-10  # of the Runge-Kutta method
_ROUND_OFF = 1e-15  # that squaring adds, for each jump at the fastest rate
_LARGEST_SQUARED = 1024  # configurations
_FIRST_JUMPS, _FIRST_TERMS = 0.125, 13  # the first omitted term of the exponential is below round-off
_HOPELESS = 1e5  # seconds


class CountingEvolution(Evolution):
    """By an adaptive Runge-Kutta method of order 8, or by repeated squaring where the rates are constant and stiff."""

    kept = ("time", "vector", "logs", "error", "work")

    def __init__(
        self, operator: Operator, configurations: Configurations, start: Listed, since: float, work: Work
    ) -> None:
        self.way, self.start, self.work, self.time = Counting(operator, configurations), start, work, since
        self.vector, self.logs = np.zeros((operator.orders + 1, len(start.values))), np.zeros(operator.orders + 1)
        self.vector[0], self.logs[0], self.error = start.values / start.values.sum(), start.log_total(), 0.0

    def advance(self, time: float, pause: Callable[[], None]) -> Result:
        way, span = self.way, time - self.time
        if way.seconds(span) > _HOPELESS:
            raise NotConverged(f"time {time:g} is out of reach: the fastest rates add up to {way.pace:.3g}")
        if way.squaring_seconds(span) < way.stepping_seconds(span):
            self.work.spend(way.squaring_seconds(span))
            self.vector, gained = way.squared(self.vector, span)
            self.time, self.logs = time, self.logs + gained
            self.error += _ROUND_OFF * (100 + way.pace * span)
        for _ in self._steps(time):
            pause()
        state = Listed(self.start.table, self.vector[0], self.start.d, float(self.logs[0]))
        counted = Counted.of_series(self.logs, way.slopes(self.vector, time)[1])
        return Result(state, remaining=self.error, counted=counted)

    def _steps(self, end: float) -> Iterator[None]:
        from scipy.integrate import DOP853  # slow to import

        try:
            edges = resolve(self.way.chain, [end]).edges
        except Unresolved as error:
            raise NotConverged(str(error)) from None
        for start, stop in pairwise(edges):
            if self.time < stop:
                slope, unknowns = partial(self._slope, start, stop), np.column_stack([self.vector, self.logs]).ravel()
                solver = DOP853(slope, self.time, unknowns, stop, rtol=1e-12, atol=1e-14 / len(self.vector[0]))
                while solver.status == "running":
                    if solver.step():
                        raise NotConverged(f"the rates change too quickly to follow at t = {solver.t:g}")
                    found = solver.y.reshape(len(self.logs), -1)
                    self.time, self.vector, self.logs = solver.t, found[:, :-1], found[:, -1]
                    self.error = max(self.error, _INTEGRATION_ERROR)
                    yield

    def _slope(self, start: float, stop: float, time: float, unknowns: np.ndarray) -> np.ndarray:
        self.work.spend(self.way.slope_seconds)
        vector = unknowns.reshape(len(self.logs), -1)[:, :-1]
        return np.column_stack(self.way.slopes(vector, float(np.clip(time, *interior(start, stop))))).ravel()

    def seconds(self) -> float:
        return self.work.seconds


class Counting:
    """H(s) on a list of configurations."""

    def __init__(self, operator: Operator, configurations: Configurations) -> None:
        chain = operator.chain
        self.chain, self._configurations = chain, configurations
        size, source = len(configurations.table), configurations.source
        counts = np.repeat([event.count for event in chain.events], [len(event.places) for event in chain.events])
        factor, gain = weights(operator, configurations)
        # Shaped (order, transition): the series of what each multiplies its weight by, and of that less 1.
        self._factors = factor * series.exponential(counts[configurations.move], operator.orders)
        self._gains = np.vstack([gain, self._factors[1:]])
        self._rates, transitions = transition_rates(chain, configurations, 0.0), np.arange(len(source))
        self._into, self._out_of = (
            sparse.csr_array((np.ones(len(source)), (ends, transitions)), (size, len(source)))
            for ends in (configurations.target, source)
        )
        self.pace = float((self._out_of @ self._rates).max(initial=0.0))
        self.slope_seconds = 1e-4 + 2e-5 * len(chain.events) * chain.time_dependent + 20 * product_seconds(self._into)

    def seconds(self, time: float) -> float:
        return min(self.stepping_seconds(time), self.squaring_seconds(time))

    def stepping_seconds(self, time: float) -> float:
        return (1000 + 20 * self.pace * time) * self.slope_seconds if time else 0.0

    def squaring_seconds(self, time: float) -> float:
        size = len(self._configurations.table)
        if self.chain.time_dependent or size > _LARGEST_SQUARED:
            return math.inf
        return (_FIRST_TERMS + math.log2(2 + self.pace * time / _FIRST_JUMPS)) * (1e-3 + 7e-10 * size**3)

    def slopes(self, vector: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Of Q and of K."""
        rates = transition_rates(self.chain, self._configurations, time) if self.chain.time_dependent else self._rates
        fluxes = rates * vector[:, self._configurations.source]
        growth = series.quotient(series.product(self._gains, fluxes, np.dot), vector.sum(axis=1))
        change = self._into @ series.product(self._factors, fluxes).T - self._out_of @ fluxes.T
        return change.T - series.product(growth, vector), growth

    def squared(self, vector: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Q after so much more time, and what K has gained."""
        matrices = [self._into @ sparse.diags_array(self._rates * own) @ self._out_of.T for own in self._factors]
        matrices[0] = matrices[0] - sparse.diags_array(self._out_of @ self._rates)
        norm = sum(abs(own).sum(axis=0).max() for own in matrices)
        doublings = math.ceil(math.log2(max(1.0, norm * time / _FIRST_JUMPS)))
        unit = np.multiply.outer(np.eye(len(vector))[0], np.eye(vector.shape[1]))
        propagator, gained = unit, np.zeros(len(vector))
        for term in range(_FIRST_TERMS, 0, -1):
            propagator = unit + series.product(matrices, propagator, matmul) * (time / 2**doublings / term)
        for doubling in range(doublings + 1):
            if doubling:
                propagator, gained = series.product(propagator, propagator, np.dot), 2 * gained
            total = series.product(propagator.sum(axis=1), vector, np.dot)
            propagator, gained = series.quotient(propagator, total), gained + series.logarithm(total)
        return series.product(propagator, vector, np.dot), gained
