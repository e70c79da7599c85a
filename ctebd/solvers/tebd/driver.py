"""Evolve from one measuring time to the next, then on to the steady state if it is asked for."""

import math
from collections.abc import Iterator
from itertools import accumulate, repeat

import numpy as np

from ctebd.models.cells import TooWide, cells_of
from ctebd.mps import MPS
from ctebd.mps.grouping import can_group
from ctebd.mps.observables import OBSERVABLES
from ctebd.mps.particles import Particles
from ctebd.solvers.cost import is_small
from ctebd.solvers.exact import reference_vectors
from ctebd.solvers.observe import Row, stack
from ctebd.solvers.problem import Checkpoints, Problem, Snapshot, Solution
from ctebd.solvers.snapshots import nest, unnest
from ctebd.solvers.status import DONE, Status, failed
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.intervals import follows, path, plan_intervals
from ctebd.solvers.tebd.record import distrust, record
from ctebd.solvers.tebd.steady.relaxation import Goal, Relaxation

_LARGEST_START = 10**8
_TRUE_OF_ANY_RUN = {"time_reached", "bond_dimension", "truncation_bound", "truncation_bound_above_roundoff"}


def refusal(problem: Problem) -> str | None:
    chain, initial = problem.chain, problem.initial
    try:
        cells = cells_of(chain, problem.merge)
    except TooWide as error:
        advice = "lower merge" if problem.merge > 1 else "use method: gillespie, or method: auto with a tolerance"
        return f"the lattice is too wide for TEBD: {error}; {advice}"
    if isinstance(initial, Particles) and initial.entries(chain, cells) > _LARGEST_START:
        return f"initial: {initial.count} particles take more than the limit of {_LARGEST_START:,} numbers to place"
    if isinstance(initial, MPS) and not can_group(initial, cells) and not is_small(chain.N, chain.d):
        return "initial: on a long ring or graph, an MPS must be a product, with bonds of size 1"
    return None


def solve(stepper: Stepper, problem: Problem, checkpoints: Checkpoints) -> Solution:
    solution = Run(stepper, problem, checkpoints).finish()
    solution.variables.pop("discarded", None)
    return solution


class Run:
    """One evolution at a fixed chi and dt. With a `refinement`, each step is split into that many."""

    def __init__(
        self,
        stepper: Stepper,
        problem: Problem,
        checkpoints: Checkpoints,
        refinement: int = 1,
        goal: Goal | None = None,
    ) -> None:
        assert problem.dt is not None
        self.problem, self.checkpoints = problem, checkpoints
        self.intervals = plan_intervals(problem.times, problem.dt, refinement)
        self.last_steps = list(accumulate(interval.steps for interval in self.intervals))
        self.finite_steps = sum(interval.steps for interval in self.intervals)
        self.evolution = Evolution(stepper, problem)
        self.relaxation = (
            Relaxation(self.evolution, problem.dt / refinement, goal or Goal())
            if math.isinf(problem.times[-1])
            else None
        )
        self.rows: dict[float, Row] = {}

    def finish(self) -> Solution:
        usable = [snapshot for snapshot in self.checkpoints.load() if self._on_the_way(snapshot)]
        if usable:
            self._restore(max(usable, key=lambda snapshot: snapshot["evolution.clock"][1]))
        references = _references(self.problem)
        for interval, last_step, reference in zip(self.intervals, self.last_steps, references, strict=False):
            if interval.end not in self.rows:
                self.evolution.march(interval.start, interval.dt, last_step - interval.steps, last_step, self._pause)
                self.rows[interval.end] = record(self.evolution, interval.end, reference)
        if self.finite_steps and self.evolution.steps == self.finite_steps and self.checkpoints.wants_final():
            self.checkpoints.keep(self._snapshot())
        status = DONE
        if self.relaxation:
            status = self.relaxation.finish(self._pause)
            self.rows[math.inf] = record(self.evolution, math.inf, next(references))
        return self._solution(status)

    def _solution(self, status: Status) -> Solution:
        variables = stack([self.rows[time] for time in self.problem.times])
        unknown = variables.pop("positive") != 1
        if unknown.any():
            status = failed("the total probability is no longer positive; raise chi, or use the weighted method")
        unknown[-1] |= status != DONE
        for name in variables.keys() - _TRUE_OF_ANY_RUN:
            variables[name][unknown] = np.nan
        return Solution(
            variables, status, distrust(variables) + (self.relaxation.warnings() if self.relaxation else [])
        )

    def _pause(self) -> None:
        if self.checkpoints.due():
            self.checkpoints.save(self._snapshot())

    def _snapshot(self) -> Snapshot:
        snapshot = {"times": np.array(list(self.rows)), "path": path(self.intervals, self.evolution.steps)}
        snapshot |= nest("rows", stack(list(self.rows.values()))) | nest("evolution", self.evolution.snapshot())
        if self.relaxation and self.evolution.steps > self.finite_steps:
            snapshot |= nest("relaxation", self.relaxation.snapshot())
        return snapshot

    def _on_the_way(self, snapshot: Snapshot) -> bool:
        """Whether a stored run took the steps that this one would, and measured all that this one needs from them."""
        steps = snapshot["path"][:, 1].sum()
        relaxing = bool(unnest("relaxation", snapshot))
        if relaxing and not (self.relaxation and steps == self.finite_steps):
            return False
        passed = {
            interval.end
            for interval, last in zip(self.intervals, self.last_steps, strict=True)
            if last < steps + relaxing
        }
        return follows(self.intervals, snapshot["path"]) and passed <= set(snapshot["times"].tolist())

    def _restore(self, snapshot: Snapshot) -> None:
        self.evolution.restore(unnest("evolution", snapshot))
        stored = unnest("rows", snapshot)
        for index, time in enumerate(snapshot["times"].tolist()):
            self.rows[time] = {name: values[index] for name, values in stored.items()}
        if self.relaxation and (relaxation := unnest("relaxation", snapshot)):
            self.relaxation.restore(relaxation)


def _references(problem: Problem) -> Iterator[np.ndarray | None]:
    compared = any(OBSERVABLES[name].needs_reference for name in problem.observables)
    return reference_vectors(problem) if compared else repeat(None)
