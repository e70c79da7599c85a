"""`gap`: evolve a generic start, take the steady state out of it, and see how fast the rest dies."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.signed import pair_sums, summed
from ctebd.mps.state import scaled
from ctebd.solvers import cost
from ctebd.solvers.classes import Undecided
from ctebd.solvers.classes.subset import confined
from ctebd.solvers.problem import Problem, Snapshot
from ctebd.solvers.snapshots import from_json, nest, to_json, unnest
from ctebd.solvers.status import DONE, Status, not_converged
from ctebd.solvers.tebd.engine import ROUNDOFF, Stepper
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.sequels.decay import slowest_decay
from ctebd.solvers.tebd.starts import generic_start, opposite_start
from ctebd.solvers.tebd.steady.destination import reachable
from ctebd.solvers.tebd.steady.relaxation import Goal, patience
from ctebd.solvers.tebd.steady.settling import NEAR

_FIRST_WINDOW = 2.0  # in units of the fastest rate
_LONGEST_HISTORY = 29  # windows; then the window doubles, or the oldest goes
_LONGEST_WINDOW = 2.0  # in units of the gap, beyond which it does not double: what truncation leaks does not decay
_WATCHED = 0.25  # of the run. If the estimate nears its limit as slowly as 1/t, it has 1/_WATCHED times as far to go.
_DIGITS = 1e-3  # of the gap, which is sought at least this closely, so that a plateau is not taken for the end
_TRANSIENT = 5.0  # in units of the gap. Until then the estimate may jump, as one mode after another is told apart.
_LONG = 100.0  # in those units: modes that have not been told apart by then are too close ever to be
_PER_RESIDUAL = 3.0  # the slower of two such modes may be the weaker
_NOISE_PER_LOSS, _ROUND_OFF = 10.0, 1e-13
_VISITS_PER_WINDOW = 5


@dataclass
class _Progress:
    steps: int  # of a window
    window_step: int = 0  # at which this one began
    window_discarded: float = 0.0
    subtracting: bool = False  # the steady state. Until the start has come near it, one of the two would be cut away.
    log_size: float = 0.0  # that was taken out of the state
    estimates: list[list[float]] = field(default_factory=list)  # each is a time and a gap
    remaining: float = math.inf  # the change still to come in the gap
    records: list[float] = field(default_factory=lambda: [math.inf] * 2)  # that and the residual, when each last halved
    record_time: float = 0.0
    discard_rate: float = 0.0
    log_magnification: float = 0.0
    settled: bool = False


class SlowestMode:
    def __init__(self, stepper: Stepper, problem: Problem, steady: MPS, goal: Goal) -> None:
        """The steady state has a total of 1, and is the only one."""
        assert problem.dt
        self.steady, self.goal, self.dt, self.doubt = steady, goal, problem.dt, ""
        try:
            self.inside = reachable(problem)
        except Undecided as error:
            self.inside, self.doubt = None, f"the gap may belong to configurations out of reach, since {error}"
        start = opposite_start(problem, steady, self.inside) if goal.opposite else generic_start(problem, self.inside)
        self.evolution = Evolution(stepper, problem, start)
        self.rate, self.unit = self.evolution.gates.terms.fastest_rate, problem.chain.rate_range[1]
        self.steady_sums = pair_sums(steady)
        self.progress = _Progress(math.ceil(_FIRST_WINDOW / self.rate / self.dt * (1 - 1e-10)))
        self.vectors, self.logs = np.empty((0, self.steady_sums.size)), np.empty(0)
        self.first_size = float(np.linalg.norm(pair_sums(start) - self.steady_sums))

    @property
    def values(self) -> np.ndarray:
        return np.array(max(0.0, self.progress.estimates[-1][1]) if self.progress.estimates else math.nan)

    @property
    def loss(self) -> float:
        return self.progress.discard_rate / self.unit * self.magnification

    @property
    def magnification(self) -> float:
        """Under a drift the slowest mode is fed from its own far tail, so an error there grows as the start did."""
        return math.exp(min(self.progress.log_magnification, 100.0))

    @property
    def remaining(self) -> float:
        """In units of the fastest event. A start that never came near may be held where it is by truncation."""
        hidden = 0.0 if self.progress.subtracting else self.loss
        below_cutoff = max(self.evolution.problem.cutoff, ROUNDOFF) * (self.magnification - 1)
        return self.progress.remaining / self.unit + hidden + below_cutoff

    def finish(self, pause: Callable[[], None]) -> Status:
        evolution, progress = self.evolution, self.progress
        while not progress.settled:
            last_step = progress.window_step + progress.steps
            if (
                self.seconds() > self.goal.most_seconds
                or evolution.time > patience(evolution.problem.chain.N) / self.rate
            ):
                return not_converged(f"the gap was still changing at t = {evolution.time:.6g}")
            evolution.march(0.0, self.dt, 0, last_step, pause)
            if not self._look():
                return not_converged("truncation has lost the slowest mode; raise chi")
            progress.settled = len(self.logs) > 1 and self._settled()
            self._make_room()
        return DONE

    def _look(self) -> bool:
        evolution, progress, state = self.evolution, self.progress, self.evolution.engine.state()
        evolution.visits += _VISITS_PER_WINDOW
        if self.inside:
            evolution.visits += cost.visits_per_projection(self.inside, state.bond_dimension)
            state = confined(state, self.inside, 2 * evolution.chi)
        sums = pair_sums(state)
        total = float(sums[0].sum())
        if not progress.subtracting:
            if not total > 0:
                return False
            state, sums, total = scaled(state, -math.log(total)), sums / total, 1.0
        rest = (sums - total * self.steady_sums).ravel()
        if not 0 < (size := float(np.linalg.norm(rest))) < math.inf:
            return False
        self.vectors = np.vstack([self.vectors, rest / size])
        self.logs = np.append(self.logs, progress.log_size + math.log(size))
        progress.subtracting |= bool(np.abs(rest).max() <= NEAR)
        if progress.subtracting:
            state, progress.log_size = summed([state, self.steady], [1 / size, -total / size]), float(self.logs[-1])
        evolution.linear_engine.load(state)
        progress.discard_rate = (evolution.discarded - progress.window_discarded) / (progress.steps * self.dt)
        progress.window_step, progress.window_discarded = evolution.steps, evolution.discarded
        return True

    def _settled(self) -> bool:
        progress, time, window = self.progress, self.evolution.time, self.progress.steps * self.dt
        decay = slowest_decay(self.vectors, self.logs)
        gap, known = decay.rate / window, progress.estimates
        recent = sum(earlier >= (1 - _WATCHED) * time for earlier, _ in known)
        progress.estimates = [*known[-max(3, recent + 1) :], [time, gap]]
        spread = float(np.ptp([estimate for _, estimate in progress.estimates]))
        progress.remaining = max(_PER_RESIDUAL * decay.residual / window, spread / _WATCHED, _ROUND_OFF / window)
        progress.log_magnification = max(0.0, float(self.logs[-1]) + gap * time - math.log(self.first_size))
        if len(progress.estimates) < 4 or time * self.rate < len(self.evolution.cells):
            return False
        for which, value in enumerate([progress.remaining, decay.residual / window]):
            if value < progress.records[which] / 2 or gap * time < _TRANSIENT * progress.subtracting:
                progress.records[which], progress.record_time = value, time
        noisy = decay.residual <= _NOISE_PER_LOSS * (progress.discard_rate * window + _ROUND_OFF)
        stalled = (noisy or gap * time > _LONG) and time > 2 * progress.record_time
        enough = progress.remaining <= self.goal.tolerance * self.unit
        return stalled or (enough and (progress.remaining <= _DIGITS * gap or (noisy and gap <= progress.remaining)))

    def _make_room(self) -> None:
        if len(self.logs) == _LONGEST_HISTORY:
            doubles = self.values * self.progress.steps * self.dt < _LONGEST_WINDOW
            kept = slice(None, None, 2) if doubles else slice(1, None)
            self.vectors, self.logs = self.vectors[kept], self.logs[kept]
            self.progress.steps *= 1 + bool(doubles)

    def seconds(self) -> float:
        return self.evolution.seconds(1)

    def warnings(self) -> list[str]:
        uncertain = self.remaining * self.unit
        extent = f"is uncertain by {uncertain:.1e}" if uncertain < self.values else "may be far off"
        blurred = f"the gap {extent}: chi is too small, or its mode is too ill-conditioned for doubles"
        return [blurred] * bool(uncertain > 10 * _DIGITS * self.values)

    def snapshot(self) -> Snapshot:
        snapshot = {"progress": to_json(asdict(self.progress)), "vectors": self.vectors, "logs": self.logs}
        return snapshot | nest("on", self.evolution.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self.progress, self.vectors = _Progress(**from_json(snapshot["progress"])), snapshot["vectors"]
        self.logs = snapshot["logs"]
        self.evolution.restore(unnest("on", snapshot))
