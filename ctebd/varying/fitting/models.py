"""What gives a fit its observables at trial values: the point's own solve, or sweeps that start from the last state."""

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np

from ctebd.accuracy.methods import METHODS
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import DONE, Status, failed, not_converged
from ctebd.algorithms.variational.solver import UNSETTLED, SteadySolver
from ctebd.algorithms.variational.steady import DAMPED, Tensors
from ctebd.models.errors import ModelError
from ctebd.questions.problem import Problem, Solution
from ctebd.sampling.widths import SIGMAS
from ctebd.states.observables import Views
from ctebd.varying.derivatives.found import Arrays
from ctebd.varying.family import Family, Runs
from ctebd.varying.fitting.unknowns import Unknowns

_ROUND_OFF = 1e-12  # of the whole vector's values, as a part of the largest
_ROUGHNESS = 1e-7  # the same, of those at a given chi, where truncation makes them less than smooth in the rates
_LAST_SWEEP = 0.02  # of the tolerance: a sweep that changes less ends a warm run


class Prediction(NamedTuple):
    logs: np.ndarray
    solution: Solution
    errors: Arrays  # of the observables, as far as they vary erratically with the rates

    @property
    def done(self) -> bool:
        return self.solution.status == DONE


class Model(ABC):
    def __init__(self, family: Family, unknowns: Unknowns, runs: Runs) -> None:
        self.family, self.unknowns, self.runs = family, unknowns, runs

    def at(self, logs: np.ndarray) -> Prediction:
        try:
            solution, errors = self._solved(self.family.at(self.unknowns.parameters(logs)).problem)
        except ModelError as error:  # such as a rate of 1 - c that has turned negative
            return Prediction(logs, Solution({}, failed(str(error))), {})
        return Prediction(logs, solution, errors)

    @abstractmethod
    def _solved(self, problem: Problem) -> tuple[Solution, Arrays]: ...

    def accept(self) -> None:  # noqa: B027  most keep nothing
        """The fit goes on from the last prediction."""


class Solved(Model):
    """A whole solve each time, with its tolerance widened by a factor."""

    def __init__(self, family: Family, unknowns: Unknowns, runs: Runs, widening: float = 1.0) -> None:
        super().__init__(family, unknowns, runs)
        self._widening = widening

    def _solved(self, problem: Problem) -> tuple[Solution, Arrays]:
        tolerance, method = problem.settings.tolerance, METHODS[problem.settings.method]
        solution = self.runs.solve(problem.using(tolerance=self._widening * tolerance) if tolerance else problem)
        errors = {}
        for name in (name for name in problem.observables if name in solution.variables):
            values = solution.variables[name]
            error = solution.variables.get(f"{name}_error", 0 * values) * (
                SIGMAS if method.sampled and not tolerance else 1
            )
            errors[name] = error + _largest(values) * (_ROUND_OFF if tolerance or method.exact else _ROUGHNESS)
        return solution, errors


class _States(Resumable):
    kept = ("accepted", "latest")

    def __init__(self) -> None:
        self.accepted: Tensors | None = None
        self.latest: Tensors | None = None


class Warm(Model):
    """Sweeps at one small chi, from the state of the last step. What they lack is made up by a fixed correction."""

    def __init__(self, family: Family, unknowns: Unknowns, runs: Runs) -> None:
        super().__init__(family, unknowns, runs)
        # These change only within entries, which a resumed fit does not run again.
        self._states = runs.journal.keep(_States())
        self._corrections: Arrays = {}

    def accept(self) -> None:
        self.runs.journal.entry(lambda: setattr(self._states, "accepted", self._states.latest))

    def corrected(self, checked: Prediction) -> Prediction:
        """From now on it agrees with this prediction, which is returned as its own."""
        self._corrections = {}
        own = self.at(checked.logs)
        if not own.done:
            return own
        self.accept()
        variables = checked.solution.variables
        self._corrections = {name: variables[name] - values for name, values in own.solution.variables.items()}
        return own._replace(solution=checked.solution)

    def _solved(self, problem: Problem) -> tuple[Solution, Arrays]:
        status, values, change = self.runs.journal.entry(partial(self._swept, problem))
        self.runs.journal.pause()
        values = {name: own + self._corrections.get(name, 0.0) for name, own in values.items()}
        errors = {name: change + _ROUGHNESS * _largest(own) + 0 * own for name, own in values.items()}
        return Solution(values, status), errors

    def _swept(self, problem: Problem) -> tuple[Status, Arrays, float]:
        settings, start = problem.settings, self._states.accepted
        solver = SteadySolver(problem.classes, settings.merge, self.runs.journal)
        enough = _LAST_SWEEP * settings.tolerance if settings.tolerance else _ROUGHNESS
        found = solver.forward(start, settings.chi or solver.chis[0], DAMPED, enough, self.runs.seconds_left)
        if not found.tensors:
            return not_converged(UNSETTLED), {}, 0.0
        self._states.latest, state = found.tensors, solver.result(found.tensors).state
        assert state
        values = Views(state, problem.operator, np.inf, problem.patterns).measure(problem.observables)
        return DONE, {name: own[None] for name, own in values.items()}, found.change


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
