"""Evolve from one measuring time to the next, then on to the steady state if it is asked for."""

import math
from collections.abc import Iterator
from itertools import accumulate, repeat

import numpy as np

from ctebd.solvers.observe import Row, stack
from ctebd.solvers.problem import DONE, Checkpoints, Problem, Snapshot, Solution
from ctebd.solvers.snapshots import nest, unnest
from ctebd.solvers.tebd.evolution import Evolution
from ctebd.solvers.tebd.legs import follows, path, plan_legs
from ctebd.solvers.tebd.record import distrust, record
from ctebd.solvers.tebd.steady import Goal, Relaxation

_NEED_EXACT_VECTOR = {"l1_error", "l2_error", "normalised_l1_error", "normalised_l2_error", "random_error"}
_TRUE_OF_ANY_RUN = {"time_reached", "bond_dimension", "truncation_bound", "truncation_bound_above_roundoff"}


def solve(problem: Problem, checkpoints: Checkpoints) -> Solution:
    solution = Run(problem, checkpoints).finish()
    solution.variables.pop("discarded", None)
    return solution


class Run:
    """One evolution at a fixed chi and dt. With a `refinement`, each step is split into that many."""

    def __init__(
        self, problem: Problem, checkpoints: Checkpoints, refinement: int = 1, goal: Goal | None = None
    ) -> None:
        assert problem.dt is not None
        self.problem, self.checkpoints = problem, checkpoints
        self.legs = plan_legs(problem.times, problem.dt, refinement)
        self.last_steps = list(accumulate(leg.steps for leg in self.legs))
        self.finite_steps = sum(leg.steps for leg in self.legs)
        self.evolution = Evolution(problem)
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
        for leg, last_step, reference in zip(self.legs, self.last_steps, references, strict=False):
            if leg.end not in self.rows:
                self.evolution.march(leg.start, leg.dt, last_step - leg.steps, last_step, self._pause)
                self.rows[leg.end] = record(self.evolution, leg.end, reference)
        if self.finite_steps and self.evolution.steps == self.finite_steps and self.checkpoints.wants_final():
            self.checkpoints.keep(self._snapshot())
        status = DONE
        if self.relaxation:
            status = self.relaxation.finish(self._pause)
            self.rows[math.inf] = record(self.evolution, math.inf, next(references))
        return self._solution(status)

    def _solution(self, status: str) -> Solution:
        variables = stack([self.rows[time] for time in self.problem.times])
        unknown = variables.pop("positive") != 1
        if unknown.any():
            status = "failed: the total probability is no longer positive; raise chi, or use the weighted method"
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
        snapshot = {"times": np.array(list(self.rows)), "path": path(self.legs, self.evolution.steps)}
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
        passed = {leg.end for leg, last in zip(self.legs, self.last_steps, strict=True) if last < steps + relaxing}
        return follows(self.legs, snapshot["path"]) and passed <= set(snapshot["times"].tolist())

    def _restore(self, snapshot: Snapshot) -> None:
        self.evolution.restore(unnest("evolution", snapshot))
        stored = unnest("rows", snapshot)
        for index, time in enumerate(snapshot["times"].tolist()):
            self.rows[time] = {name: values[index] for name, values in stored.items()}
        if self.relaxation and (relaxation := unnest("relaxation", snapshot)):
            self.relaxation.restore(relaxation)


def _references(problem: Problem) -> Iterator[np.ndarray | None]:
    if _NEED_EXACT_VECTOR.isdisjoint(problem.observables):
        return repeat(None)
    from ctebd.solvers.exact import reference_vectors

    return iter(reference_vectors(problem))
