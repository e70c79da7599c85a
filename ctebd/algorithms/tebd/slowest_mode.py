"""The gap by steps: evolve a start with no symmetry, take the steady state out, and see how fast the rest dies."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctebd.algorithms import cost
from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.convergence import Judge
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.tebd.engine import ROUNDOFF
from ctebd.algorithms.tebd.evolution import Steps
from ctebd.algorithms.tebd.intervals import steps_in
from ctebd.algorithms.tebd.watch import NEAR, Goal, allow
from ctebd.classes.destination import Indicator
from ctebd.classes.subset import confined
from ctebd.states.mps import MPS, scaled
from ctebd.states.signed import pair_sums, summed

_FIRST_WINDOW = 2.0  # in units of the fastest rate
_LONGEST_HISTORY = 29  # windows; then the window doubles, or the oldest goes
_LONGEST_WINDOW = 2.0  # in units of the gap, beyond which it does not double: what truncation leaks does not decay
_DIGITS = 1e-3  # of the gap, which is sought at least this closely, so that a plateau is not taken for the end
_TRANSIENT = 5.0  # in units of the gap. Until then the estimate may jump, as one mode after another is told apart.
_LONG = 100.0  # in those units: modes that have not been told apart by then are too close ever to be
_PER_RESIDUAL = 3.0  # the slower of two such modes may be the weaker
_NOISE_PER_LOSS, _ROUND_OFF = 10.0, 1e-13
_VISITS_PER_WINDOW = 5
_STRIDES, _MOST_MODES = (1, 2, 4), 7  # of a fit
_DEPENDENT = 1e-14  # a singular value of the sequence, relative to the largest


class SlowestMode(Resumable):
    """Fits exp(-gap t) to the sums of P(t) - steady over pairs of neighbouring cells, after each window of time."""

    kept = (
        *("steps", "judge", "length", "first_step", "first_discarded", "discard_rate"),
        *("vectors", "logs", "log_size", "subtracting", "records", "record_time"),
    )

    def __init__(self, steps: Steps, goal: Goal, steady: MPS, inside: Indicator | None) -> None:
        """The steady state has a total of 1, and is the only one. The start of the steps lies `inside` that set."""
        assert steps.settings.dt
        self.steps, self.goal, self.steady, self.inside, self.dt = steps, goal, steady, inside, steps.settings.dt
        self.unit, self.steady_sums = steps.operator.chain.rate_range[1], pair_sums(steady)
        self.first_size = float(np.linalg.norm(pair_sums(steps.engine.state()) - self.steady_sums))
        self.judge = Judge()  # of the estimates, in that unit
        self.length = steps_in(_FIRST_WINDOW / steps.terms.fastest_rate, self.dt)  # of a window
        self.first_step, self.first_discarded, self.discard_rate = 0, 0.0, 0.0
        # After each window: the sums with a length of 1, and the logarithm of their true length.
        self.vectors, self.logs = np.empty((0, self.steady_sums.size)), np.empty(0)
        self.log_size = 0.0  # that was taken out of the state
        # Whether the steady state is taken out. Until the start has come near it, one of the two would be cut away.
        self.subtracting = False
        self.records, self.record_time = [math.inf] * 2, 0.0  # the error and the residual, when either last halved

    def finish(self, pause: Callable[[], None]) -> Result:
        """Raises NotConverged."""
        while True:
            self.steps.march(0.0, self.dt, 0, self.first_step + self.length, pause)
            self._look()
            if len(self.logs) > 1:
                window = self.length * self.dt
                decay = slowest_decay(self.vectors, self.logs)
                gap, error = decay.rate / window, self._error(decay, window)
                if self._settled(gap, error, decay.residual, window):
                    return self._result(gap, error)
                self._make_room(gap)
            allow(self.steps, self.goal, 0, "the gap was still changing")

    def _look(self) -> None:
        steps, state = self.steps, self.steps.look(_VISITS_PER_WINDOW)
        if self.inside:
            steps.visits += cost.visits_per_projection(self.inside, state.bond_dimension)
            state = confined(state, self.inside, 2 * steps.chi)
        sums = pair_sums(state)
        total = float(sums[0].sum())
        if total > 0 and not self.subtracting:
            state, sums, total = scaled(state, -math.log(total)), sums / total, 1.0
        rest = (sums - total * self.steady_sums).ravel()
        if not 0 < (size := float(np.linalg.norm(rest))) < math.inf or not (total > 0 or self.subtracting):
            raise NotConverged("truncation has lost the slowest mode; raise chi")
        self.vectors = np.vstack([self.vectors, rest / size])
        self.logs = np.append(self.logs, self.log_size + math.log(size))
        self.subtracting |= bool(np.abs(rest).max() <= NEAR)
        if self.subtracting:
            state, self.log_size = summed([state, self.steady], [1 / size, -total / size]), float(self.logs[-1])
        steps.engine.load(state)
        self.discard_rate = (steps.discarded - self.first_discarded) / (self.length * self.dt)
        self.first_step, self.first_discarded = steps.steps, steps.discarded

    def _error(self, decay: "Decay", window: float) -> float:
        """The gap's error. A residual vouches for each estimate, so the judge need not see their changes shrink."""
        self.judge.add(np.array([decay.rate / window / self.unit]))
        to_come = self.judge.to_come(self.steps.time / window, noise=math.inf)
        return max(to_come * self.unit, _PER_RESIDUAL * decay.residual / window, _ROUND_OFF / window)

    def _settled(self, gap: float, error: float, residual: float, window: float) -> bool:
        """Whether the error is small enough, or has not halved in the latter half of a run that can show no more."""
        steps, time = self.steps, self.steps.time
        if math.isinf(error) or time * steps.terms.fastest_rate < len(steps.cells):
            return False
        for which, value in enumerate([error, residual / window]):
            if value < self.records[which] / 2 or gap * time < (_TRANSIENT if self.subtracting else 0):
                self.records[which], self.record_time = value, time
        noisy = residual <= _NOISE_PER_LOSS * (self.discard_rate * window + _ROUND_OFF)
        if (noisy or gap * time > _LONG) and time > 2 * self.record_time:
            return True
        return error <= self.goal.tolerance * self.unit and (error <= _DIGITS * gap or (noisy and gap <= error))

    def _make_room(self, gap: float) -> None:
        if len(self.logs) < _LONGEST_HISTORY:
            return
        if gap * self.length * self.dt < _LONGEST_WINDOW:
            self.vectors, self.logs, self.length = self.vectors[::2], self.logs[::2], 2 * self.length
            self.judge.thin()
        else:
            self.vectors, self.logs = self.vectors[1:], self.logs[1:]

    def _result(self, gap: float, error: float) -> Result:
        # Under a drift the slowest mode is fed from its own far tail, so an error there grows as the start did.
        grown = float(self.logs[-1]) + gap * self.steps.time - math.log(self.first_size)
        magnification, gap = math.exp(min(max(grown, 0.0), 100.0)), max(gap, 0.0)
        loss = self.discard_rate / self.unit * magnification
        remaining = error / self.unit + max(self.steps.settings.cutoff, ROUNDOFF) * (magnification - 1)
        if not self.subtracting:  # a start that never came near may be held where it is by truncation
            remaining += loss
        result = Result(value=gap, discarded=loss, remaining=remaining, steps=self.steps.steps)
        if (uncertain := remaining * self.unit) > 10 * _DIGITS * gap:
            extent = f"is uncertain by {uncertain:.1e}" if uncertain < gap else "may be far off"
            result.warnings = [f"the gap {extent}: chi is too small, or its mode is too ill-conditioned for doubles"]
        return result


class Decay(NamedTuple):
    """A fit of the slowest mode. Both numbers are for one interval."""

    rate: float
    residual: float  # by how much the mode fails to be one, as a part of it


def slowest_decay(vectors: np.ndarray, logs: np.ndarray) -> Decay:
    """Prony's method, for vectors at equal intervals. Each row stands for itself times exp(log).

    Too few modes leave a residual, and so do too many, which fit noise. The fit with the least one is taken.
    """
    rows, best = np.transpose(np.linalg.qr(vectors.T, mode="r")), Decay(math.nan, math.inf)
    for stride in _STRIDES:
        for modes in range(1, min(_MOST_MODES, (len(rows) - 1) // stride) + 1):
            chosen = len(rows) - 1 - stride * np.arange(modes, -1, -1)
            trend = (logs[chosen[-1]] - logs[chosen[0]]) / modes
            levelled = rows[chosen].T * np.exp(logs[chosen] - logs[chosen[0]] - trend * np.arange(modes + 1))
            u, values, vt = np.linalg.svd(levelled[:, :-1], full_matrices=False)
            if len(values) < modes or values[-1] <= _DEPENDENT * values[0]:
                break
            image = levelled[:, 1:] @ vt.T / values
            factors, shapes = np.linalg.eig(u.T @ image)
            if size := abs(factors[leading := np.abs(factors).argmax()]):
                residual = np.linalg.norm((image - factors[leading] * u) @ shapes[:, leading]) / size
                found = Decay(-(trend + math.log(size)) / stride, float(residual) / stride)
                best = min(best, found, key=lambda decay: decay.residual)
    return best
