"""One evolution at a fixed chi: from one measuring time to the next, then on to the steady state if it is asked for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, repeat

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.observables import OBSERVABLES
from ctebd.mps.state import normalised
from ctebd.solvers.classes import Undecided
from ctebd.solvers.exact import reference_vectors
from ctebd.solvers.intervals import Interval, follows, path
from ctebd.solvers.journal import Entry
from ctebd.solvers.observe import Row, rows_of, stack
from ctebd.solvers.problem import Checkpoints, Problem, Snapshot, Solution
from ctebd.solvers.snapshots import nest, unnest
from ctebd.solvers.status import DONE, Status, failed
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.record import distrust, record
from ctebd.solvers.tebd.sequels.gap import SlowestMode
from ctebd.solvers.tebd.sequels.lagged import Lagged
from ctebd.solvers.tebd.starts import spared
from ctebd.solvers.tebd.steady.destination import Destination, reachable
from ctebd.solvers.tebd.steady.passage import Passage
from ctebd.solvers.tebd.steady.relaxation import Goal, Relaxation

_TRUE_OF_ANY_RUN = {"time_reached", "bond_dimension", "truncation_bound", "truncation_bound_above_roundoff"}
_TOTAL_LOST = "the total probability is no longer positive; raise chi, or use the weighted method"
_SURVIVORS_LOST = "truncation has lost the last survivors; raise chi, or ask for survival and passage_time alone"


@dataclass(frozen=True, eq=False)
class Plan:
    stepper: Stepper
    problem: Problem  # with chi, and the dt of the way to the steady state
    start: MPS  # with a tensor for each cell
    intervals: list[Interval]  # each finite time of the problem is the end of one
    destination: Destination | None = None  # if the steady state is asked for
    goal: Goal = field(default_factory=Goal)
    halvings: int | None = None  # of the coarsest steps, for the lags of a run that will be extrapolated

    def run(self, checkpoints: Checkpoints) -> Entry:
        """Its variables include `discarded`: the weight whose loss each time still feels."""
        return _Run(self, checkpoints).finish()


class _Run:
    def __init__(self, plan: Plan, checkpoints: Checkpoints) -> None:
        problem = plan.problem
        assert problem.dt is not None
        self.plan, self.problem, self.intervals, self.checkpoints = plan, problem, plan.intervals, checkpoints
        self.last_steps = list(accumulate(interval.steps for interval in self.intervals))
        self.finite_steps = sum(interval.steps for interval in self.intervals)
        self.evolution = Evolution(plan.stepper, problem, spared(problem, plan.start))
        way = Passage if problem.chain.until else Relaxation
        self.relaxation = plan.destination and way(self.evolution, problem.dt, plan.goal, plan.destination)
        self.rows: dict[float, Row] = {}
        self.doubts: list[str] = []
        self.sequels: dict[str, Lagged | SlowestMode] = {}  # of the time that is being measured
        self.stored: Snapshot = {}  # of those, in the snapshot that the run goes on from
        self.measuring = 0.0
        self.sequel_work = np.zeros(2)  # seconds and steps, of the earlier times
        if not problem.conserves and self.finite_steps:
            try:
                self.evolution.confine(reachable(problem))
            except Undecided as error:
                self.doubts.append(f"configurations out of reach may have been magnified, since {error}")

    def finish(self) -> Entry:
        evolution, references, measured = self.evolution, _references(self.problem), set(self.problem.times)
        usable = [snapshot for snapshot in self.checkpoints.load() if self._on_the_way(snapshot)]
        relaxing = bool(usable) and self._restore(max(usable, key=lambda snapshot: snapshot["evolution.clock"][1]))
        for interval, last_step in zip(self.intervals, self.last_steps, strict=True):
            reference = next(references) if interval.end in measured else None
            if interval.end not in self.rows:
                evolution.march(interval.start, interval.dt, last_step - interval.steps, last_step, self._pause)
                if interval.end in measured:
                    self._measure(interval.end, record(evolution, interval.end, reference))
        if self.finite_steps and evolution.steps == self.finite_steps and self.checkpoints.wants_final():
            self.checkpoints.keep(self._snapshot())
        if not self.relaxation:
            return Entry(self._solution(DONE), *self._work())
        if not relaxing:
            evolution.confine(self.relaxation.destination.confinement)
        status = self.relaxation.finish(self._pause)
        # The gap does not feel the errors of the steady state, which only stands in for what is taken out.
        felt = self.problem.observables != ("gap",)
        numbers = self.relaxation.results() | {"discarded": self.relaxation.loss * felt}
        row = record(evolution, math.inf, next(references)) | {name: np.array(x) for name, x in numbers.items()}
        sequels = self._measure(math.inf, row, status == DONE)
        remaining = max([self.relaxation.progress.remaining * felt, *(sequel.remaining for sequel, _ in sequels)])
        status = next((own for _, own in sequels if own != DONE), status)
        solution = self._solution(status)
        solution.warnings += [warning for sequel, own in sequels if own == DONE for warning in sequel.warnings()]
        if isinstance(self.relaxation, Passage):
            solution.notes["survivors"] = self.relaxation.latest.survival
        return Entry(solution, *self._work(), self._normalised(), remaining, self.relaxation.duration)

    def _normalised(self) -> MPS:
        return normalised(self.evolution.engine.state())

    def _measure(self, time: float, row: Row, follows: bool = True) -> list[tuple[Lagged | SlowestMode, Status]]:
        """Complete the row with what must be followed further, and keep it."""
        plan, names, ends, self.measuring = self.plan, self.problem.observables, [], time
        if follows and row["positive"] and "two_time" in names:
            self.sequels["two_time"] = Lagged(plan.stepper, self.problem, self._normalised(), time, plan.halvings)
        if follows and row["positive"] and "gap" in names and math.isinf(time):
            self.sequels["gap"] = SlowestMode(plan.stepper, self.problem, self._normalised(), plan.goal)
        for name, sequel in self.sequels.items():
            if self.stored.get("time") == time:
                sequel.restore(unnest(name, self.stored))
        for name, sequel in self.sequels.items():
            ends.append((sequel, sequel.finish(self._pause)))
            row |= {name: sequel.values, "discarded": row["discarded"] + sequel.loss}
            self.doubts += [sequel.doubt] * bool(sequel.doubt)
        self.sequel_work = self.sequel_work + sum(np.array([own.seconds(), own.evolution.steps]) for own, _ in ends)
        self.rows[time], self.sequels = row, {}
        return ends

    def _solution(self, status: Status) -> Solution:
        variables = stack([self.rows[time] for time in self.problem.times])
        unknown = variables.pop("positive") != 1
        if unknown.any():
            status = failed(_SURVIVORS_LOST if self.problem.chain.until else _TOTAL_LOST)
        unknown[-1] |= status != DONE
        for name in variables.keys() - _TRUE_OF_ANY_RUN:
            variables[name][unknown] = np.nan
        warnings = distrust(variables) + self.doubts + (self.relaxation.warnings() if self.relaxation else [])
        return Solution(variables, status, warnings, {"doubts": self.doubts} if self.doubts else {})

    def _work(self) -> tuple[float, int]:
        """Seconds and steps."""
        seconds, steps = self.sequel_work.tolist()
        return seconds + self.evolution.seconds(len(self.intervals), len(self.rows)), int(steps) + self.evolution.steps

    def _pause(self) -> None:
        if self.checkpoints.due():
            self.checkpoints.save(self._snapshot())

    def _snapshot(self) -> Snapshot:
        snapshot = {"times": np.array(list(self.rows)), "path": path(self.intervals, self.evolution.steps)}
        snapshot |= nest("rows", stack(list(self.rows.values()))) | nest("evolution", self.evolution.snapshot())
        snapshot["sequels.work"] = self.sequel_work
        for name, sequel in self.sequels.items():
            snapshot |= nest("sequels", {"time": np.array(self.measuring)} | nest(name, sequel.snapshot()))
        if self.relaxation and self.relaxation.profiles:
            snapshot |= nest("relaxation", self.relaxation.snapshot())
        return snapshot

    def _on_the_way(self, snapshot: Snapshot) -> bool:
        """Whether a stored run took the steps that this one would, and measured all that this one needs from them."""
        steps = snapshot["path"][:, 1].sum()
        relaxing = bool(unnest("relaxation", snapshot))
        if relaxing and not (self.relaxation and steps == self.finite_steps):
            return False
        ends = zip(self.intervals, self.last_steps, strict=True)
        passed = {interval.end for interval, last in ends if last < steps + relaxing} & set(self.problem.times)
        return follows(self.intervals, snapshot["path"]) and passed <= set(snapshot["times"].tolist())

    def _restore(self, snapshot: Snapshot) -> bool:
        """Returns whether it had begun to relax."""
        if (relaxation := unnest("relaxation", snapshot)) and self.relaxation:
            self.relaxation.restore(relaxation)
            self.evolution.confine(self.relaxation.destination.confinement)
        self.evolution.restore(unnest("evolution", snapshot))
        self.stored = unnest("sequels", snapshot)
        self.sequel_work = self.stored.get("work", self.sequel_work)
        self.rows = dict(zip(snapshot["times"].tolist(), rows_of(unnest("rows", snapshot)), strict=True))
        return bool(relaxation)


def _references(problem: Problem) -> Iterator[np.ndarray | None]:
    compared = any(OBSERVABLES[name].needs_reference for name in problem.observables)
    return reference_vectors(problem) if compared else repeat(None)
