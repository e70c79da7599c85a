"""The whole probability vector in time."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctebd.models.chain import Chain
from ctebd.models.pieces import Unresolved, interior, resolve
from ctebd.solvers.exact.generator import Generator, Transitions, channel_rates
from ctebd.solvers.exact.limit import NotConverged, long_time_limit
from ctebd.solvers.exact.series import Propagator, exponential_times

_JUMPS_PER_STRIDE = 500.0  # exp of this must fit a double
_LARGEST_PROPAGATOR = 4096
_SETTLED = 1e-11  # in the L1 norm
# In estimated seconds: a run with more than the first still to go gets the second in which to settle.
_HOPELESS, _PATIENCE = 1e6, 300.0


class State(NamedTuple):
    time: float
    vector: np.ndarray  # sums to 1
    log_norm: float

    def moved(self, time: float, vector: np.ndarray, log_factor: float | None) -> "State":
        """The state after a step that gave vector times exp(log_factor). None if the step conserves the total."""
        total = vector.sum()
        if not 0 < total < math.inf:
            raise NotConverged("the tilted weights left the range of a double")
        return State(time, vector / total, self.log_norm + (0 if log_factor is None else log_factor + math.log(total)))


class ConstantRates:
    """Uniformisation, or repeated squaring where that is cheaper."""

    def __init__(self, chain: Chain, start: np.ndarray, tilt: float) -> None:
        self.generator = Generator.of(chain, start, tilt)
        self.start = start[self.generator.states]
        self.shifted, self.shift = self.generator.shifted()
        self.pace = float(self.shifted.sum(axis=0).max())

    def growth_rate(self, state: State) -> float:
        return float(self.generator.growth @ state.vector[self.generator.states])

    def advance(self, state: State, end: float) -> Iterator[State]:
        """States on the way, the last one at `end`."""
        if end == math.inf:
            if self._limit is None:
                raise NotConverged("the steady state could not be found to full accuracy: it relaxes too slowly")
            yield State(end, self._limit, math.nan if self.generator.tilted else state.log_norm)
            return
        change, began = math.inf, state.time
        while state.time < end:
            left = end - state.time
            if self._squaring_seconds(left) < self._series_seconds(left):
                state = self._square(state, end)
            elif change < _SETTLED and self._series_seconds(left) > 5 and self._has_settled(state):
                state = State(end, state.vector, state.log_norm + self.growth_rate(state) * left)
            elif self._series_seconds(left) > _HOPELESS and self._series_seconds(state.time - began) > _PATIENCE:
                raise NotConverged(f"time {end:g} is out of reach: the fastest rates add up to {self.pace:.3g}")
            else:
                before, state = state, self._stride(state, min(end, state.time + _JUMPS_PER_STRIDE / self.pace))
                change = np.abs(state.vector - before.vector).sum()
            yield state

    def _stride(self, state: State, end: float) -> State:
        vector = exponential_times(self.shifted, end - state.time, state.vector[self.generator.states])
        log_factor = -self.shift * (end - state.time) if self.generator.tilted else None
        return state.moved(end, self.generator.expand(vector), log_factor)

    def _square(self, state: State, end: float) -> State:
        propagator = Propagator(self.generator, end - state.time)
        vector = self.generator.expand(propagator.matrix @ state.vector[self.generator.states])
        return state.moved(end, vector, propagator.log_scale if self.generator.tilted else None)

    def _series_seconds(self, time: float) -> float:
        return (1.4 * self.pace * time + 30) * (1.5e-9 * self.shifted.nnz + 8e-6)

    def _squaring_seconds(self, time: float) -> float:
        size = len(self.start)
        if size > _LARGEST_PROPAGATOR:
            return math.inf
        return math.log2(2 + self.pace * time) * 7e-11 * size**3 + 6e-8 * size * self.shifted.nnz + 1e-3

    def _has_settled(self, state: State) -> bool:
        return self._limit is not None and bool(np.abs(state.vector - self._limit).sum() < _SETTLED)

    @cached_property
    def _limit(self) -> np.ndarray | None:
        try:
            return self.generator.expand(long_time_limit(self.generator, self.start))
        except NotConverged:
            return None


class DrivenRates:
    """An adaptive Runge-Kutta method of order 8. The vector stays normalised, with log_norm as one more unknown."""

    def __init__(self, chain: Chain, tilt: float) -> None:
        self.chain, self.moves = chain, Transitions.of(chain)
        moves, count = self.moves, len(self.moves.source)
        factor, self.gain = moves.weights(chain, tilt)
        entries = np.concatenate([factor, -np.ones(count)])
        places = np.concatenate([moves.target, moves.source]), np.tile(np.arange(count, dtype=np.int32), 2)
        self.incidence = sparse.csr_array((entries, places), shape=(moves.size, count))

    def growth_rate(self, state: State) -> float:
        return float(self.gain @ self._fluxes(state.time, state.vector))

    def advance(self, state: State, end: float) -> Iterator[State]:
        """States on the way, the last one at `end`."""
        from scipy.integrate import DOP853  # slow to import

        try:
            edges = resolve(self.chain, [end]).edges
        except Unresolved as error:
            raise NotConverged(str(error)) from None
        # Piece by piece, or a state at rest would stride over a pulse in the rates.
        for start, stop in pairwise(edges):
            while state.time < stop:
                slope = partial(self._slope, start, stop)
                solver = DOP853(
                    slope, state.time, np.append(state.vector, state.log_norm), stop, rtol=1e-12, atol=1e-16
                )
                while solver.status == "running":
                    if solver.step():
                        raise NotConverged(f"the rates change too quickly to follow at t = {solver.t:g}")
                    state = State(solver.t, solver.y[:-1] / solver.y[:-1].sum(), solver.y[-1])
                    yield state

    def _fluxes(self, time: float, vector: np.ndarray) -> np.ndarray:
        return channel_rates(self.chain, time)[self.moves.channel] * vector[self.moves.source]

    def _slope(self, start: float, stop: float, time: float, unknowns: np.ndarray) -> np.ndarray:
        vector = unknowns[:-1]
        fluxes = self._fluxes(float(np.clip(time, *interior(start, stop))), vector)
        growth = self.gain @ fluxes / vector.sum()
        return np.append(self.incidence @ fluxes - growth * vector, growth)
