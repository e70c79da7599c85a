"""The leading eigenvalue of a tilted or stopped generator, with its right vector P and its left vector L.

Each vector is found by sweeps of its own. The eigenvalue L . H P / L . P is then wrong only by the product of their
errors. Sweeps stay in the phase that they start in, so each phase of independent sites is followed until another has
outgrown it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.variational.eigenproblems.modes import Modes, between, constant, floored, gauged, shares, squared
from ctebd.algorithms.variational.eigenproblems.phases import Phase
from ctebd.algorithms.variational.eigenproblems.runs import (
    LONGEST_STEP,
    Effort,
    Eigensolver,
    Run,
    Setting,
    Sweeps,
    Way,
    are_probabilities,
    as_result,
    on_cells,
)
from ctebd.algorithms.variational.eigenproblems.tail import Tail
from ctebd.algorithms.variational.sweeps.frames import Frames
from ctebd.algorithms.variational.sweeps.ladder import UNSETTLED
from ctebd.algorithms.variational.sweeps.vectors import Tensors
from ctebd.operators.mpo import MPO, adjoint, shifted

RIVAL_UNSETTLED = "the sweeps do not settle in another phase, which may grow faster"
_MERGED = 0.25  # the overlap from which two solutions are of one phase
_OUTGROWN = 30  # times the errors of two phases
_MEAN_FIELD_ERROR = 1 / 3  # of the growth of independent sites, besides what they miss in the leading phase
_UNDER_WAY, _RUN_AWAY = 0.05, 3.0  # changes of a probability in one sweep
_WIDE_GAP = 0.1  # of the fastest rate: the smallest chi shows one as wide as this
_ROUGH_GAP = 2e-3  # times its logarithm is watched, so that a factor of 1.6 is near enough
_ROUND_OFF = 1e-15  # of the fastest rate, for each cell


@dataclass(frozen=True, eq=False)
class Pair(Sweeps):
    """The two vectors in one phase. Under detailed balance, both are psi."""

    phase: Phase
    right: Modes
    left: Modes
    value: float = math.nan
    residual: float = math.inf  # how far the nearer one-sided value is off; for psi, the variance of H


@dataclass(frozen=True, eq=False)
class _Second(Sweeps):
    """The two leading left vectors."""

    modes: Modes


class Leading(Eigensolver):
    def __init__(self, setting: Setting, way: Way, effort: Effort, wants_state: bool) -> None:
        super().__init__(setting, way, effort)
        if wants_state and way.symmetric and setting.symmetric and not setting.symmetric.root.is_narrow:
            raise NotConverged("the distribution of detailed balance couples too many sites across a bond")
        self._wants_state, self._tail = wants_state, Tail(setting.operator, setting.cells)
        self.runs: list[Run[Pair]] = []  # of the phases that may yet lead, the fastest growing first
        self._outgrown: list[Run[Pair]] = []
        self._wants_left = not wants_state  # or else L is left alone once it gives the eigenvalue well enough
        self._second: Modes | None = None  # the two leading left vectors
        self._gap, self._gap_chi, self._gap_is_known = 0.0, 0, False  # at least this lies between their eigenvalues
        self._unit = max(1.0, setting.slowest)  # of the eigenvalue's changes

    def improve(self, chi: int) -> None:
        pairs = [run.state for run in self.runs] or [self._first(phase) for phase in self._phases()]
        runs: list[Run[Pair]] = []

        def is_known(pair: Pair) -> bool:
            overlaps = (_overlap(pair, run.state) for run in runs if self._has_settled(run))
            return math.isfinite(pair.residual) and any(_MERGED < own < 1 / _MERGED for own in overlaps)

        for pair in pairs:
            run = self.run(pair, partial(self._step, chi), chi, is_known=is_known)
            if not is_known(run.state):
                runs.append(run)
        settled = sorted(filter(self._has_settled, runs), key=lambda run: -run.state.value)
        if not settled:
            raise NotConverged(UNSETTLED)
        best = settled[0].state
        for phase in (run.state.phase for run in runs if run not in settled):
            # Mostly it is no phase at all, and the sweeps broke down as they left it.
            missed = _MEAN_FIELD_ERROR * abs(phase.growth) + abs(best.value - best.phase.growth)
            if phase.growth + missed >= best.value - self._error(settled[0]):
                raise NotConverged(RIVAL_UNSETTLED)
        self.runs = []
        for run in settled:
            if best.value - run.state.value > _OUTGROWN * (self._error(run) + self._error(settled[0])):
                self._outgrown.append(run)
            else:
                self.runs.append(run)

    def growth(self) -> Result:
        best, *rivals = self.runs
        error = self._error(best, min((best.state.value - own.state.value for own in self._outgrown), default=math.inf))
        error = max([error, *(own.state.value + self._error(own) - best.state.value for own in rivals)])
        diagnostics = {"norm": 1.0, "bond_dimension": max(map(len, best.state.right.tensors))}
        return Result(value=best.state.value, remaining=error / self.setting.fastest, diagnostics=diagnostics)

    def vector(self, is_left: bool) -> Result:
        """Raises NotConverged."""
        best, *rivals = self.runs
        tensors, self._wants_left = self._plain(best.state, is_left), self._wants_left or is_left
        remaining = 1.0 if rivals else max(best.change, self._along_the_slowest_mode(best.state))
        found = as_result(tensors, self.cells, remaining)
        if rivals:
            found.doubts.append("two phases grow equally fast within the errors, so the state may be either")
        return found

    def separation(self) -> float:
        """The other phases show that a second eigenvalue lies at most this far below the first."""
        best, *rivals = self.runs
        return min(
            (
                (best.state.value - run.state.value + _OUTGROWN * (self._error(run) + self._error(best)))
                / (1 - min(abs(_overlap(best.state, run.state)), _MERGED))
                for run in [*rivals, *self._outgrown]
            ),
            default=math.inf,
        )

    def _phases(self) -> list[Phase]:
        return self.setting.symmetric_phases if self.way.symmetric else self._tail.outside(self.setting.phases)

    def _first(self, phase: Phase) -> Pair:
        middle, left = on_cells(phase.middle, self.cells), on_cells(phase.left, self.cells)
        if self.way.symmetric:
            psi = Modes.product([np.sqrt(own) for own in middle])
            return Pair(np.zeros(0), 0.0, phase, psi, psi)
        right = Modes.product([own / other for own, other in zip(middle, left, strict=True)])
        return Pair(np.zeros(0), 0.0, phase, right, Modes.product(left))

    def _step(self, chi: int, pair: Pair) -> Pair:
        pair = self._symmetric_step(chi, pair) if self.way.symmetric else self._two_sided_step(chi, pair)
        watched = [np.array([pair.value / self._unit, math.isfinite(pair.residual)])]
        if self._wants_state:
            right = self._plain(pair, is_left=False)
            watched += shares(constant(right), right)
        return replace(pair, watched=np.concatenate(watched))

    def _symmetric_step(self, chi: int, pair: Pair) -> Pair:
        operator, seeking = self._operator, self.way.seeking
        psi = pair.right.swept(operator, self._left_frames(pair), chi, seeking)
        value = float(psi.values[0].real)
        variance = abs(squared(shifted(operator, value), psi.tensors))
        return replace(pair, seconds=psi.seconds, right=psi, left=psi, value=value, residual=variance)

    def _two_sided_step(self, chi: int, pair: Pair) -> Pair:
        generator, seeking = self.setting.generator, self.way.seeking
        power = self.way.power if self._wants_state else 1.0
        factors = [own**power for own in on_cells(pair.phase.left, self.cells)]
        is_good = bool(self.chi) and abs(pair.left.values[0] - pair.value) < self.effort.enough * self._unit
        before = shares(Modes.product(factors).tensors, pair.right.tensors)
        weights, damping = self._tail.weighing(before, pair.right.tensors, self.way, not self.chi)
        careful = seeking if self.chi else seeking._replace(longest_step=LONGEST_STEP * damping)
        right = pair.right.swept(generator, gauged(factors, weights, damping), chi, careful)
        moved = np.abs(np.concatenate(shares(Modes.product(factors).tensors, right.tensors)) - np.concatenate(before))
        pair = replace(pair, right=right, seconds=right.seconds, value=float(right.values[0].real), residual=math.inf)
        if not self.chi and moved.max() > _UNDER_WAY:  # L is weighed by P, and would be spoilt
            return replace(pair, value=pair.value if moved.max() < _RUN_AWAY else math.nan)
        left = replace(pair.left, seconds=0.0)
        if self._wants_left or not is_good:
            left = left.swept(adjoint(generator), self._left_frames(pair), chi, seeking)
        value = between(left.tensors, right.tensors, generator).over(between(left.tensors, right.tensors))
        residual, further = sorted(float(abs(own.values[0] - value)) for own in (right, left))
        if further > self.setting.fastest + pair.phase.activity:
            value = math.nan  # one side has run away
        return replace(pair, seconds=right.seconds + left.seconds, left=left, value=value, residual=residual)

    def _left_frames(self, pair: Pair) -> Frames:
        """They weigh it by a product that is near P. In those H^T is nearly dissipative."""
        if self.way.symmetric:
            weights = floored(shares(pair.left.vector(), pair.left.vector()), self.way.least_weight)
            return gauged([np.sqrt(own) for own in weights], weights, 1.0)
        left = on_cells(pair.phase.left, self.cells)
        middle = floored(shares(Modes.product(left).tensors, pair.right.tensors), self.way.least_weight)
        factors = [own / other for own, other in zip(middle, left, strict=True)]
        weights = floored(shares(Modes.product(factors).tensors, pair.left.vector()), self.way.least_weight)
        return gauged(factors, weights, self.way.backward_damping)

    def _plain(self, pair: Pair, is_left: bool) -> Tensors:
        if not self.way.symmetric:
            return (pair.left if is_left else pair.right).tensors
        assert self.setting.symmetric
        return self.setting.symmetric.root.times(pair.right.tensors, -1.0 if is_left else 1.0)

    def _has_settled(self, run: Run[Pair]) -> bool:
        """A leading vector has no negative entries."""
        pair = run.state
        return math.isfinite(run.change + pair.residual) and are_probabilities(
            shares(pair.left.tensors, pair.right.tensors)
        )

    def _error(self, run: Run[Pair], separation: float = math.inf) -> float:
        """Of the eigenvalue. For psi it is the variance over the distance to the modes that it is mixed with."""
        setting, error = self.setting, run.state.residual
        if self.way.symmetric:
            error = min(math.sqrt(error), error / min(separation, math.sqrt(setting.slowest * setting.fastest)))
        last_sweep = 0.0 if self._wants_state and self.chi else run.change * self._unit
        return max(error, last_sweep) + _ROUND_OFF * len(self.cells) * max(setting.fastest, abs(run.state.value))

    def _along_the_slowest_mode(self, pair: Pair) -> float:
        """The error of P that its residual hides: the residual's part along the second left vector, over the gap."""
        if not self._gap_is_known and self._gap_chi < self.chi:
            self._seek_the_second(pair)
        if not self._second:
            return 1.0
        overlap = between(self._second.vector(0), pair.right.tensors)
        along = between(self._second.vector(1), pair.right.tensors, shifted(self._operator, pair.value)).over(overlap)
        noise = _ROUND_OFF * self.setting.fastest
        return min(1.0, (abs(along) + noise) / (self._gap + noise))

    def _seek_the_second(self, pair: Pair) -> None:
        """Cuts split two equal eigenvalues too. So a narrow gap counts only as far as a larger chi leaves it."""
        operator, frames, fastest = adjoint(self._operator), self._left_frames(pair), self.setting.fastest
        seeking, earlier = self.way.seeking._replace(number=2), self._second

        def gap_of(modes: Modes) -> float:
            return abs(float((modes.values[0] - modes.values[-1]).real))

        def watched(modes: Modes) -> np.ndarray:
            return _ROUGH_GAP * np.log([gap_of(modes) + _ROUND_OFF * fastest])

        def step(second: _Second) -> _Second:
            modes = second.modes.swept(operator, frames, self.chi, seeking)
            return _Second(watched(modes), modes.seconds, modes)

        first = (
            _Second(watched(earlier), 0.0, earlier) if earlier else _Second(np.zeros(0), 0.0, pair.left.with_another())
        )
        run = self.run(first, step, self.chi, "checks")
        modes, self._gap_chi = run.state.modes, self.chi
        self._second = modes if math.isfinite(run.change) and len(modes.values) == 2 else None
        gap = gap_of(modes)
        doubt = abs(gap - gap_of(earlier)) if earlier else gap * (gap < _WIDE_GAP * fastest)
        doubt = max(doubt, abs(modes.values[0] - pair.value))
        self._gap, self._gap_is_known = max(gap - 2 * doubt, 0.0), bool(self._second) and gap > 4 * doubt

    @property
    def _operator(self) -> MPO:
        return (
            self.setting.symmetric.operator if self.way.symmetric and self.setting.symmetric else self.setting.generator
        )


def _overlap(one: Pair, other: Pair) -> float:
    """1 for the same vectors, and 0 for different eigenvectors."""
    across = between(one.left.tensors, other.right.tensors).times(between(other.left.tensors, one.right.tensors))
    return across.over(
        between(one.left.tensors, one.right.tensors).times(between(other.left.tensors, other.right.tensors))
    )
