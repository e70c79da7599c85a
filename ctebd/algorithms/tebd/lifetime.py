"""The lifetime by steps: the integral of the survival S, with one exponential as its tail.

S comes from dS/dt = -hazard S, and not from the total. Truncation moves the total by far more than a rare event does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.tebd.evolution import Steps
from ctebd.algorithms.tebd.watch import Goal, Watch, allow, profile
from ctebd.operators.terms import Terms
from ctebd.states.mps import MPS, scaled
from ctebd.states.signed import pair_sums, total

# The hazard is taken at every step up to this time, in units of the fastest rate, and half as often in each doubling of
# the time after it. The times are the same for every dt, so the error of the sum stays even in dt.
_EVERY_STEP = 32.0
_LEAST_HAZARD = 1e-300
_SPENT = 0.01  # of the tolerance: survivors that can add no more than this to the mean time are left
_CREEP = 3.0  # a tiny flux may creep for ever, by so many times what the same cuts do to the total
_HARMLESS, _LARGEST = 2e-3, 0.3  # of the mean time: more creep than the first earns a warning, than the second NaN


def hazard(terms: Terms, state: MPS) -> float:
    """The rate at which the operator removes weight from a state, as a part of it. NaN unless that is positive."""
    if math.isnan(log_total := state.log_total()):
        return math.nan
    state = scaled(state, -log_total)
    sums = pair_sums(state, among=terms.sunk).reshape(terms.lethal.shape)  # bond s
    if terms.sunk is not None:
        return float((sums * terms.sinking).sum() / (1 - total(state, among=terms.sunk)))
    return float((sums * terms.lethal).sum())


class Sample(NamedTuple):
    """The survivors at one step."""

    step: int
    hazard: float
    survival: float
    lived: float  # the integral of the survival so far

    def followed_by(self, step: int, hazard: float, dt: float) -> "Sample":
        span = (step - self.step) * dt
        # Noise in a hazard near zero may be negative, but never by much.
        loss = max(span * (self.hazard + hazard) / 2, -1.0)
        mean = -math.expm1(-loss) / loss if loss else 1.0
        return Sample(step, hazard, self.survival * math.exp(-loss), self.lived + self.survival * span * mean)

    @property
    def to_come(self) -> float:
        """The rest of the integral, if the hazard stays as it is."""
        return self.survival / max(self.hazard, _LEAST_HAZARD)

    @property
    def tail(self) -> float:
        """The share of the mean time that rests on this hazard."""
        return self.to_come / (self.lived + self.to_come) if self.survival else 0.0


class Lifetime(Resumable):
    """Steps until the survivors are stationary, or too few to matter. The result's `total` is how many were left."""

    kept = ("steps", "watch", "sample", "latest", "log_totals")

    def __init__(self, steps: Steps, goal: Goal) -> None:
        assert steps.settings.dt
        self.steps, self.goal, self.watch, self.dt = steps, goal, Watch(steps, goal), steps.settings.dt
        state = steps.engine.state()
        # The first is the last at a regular time. The second may be later, at the end of a window.
        self.sample = self.latest = Sample(0, hazard(steps.terms, state), math.exp(state.log_total()), 0.0)
        self.log_totals = [0.0] * 3  # at the ends of the last windows

    def finish(self, pause: Callable[[], None]) -> Result:
        """Raises NotConverged."""
        steps, watch = self.steps, self.watch
        if not watch.judge.terms:
            self._look()
            allow(steps, self.goal, watch.length(self.dt), "still changing")
        while True:
            if not self._sum_a_window(pause):
                return self._result(self.latest.lived, self._left())
            self._look()
            if self._settled():
                break
            watch.lengthen(self.dt)
            allow(steps, self.goal, watch.length(self.dt), "still changing")
        latest, remaining = self.latest, watch.judge.remaining
        if not latest.hazard > _LEAST_HAZARD:
            raise NotConverged("the flux into the target is too small to be seen; raise chi or lower cutoff")
        if steps.sink and not steps.sink.absorbs:
            # Taking out the target changes the state by about the root of its probability. A cut may undo that.
            lost = max(watch.discard_rate * self.dt, steps.settings.cutoff)
            remaining = max(remaining, latest.tail * lost / math.sqrt(latest.hazard / steps.terms.fastest_rate))
        return self._result(latest.lived + latest.to_come, remaining)

    def _sum_a_window(self, pause: Callable[[], None]) -> bool:
        """Returns whether the survivors still matter."""
        steps, watch, dt = self.steps, self.watch, self.dt
        last_step = watch.first_step + watch.length(dt)
        while self.latest.step < last_step:
            early = 2 * self.sample.step * dt * steps.terms.fastest_rate / _EVERY_STEP * (1 + 1e-9)
            due = self.sample.step + 2 ** int(math.log2(max(1.0, early)))
            steps.march(watch.first_time, dt, watch.first_step, min(due, last_step), pause, drained=due >= last_step)
            # Far in the tail the survivors are so untypical that truncation may lose them. By then they matter little.
            if math.isnan(rate := hazard(steps.terms, steps.look(visits=2))):
                if not self.latest.lived:
                    raise NotConverged("truncation has lost the survivors; raise chi")
                return False
            self.latest = self.sample.followed_by(steps.steps, rate, dt)
            if self.latest.step == due:
                self.sample = self.latest
            if self._left() <= _SPENT * watch.tolerance:
                return False
        return True

    def _left(self) -> float:
        """A generous guess at what the survivors still add, as a part of the mean time."""
        chain, latest = self.steps.operator.chain, self.latest
        longest = max(self.steps.time, chain.N / chain.rate_range[0], 1 / latest.hazard if latest.hazard > 0 else 0)
        return latest.survival * longest / latest.lived if latest.lived else math.inf

    def _look(self) -> None:
        state = self.steps.look()
        self.log_totals = [*self.log_totals[1:], state.log_total()]
        self.watch.open(np.append(profile(state), math.log(self.latest.lived + self.latest.to_come)))

    def _settled(self) -> bool:
        """The shape of the survivors counts only as far as the mean time rests on them."""
        watch = self.watch
        weights = np.append(np.full(len(watch.judge.terms[-1]) - 1, self.latest.tail), 1.0)
        spurious = np.abs(np.diff(self.log_totals)).min() - 2 * abs(self.latest.hazard) * watch.window
        noise = max(_CREEP * spurious, watch.discard_rate * watch.window)
        return watch.settled(watch.tolerance, noise, weights) or watch.judge.drifts  # only a larger chi helps then

    def _result(self, time: float, remaining: float) -> Result:
        warnings = self.watch.warnings(remaining, _HARMLESS, _LARGEST)
        result = self.steps.result(self.steps.look())
        return replace(result, value=time, total=self.latest.survival, remaining=remaining, warnings=warnings)
