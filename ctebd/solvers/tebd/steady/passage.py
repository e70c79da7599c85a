"""Follow a process that `until` stops, from its start to the end, and add up how long it survives.

The survival comes from the flux into the target, and not from the total. Truncation moves the total by far more than
a rare event does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctebd.models.terms import Terms
from ctebd.mps import MPS
from ctebd.mps.observables import of_the_state
from ctebd.mps.signed import pair_sums
from ctebd.mps.state import scaled
from ctebd.solvers.problem import Problem, Snapshot
from ctebd.solvers.status import DONE, Status, not_converged
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.steady.destination import Destination
from ctebd.solvers.tebd.steady.relaxation import Goal, Relaxation
from ctebd.solvers.tebd.steady.settling import profile

# The flux is taken at every step up to this time, in units of the fastest rate, and half as often in each doubling of
# the time after it. The times are the same for every dt, so the error of the sum stays even in dt.
_EVERY_STEP = 32.0
_LEAST_HAZARD = 1e-300
_SPENT = 0.01  # of the tolerance: survivors that can add no more than this to the mean time are left
_CREEP = 3.0  # times what truncation alone does to the total, in a window
_HARMLESS, _LARGEST = 2e-3, 0.3  # of the mean time: more creep than the first earns a warning, than the second NaN


def hazard(problem: Problem, terms: Terms, state: MPS) -> float:
    """The rate at which survivors meet the target. NaN if their total is not positive."""
    assert problem.chain.until
    if math.isnan(log_total := state.log_total()):
        return math.nan
    local = problem.chain.until.local
    sums = pair_sums(scaled(state, -log_total), among_empty=not local).reshape(terms.lethal.shape)
    if local:
        return float((sums * terms.lethal).sum())
    return float((sums[:, 1:] * terms.constant[:, 0, 1:]).sum() / (1 - sums[0, 0]))


class Sample(NamedTuple):
    step: float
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


class Passage(Relaxation):
    """Its evolution must begin at time 0."""

    def __init__(self, evolution: Evolution, dt: float, goal: Goal, destination: Destination) -> None:
        super().__init__(evolution, dt, goal, destination)
        problem, state = evolution.problem, evolution.engine.state()
        self.needs_state = bool(of_the_state(problem.observables)) or destination.spares
        self.timed = "passage_time" in problem.observables and not destination.spares
        self.sums = self.timed or destination.spares
        self.heeds_path = destination.spares  # otherwise the slowest decay wins, whatever was dropped on the way
        self.jumper = None if self.sums else self.jumper
        self.lost, self.log_totals = False, [0.0] * 3  # at the ends of the last windows
        if self.timed:
            self.harmless, self.largest = _HARMLESS, _LARGEST
        self.sample = self.latest = Sample(0, self._hazard(state), math.exp(state.log_total()), 0.0)

    @property
    def tail(self) -> float:
        """The share of the mean time that rests on the last hazard."""
        return self.latest.to_come / (self.latest.lived + self.latest.to_come) if self.latest.survival else 0.0

    def finish(self, pause: Callable[[], None]) -> Status:
        status = super().finish(pause)
        if self.lost and (self.needs_state or not self.latest.lived):
            return not_converged("truncation has lost the survivors; raise chi")
        if status != DONE or not self.timed or self._spent():
            return self._verdict() if status == DONE else status
        if not self.latest.hazard > _LEAST_HAZARD:
            return not_converged("the flux into the target is too small to be seen; raise chi or lower cutoff")
        if (sink := self.evolution.sink) and not sink.absorbs:
            # Taking out the empty lattice changes the state by about the root of its probability. A cut may undo that.
            lost = max(self.progress.discard_rate * self.step_sizes[-1], self.evolution.problem.cutoff)
            unseen = self.tail * lost / math.sqrt(self.latest.hazard / self.rate)
            self.progress.remaining = max(self.progress.remaining, unseen)
            return self._verdict()
        return status

    def results(self) -> dict[str, float]:
        found = {"survival": self.latest.survival if self.destination.spares else 0.0}
        if self.timed:
            found["passage_time"] = self.latest.lived + (0.0 if self._spent() else self.latest.to_come)
        return found

    def _hazard(self, state: MPS) -> float:
        return hazard(self.evolution.problem, self.evolution.gates.terms, state)

    def _march(self, dt: float, last_step: int, pause: Callable[[], None]) -> bool:
        while self.sums and self.latest.step < last_step:
            doublings = math.log2(max(1.0, 2 * self.sample.step * dt * self.rate / _EVERY_STEP * (1 + 1e-9)))
            due = int(self.sample.step) + 2 ** int(doublings)
            evolution, progress = self.evolution, self.progress
            evolution.march(
                progress.window_time, dt, progress.window_step, min(due, last_step), pause, due >= last_step
            )
            evolution.visits += 2
            # Far in the tail the survivors are so untypical that truncation may lose them. By then they matter little.
            self.lost = math.isnan(rate := self._hazard(evolution.engine.state()))
            if not self.lost:
                self.latest = self.sample.followed_by(evolution.steps, rate, dt)
                self.sample = self.latest if self.latest.step == due else self.sample
            if self._spent() and not self.needs_state:
                progress.remaining = self._left()
                return False
            if self.lost:
                return False
        return super()._march(dt, last_step, pause)

    def _left(self) -> float:
        """A generous guess at what the survivors still add, as a part of the mean time."""
        chain, latest = self.evolution.problem.chain, self.latest
        longest = max(self.evolution.time, chain.N / chain.rate_range[0], 1 / latest.hazard if latest.hazard > 0 else 0)
        return latest.survival * longest / latest.lived if latest.lived else math.inf

    def _spent(self) -> bool:
        return self.timed and (self.lost or self._left() <= _SPENT * self.tolerance)

    def _profile(self, state: MPS) -> np.ndarray:
        if not self.sums:
            return profile(state)
        found, self.log_totals = self.results(), [*self.log_totals[1:], state.log_total()]
        last = math.log(found["passage_time"]) if self.timed else found["survival"]
        return np.append(profile(state), last)

    def _settled(self, dt: float) -> bool:
        """A tiny flux may creep for ever, under the same cuts that make the total drift. Only a larger chi helps."""
        if super()._settled(dt):
            return True
        if not self.timed or len(self.profiles) < 4:
            return False
        progress, changes = self.progress, np.abs(np.diff(self._weighted_profiles()[-3:], axis=0)).max(axis=1)
        spurious = np.abs(np.diff(self.log_totals)) - 2 * abs(self.latest.hazard) * progress.window
        if creeps := bool((changes <= _CREEP * spurious).all()):
            progress.remaining = float(changes[-1]) * self.duration / progress.window
        return creeps

    def _weighted_profiles(self) -> np.ndarray:
        profiles = np.array(self.profiles)
        if self.timed and not self.needs_state:
            profiles[:, :-1] *= self.tail
        return profiles

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "samples": np.array([self.sample, self.latest]),
            "totals": np.array(self.log_totals),
        }

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self.sample, self.latest = (Sample(*numbers) for numbers in snapshot["samples"].tolist())
        self.log_totals = snapshot["totals"].tolist()
