"""One evolution at a fixed chi: from one measuring time to the next, then on to the steady state if it is asked for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, repeat

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.observables import OBSERVABLES
from ctebd.solvers import cost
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
from ctebd.solvers.tebd.steady.destination import Destination, reachable
from ctebd.solvers.tebd.steady.relaxation import Goal, Relaxation

_TRUE_OF_ANY_RUN = {"time_reached", "bond_dimension", "truncation_bound", "truncation_bound_above_roundoff"}


@dataclass(frozen=True, eq=False)
class Plan:
    stepper: Stepper
    problem: Problem  # with chi, and the dt of the way to the steady state
    start: MPS  # with a tensor for each cell
    intervals: list[Interval]  # each finite time of the problem is the end of one
    destination: Destination | None = None  # if the steady state is asked for
    goal: Goal = field(default_factory=Goal)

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
        self.evolution = Evolution(plan.stepper, problem, plan.start)
        self.relaxation = plan.destination and Relaxation(self.evolution, problem.dt, plan.goal, plan.destination)
        self.rows: dict[float, Row] = {}
        self.doubts: list[str] = []
        if problem.tilt and self.finite_steps:
            try:
                self.evolution.confine(reachable(problem))
            except Undecided as error:
                self.doubts.append(f"the tilt may have magnified configurations out of reach, since {error}")

    def finish(self) -> Entry:
        evolution, references, measured = self.evolution, _references(self.problem), set(self.problem.times)
        usable = [snapshot for snapshot in self.checkpoints.load() if self._on_the_way(snapshot)]
        relaxing = bool(usable) and self._restore(max(usable, key=lambda snapshot: snapshot["evolution.clock"][1]))
        for interval, last_step in zip(self.intervals, self.last_steps, strict=True):
            reference = next(references) if interval.end in measured else None
            if interval.end not in self.rows:
                evolution.march(interval.start, interval.dt, last_step - interval.steps, last_step, self._pause)
                if interval.end in measured:
                    self.rows[interval.end] = record(evolution, interval.end, reference)
        if self.finite_steps and evolution.steps == self.finite_steps and self.checkpoints.wants_final():
            self.checkpoints.keep(self._snapshot())
        if not self.relaxation:
            return Entry(self._solution(DONE), self._seconds(), evolution.steps)
        if not relaxing:
            evolution.confine(self.relaxation.destination.confinement)
        status = self.relaxation.finish(self._pause)
        self.rows[math.inf] = record(evolution, math.inf, next(references))
        self.rows[math.inf]["discarded"] = np.array(self.relaxation.loss)
        state, remaining = evolution.engine.state(), self.relaxation.progress.remaining
        state.log_scale -= float(np.nan_to_num(state.log_total()))
        return Entry(
            self._solution(status), self._seconds(), evolution.steps, state, remaining, self.relaxation.duration
        )

    def _solution(self, status: Status) -> Solution:
        variables = stack([self.rows[time] for time in self.problem.times])
        unknown = variables.pop("positive") != 1
        if unknown.any():
            status = failed("the total probability is no longer positive; raise chi, or use the weighted method")
        unknown[-1] |= status != DONE
        for name in variables.keys() - _TRUE_OF_ANY_RUN:
            variables[name][unknown] = np.nan
        warnings = distrust(variables) + self.doubts + (self.relaxation.warnings() if self.relaxation else [])
        return Solution(variables, status, warnings, {"doubts": self.doubts} if self.doubts else {})

    def _seconds(self) -> float:
        evolution, terms = self.evolution, self.evolution.gates.terms
        step = evolution.time / max(1, evolution.steps) * terms.fastest_rate
        bonds = [len(tensor) for tensor in evolution.engine.state().tensors[1:]]
        gates = zip(np.maximum(terms.cells.sizes[:-1], terms.cells.sizes[1:]).tolist(), bonds, strict=True)
        of_step = 2 * sum(self.plan.stepper.gate_seconds(d, bond, step) for d, bond in gates)
        visits = evolution.visits + len(self.rows)
        if confinement := evolution.confinement:
            visits += confinement.projections * cost.visits_per_projection(confinement.indicator, max(bonds))
        return evolution.steps * (of_step + cost.of_driving(terms)) + cost.of_visits(terms, visits, len(self.intervals))

    def _pause(self) -> None:
        if self.checkpoints.due():
            self.checkpoints.save(self._snapshot())

    def _snapshot(self) -> Snapshot:
        snapshot = {"times": np.array(list(self.rows)), "path": path(self.intervals, self.evolution.steps)}
        snapshot |= nest("rows", stack(list(self.rows.values()))) | nest("evolution", self.evolution.snapshot())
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
        self.rows = dict(zip(snapshot["times"].tolist(), rows_of(unnest("rows", snapshot)), strict=True))
        return bool(relaxation)


def _references(problem: Problem) -> Iterator[np.ndarray | None]:
    compared = any(OBSERVABLES[name].needs_reference for name in problem.observables)
    return reference_vectors(problem) if compared else repeat(None)
