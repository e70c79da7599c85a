"""The gap: the slowest mode of a generator that conserves the total, besides the steady state.

In the damped basis that is the leading eigenvalue of H without the vacuum's row and column. Its left and right vector
are found by sweeps of their own, and give the eigenvalue together. A complex one takes two real vectors on each side.
Under detailed balance it is the second eigenvalue of the symmetric operator.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigvals

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.variational.eigenproblems.leading import Leading
from ctebd.algorithms.variational.eigenproblems.modes import Modes, between, constant, floored, gauged, shares, squared
from ctebd.algorithms.variational.eigenproblems.runs import (
    LEAST_BACKWARD_WEIGHT,
    Effort,
    Eigensolver,
    Run,
    Setting,
    Sweeps,
    Way,
)
from ctebd.algorithms.variational.sweeps.frames import Frames
from ctebd.algorithms.variational.sweeps.ladder import CHIS, UNSETTLED
from ctebd.operators.mpo import adjoint, shifted

SLOWER_PHASE = "another phase lasts longer than the slowest mode that the sweeps have found"
_EXPLORED, _EXPLORING = 3, 2  # modes that are followed at first, and sweeps that look for others
_ROUGH_GAP = 0.02  # of itself
_CLOSE = 0.1  # of the gap: a mode that decays so nearly as slowly is followed further
_UNSURE = 10  # times their changes: it is followed until it lies so far behind
_UNLIKE = 3.0  # times the difference of the one-sided values: further off, the two sides have found different vectors
_ROUGH = 1e-4  # a change of its eigenvalue, at which the steady state is good enough to weigh errors by
_ROUND_OFF = 1e-15  # of the fastest rate, for each cell


@dataclass(frozen=True, eq=False)
class _Slowest(Sweeps):
    """Under detailed balance both sides are the same, and the steady state is their first vector."""

    right: Modes
    left: Modes
    rates: np.ndarray  # of decay, the gap first
    residual: float = math.inf  # in units of the gap's
    sweeps: int = 0  # so far


class Gap(Eigensolver):
    def __init__(self, setting: Setting, way: Way, effort: Effort) -> None:
        super().__init__(setting, way, effort)
        self._run: Run[_Slowest] | None = None
        self._count, self._unit = _EXPLORED, max(1.0, setting.slowest)

    def improve(self, chi: int) -> None:
        step = partial(self._symmetric_step if self.way.symmetric else self._two_sided_step, chi)
        earlier = self._run.state.rates if self._run else np.zeros(0)
        self._run = run = self.run(self._run.state if self._run else self._first(), step, chi)
        if not math.isfinite(run.change):
            raise NotConverged(UNSETTLED)
        rates = run.state.rates
        close = _CLOSE * abs(rates[0]) + run.state.residual
        if len(earlier) >= len(rates):
            close = min(close, _UNSURE * (np.abs(rates - earlier[: len(rates)]).max() + run.state.residual))
        if close <= self.effort.enough:  # it does not matter which of them is the slowest
            close = 0.0
        self._count = max(1 + bool(run.state.left.values[0].imag), int(np.count_nonzero(rates < rates[0] + close)))

    def rough(self, state: Sweeps) -> float:
        return max(_ROUGH_GAP * float(np.abs(state.watched).sum()), self.effort.enough)

    def result(self) -> Result:
        """Raises NotConverged."""
        assert self._run
        slowest, fastest = self._run.state, self.setting.fastest
        gap, error = max(float(slowest.rates[0]), 0.0), max(slowest.residual, self._run.change * self._unit)
        if self._steady.separation() < gap - error:
            raise NotConverged(SLOWER_PHASE)
        diagnostics = {"norm": 1.0, "bond_dimension": max(map(len, slowest.right.tensors))}
        return Result(value=gap, remaining=error / fastest + _ROUND_OFF * len(self.cells), diagnostics=diagnostics)

    @cached_property
    def _steady(self) -> Leading:
        """Roughly, in each phase."""
        steady = Leading(self.setting, self.way, Effort(self.way, _ROUGH, self.effort.deadline), wants_state=False)
        steady.reach(CHIS[0])
        return steady

    @cached_property
    def _frames(self) -> tuple[Frames, Frames]:
        """Of the right vectors, and of the left ones."""
        state, way = self._steady.runs[0].state.right.tensors, self.way
        if way.symmetric:
            weights = floored(shares(state, state), way.least_weight)
            frames = gauged([np.sqrt(own) for own in weights], weights, 1.0)
            return frames, frames
        marginals = shares(constant(state), state)
        right = Frames.of_distributions(floored(marginals, way.least_weight), way.damping)
        return right, Frames.of_functions(floored(marginals, LEAST_BACKWARD_WEIGHT), 1.0)

    def _first(self) -> _Slowest:
        right, left = (Modes.generic(own, _EXPLORED + self.way.symmetric) for own in self._frames)
        return _Slowest(np.zeros(0), 0.0, right, left, np.zeros(0))

    def _symmetric_step(self, chi: int, slowest: _Slowest) -> _Slowest:
        assert self.setting.symmetric
        operator, seeking = self.setting.symmetric.operator, self.way.seeking._replace(number=self._count + 1)
        modes = slowest.right.swept(operator, self._frames[0], chi, seeking)
        rates = -modes.values[1:].real
        variance = abs(squared(shifted(operator, -rates[0]), modes.vector(1)))
        residual = min(math.sqrt(variance), variance / math.sqrt(self.setting.slowest * self.setting.fastest))
        return _Slowest(rates[:1] / self._unit, modes.seconds, modes, modes, rates, residual)

    def _two_sided_step(self, chi: int, slowest: _Slowest) -> _Slowest:
        generator, (of_right, of_left) = self.setting.generator, self._frames
        seeking = self.way.seeking._replace(
            number=self._count, beside_vacuum=True, explores=slowest.sweeps < _EXPLORING
        )
        left = slowest.left.swept(adjoint(generator), of_left, chi, seeking)
        right = slowest.right.swept(generator, of_right, chi, seeking)
        one_sided = -np.array([left.values[0].real, right.values[0].real])
        gap, apart = self._together(left, right), float(np.ptp(one_sided))
        residual = float(np.abs(one_sided - gap).min())
        if not residual <= _UNLIKE * apart:  # as where several modes decay equally fast
            gap, residual = one_sided[0], apart
        rates = np.append(gap, gap + left.values[0].real - left.values[1:].real)
        return _Slowest(
            rates[:1] / self._unit, left.seconds + right.seconds, right, left, rates, residual, slowest.sweeps + 1
        )

    def _together(self, left: Modes, right: Modes) -> float:
        """Minus the real part of the two-sided eigenvalue."""
        count = min(2 if left.values[0].imag else 1, len(left.values), len(right.values))
        pairs = [(left.vector(i), right.vector(j)) for i in range(count) for j in range(count)]
        overlaps = [between(*pair) for pair in pairs]
        largest = max(overlaps, key=lambda own: own.log_factor)
        products = [between(*pair, self.setting.generator).over(largest) for pair in pairs]
        matrices = np.reshape([products, [own.over(largest) for own in overlaps]], (2, count, count))
        return -float(eigvals(*matrices).real.max()) if np.isfinite(matrices).all() else math.nan
