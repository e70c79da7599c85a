"""A fit: descents with a quick model, each checked by the point's own solve, until that leaves no step to take."""

import math

import numpy as np

from ctebd.algorithms.status import DONE, NotConverged, Status, failed, not_converged
from ctebd.questions.problem import Solution
from ctebd.states.observables import of_the_state
from ctebd.varying.family import Family, Runs
from ctebd.varying.fitting import jacobians, uncertainty
from ctebd.varying.fitting.data import Fit
from ctebd.varying.fitting.descent import Descent, Stage
from ctebd.varying.fitting.jacobians import Jacobian
from ctebd.varying.fitting.models import Model, Prediction, Solved, Warm
from ctebd.varying.fitting.objective import Local, Objective
from ctebd.varying.fitting.unknowns import Unknowns
from ctebd.varying.reach import takes_sweeps, takes_whole_vector

_MOST_ROUNDS = 12
_GAIN = 0.7  # a round must leave less than this part of what remained
_LOOSE = 10.0  # times the tolerance, for the solves of the first round under the closure
_NEAR = 0.3  # of the residuals: if a step can remove no more, the fit is near its end
_SAME_SCATTER = 0.05
_DOUBTFUL_CLOSURE = 0.3  # its relative error


def fitted(family: Family, fit: Fit, runs: Runs) -> tuple[Family, Solution]:
    """The problem at the fitted values, and its solution with the variables of the fit."""

    def run() -> tuple[np.ndarray, Solution]:
        fitting = _Fitting(family, fit, runs)
        solution = fitting.solution()
        return fitting.logs, solution

    logs, solution = runs.journal.entry(run)
    return family.at(Unknowns(fit.vary, family.parameters).parameters(logs)), solution


class _Fitting:
    def __init__(self, family: Family, fit: Fit, runs: Runs) -> None:
        problem, self._fit, self._runs = family.problem, fit, runs
        self._asked, self._names = problem.observables, tuple(own.observable for own in fit.data)
        self.unknowns = Unknowns(fit.vary, family.parameters)
        self._by_closure = jacobians.closure_applies(problem, self._names, len(self.unknowns))
        needed = ("occupation",) * self._by_closure
        self._own = Solved(family.asking(problem.times, _joined(self._asked, needed)), self.unknowns, runs)
        self._model = self._quick_model(family.asking(problem.times, _joined(self._names, needed)))
        self._notes = {"steps": 0, "taken_back": 0, "checks": 0}
        self.logs = np.zeros(len(self.unknowns))

    def _quick_model(self, family: Family) -> Model:
        problem = family.problem
        is_plain = problem.operator.conserves and not (problem.finite_times or problem.chain.time_dependent)
        is_plain = is_plain and len(of_the_state(self._names)) == len(self._names)
        if is_plain and not takes_whole_vector(problem) and takes_sweeps(problem):
            return Warm(family, self.unknowns, self._runs)
        return Solved(family, self.unknowns, self._runs, _LOOSE if self._by_closure else 1.0)

    def solution(self) -> Solution:
        first = self._model.at(self.logs)
        if not first.done and isinstance(self._model, Warm):
            self._model = self._own
            first = self._model.at(self.logs)
        if not first.done:
            return Solution({}, _at("the first values", first.solution.status))
        for own in self._fit.data:
            if not np.isfinite(own.picked(first.solution.variables[own.observable])).all():
                return Solution({}, failed(f"fit: the model has no finite {own.observable} where there is a datum"))
        self._model.accept()
        self._objective = objective = Objective(self._fit, first, self._own.family.problem.settings.tolerance)
        try:
            stage = Stage(objective.start, first, self._jacobian_at(first))
        except NotConverged as error:
            return Solution({}, not_converged(f"fit: {error}"))
        return self._described(*self._rounds(stage))

    def _rounds(self, stage: Stage) -> tuple[Stage, Status]:
        objective, least, start = self._objective, math.inf, stage
        self._set_scatter(float(np.sqrt(np.mean(objective.residuals(stage.x, stage.prediction) ** 2))))
        for _ in range(_MOST_ROUNDS):
            descent = Descent(objective, self._model, self._jacobian_at, start)
            stage = self._checked(descent.run(_beyond_reach(objective.linearised(*start))))
            self._notes["steps"] += descent.steps
            self._notes["taken_back"] += descent.taken_back
            if not stage.prediction.done:
                return descent.stage, _at("the fitted values", stage.prediction.solution.status)
            local = objective.linearised(*stage)
            if self._set_scatter(uncertainty.scatter(objective, local), local):
                local, least = objective.linearised(*stage), math.inf
            if local.remaining <= 1:
                return stage, DONE
            if self._runs.seconds_left <= 0:
                return stage, _short(f"the budget of {self._runs.budget:g} s does not cover the next step", local)
            try:
                start = self._next_start(stage, has_stalled=local.remaining > _GAIN * least)
            except NotConverged as error:
                return stage, _short(descent.obstacle or str(error), local)
            least = min(least, local.remaining) if start.jacobian.way == stage.jacobian.way else math.inf
        return stage, _short("it goes on too slowly", objective.linearised(*stage))

    def _set_scatter(self, sigma: float, local: Local | None = None) -> bool:
        """Weigh data without a sigma against the prior, by this sigma of their present residuals. Whether it is new."""
        if self._fit.knows_sigmas or not self._fit.prior:
            return False
        sigma = max(sigma, float(local.resolutions.max())) if local else sigma
        if not 0 < sigma < math.inf or abs(sigma - 1) < _SAME_SCATTER:
            return False
        self._objective.scatter *= sigma
        return True

    def _checked(self, stage: Stage) -> Stage:
        if self._model is self._own:
            return stage
        self._notes["checks"] += 1
        return stage._replace(prediction=self._own.at(stage.prediction.logs))

    def _next_start(self, checked: Stage, has_stalled: bool) -> Stage:
        """Where a round stalls, the next is more careful and more costly. Raises NotConverged if none can be."""
        if isinstance(self._model, Warm) and not has_stalled:
            if (corrected := self._model.corrected(checked.prediction)).done:
                return checked._replace(prediction=corrected)
        elif has_stalled and self._by_closure and self._affords_differences():
            self._by_closure = False
            return checked._replace(jacobian=self._jacobian_at(checked.prediction))
        elif has_stalled and self._model is self._own:
            raise NotConverged("it has stalled")
        self._model = self._own
        return checked

    def _affords_differences(self) -> bool:
        solves = 1 + sum(self._notes.values())
        return 2 * len(self.unknowns) * self._runs.journal.spent / solves < self._runs.seconds_left / 2

    def _jacobian_at(self, at: Prediction) -> Jacobian:
        if self._by_closure:
            return jacobians.by_closure(self._model, at, self._names)
        return jacobians.accurately(self._model, at, self._names)

    def _closure_error(self, stage: Stage, local: Local) -> float:
        """As a part of the true change, along a direction in which noise in the data would move the fit."""
        left, sizes, right = local.determined
        noise = np.random.default_rng(0).normal(size=len(left))
        direction = (right.T @ (noise @ left / sizes))[: len(self.unknowns)]
        direction = np.clip(direction / (np.abs(direction).mean() or 1.0), -1, 1)
        try:
            true = jacobians.along(self._model, stage.prediction, self._names, direction)[0]
        except NotConverged:
            return math.inf
        cheap = {name: own @ direction for name, own in stage.jacobian.values.items()}
        ways = [self._objective.changes(stage.x, stage.prediction, own) for own in (true, cheap)]
        return float(np.linalg.norm(ways[0] - ways[1]) / (np.linalg.norm(ways[0]) or 1.0))

    def _described(self, stage: Stage, status: Status) -> Solution:
        local, solved, self.logs = self._objective.linearised(*stage), stage.prediction.solution, stage.prediction.logs
        notes: dict[str, object] = {**self._notes, "jacobian": stage.jacobian.way}
        error = self._closure_error(stage, local) if self._by_closure and status == DONE else 0.0
        found = uncertainty.described(self._objective, self.unknowns, stage, local, 1 + error)
        if error:
            notes["jacobian_error"] = error if math.isfinite(error) else None
        if error > _DOUBTFUL_CLOSURE:
            found.warnings.append(f"the sigmas are rough: they rest on a Jacobian that is off by {error:.0%}")
        unasked = {"occupation", "occupation_error"} if "occupation" not in self._asked else set()
        variables = {name: own for name, own in solved.variables.items() if name not in unasked} | found.variables
        return Solution(variables, status, solved.warnings + found.warnings, solved.notes | {"fit": notes})


def _joined(names: tuple[str, ...], more: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names + more))


def _beyond_reach(local: Local) -> np.ndarray | float:
    """Near the end, the residuals that no step can remove. They would magnify the errors of solves and Jacobians."""
    is_near = np.linalg.norm(local.explained) < _NEAR * np.linalg.norm(local.residuals)
    return local.residuals - local.explained if is_near else 0.0


def _at(where: str, status: Status) -> Status:
    return status._replace(reason=f"fit: at {where}: {status.reason}")


def _short(reason: str, local: Local) -> Status:
    return not_converged(f"fit: {reason}; the next step is still {local.remaining:.2g} times a negligible one")
