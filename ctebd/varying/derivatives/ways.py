"""Which way finds the derivatives of which observables. What no other way finds is left to differences."""

import numpy as np

from ctebd.accuracy.methods import METHODS
from ctebd.accuracy.variational import competes
from ctebd.algorithms.status import DONE, not_converged
from ctebd.models.parameters import Key
from ctebd.questions.answer import asked_at
from ctebd.questions.problem import Solution
from ctebd.varying.derivatives.changes import Changes
from ctebd.varying.derivatives.differences import EXACT_ENOUGH, Differences
from ctebd.varying.derivatives.found import Arrays, Derivative, Direction, directions_of, largest_error, name_of, of_key
from ctebd.varying.derivatives.functions import WITH_FUNCTIONS
from ctebd.varying.derivatives.history import History
from ctebd.varying.derivatives.limits import by_sweeps, by_whole_vector, is_smooth
from ctebd.varying.derivatives.linear import POLYNOMIAL, Linear
from ctebd.varying.family import Family, Runs
from ctebd.varying.reach import takes_sweeps, takes_whole_vector

_HOPELESS = 1.5  # times the budget
_NOTHING = "", Derivative({}, {})
# One backward evolution costs as much as the differences in so many directions, by variational steps and by TEBD.
_BESIDE_SWEEPS, _BESIDE_TEBD = 3, 15


def differentiate(family: Family, keys: tuple[Key, ...], values: Arrays, runs: Runs) -> Solution:
    """The variables d_<observable>_d_<key>, for the observables whose `values` have been found."""
    problem, directions = family.problem, directions_of(keys, family.parameters)
    slopes = {name: np.full((*own.shape, len(directions)), np.nan) for name, own in values.items()}
    errors = {name: own.copy() for name, own in slopes.items()}
    solution, obstacles, finite = Solution({}), [], len(problem.finite_times)
    for rows in slice(0, finite), slice(finite, None):
        if not (times := problem.times[rows]):
            continue
        asked = asked_at(problem, steady=rows.stop is None)
        names = tuple(name for name in values if name in asked and np.isfinite(values[name][rows]).any())
        part = Ways(family.asking(times, names), directions, runs)
        for way, found in part.found({name: values[name][rows] for name in names}):
            for name, own in found.values.items():
                slopes[name][rows], errors[name][rows] = own, found.errors[name]
            solution.notes.setdefault("derivatives", []).append({"way": way, "steady": rows.stop is None})
            obstacles.append(found.obstacle)
        solution.warnings += part.warnings
    for name in values:
        for key in keys:
            for suffix, arrays in ("", slopes), ("_error", errors):
                solution.variables[name_of(name, key) + suffix] = of_key(
                    arrays[name], key, directions, family.parameters
                )
    reasons = "; ".join(dict.fromkeys(filter(None, obstacles)))
    solution.status = not_converged(f"derivatives: {reasons}") if reasons else DONE
    return solution


class Ways:
    """For a problem that has only finite times, or only the steady state. Directions are the last axis of a result."""

    def __init__(self, family: Family, directions: list[Direction], runs: Runs) -> None:
        self._family, self._problem, self._directions, self._runs = family, family.problem, directions, runs
        self._enough = self._problem.settings.tolerance or EXACT_ENOUGH
        self.warnings: list[str] = []

    def found(self, values: Arrays) -> list[tuple[str, Derivative]]:
        """Each way that was taken, with the observables that it gave."""
        taken, left = [], self._problem.observables
        way, solved = self.by_equations(values)
        if solved.values and not solved.obstacle:
            taken.append((way, solved))
            left = tuple(name for name in left if name not in solved.values)
        if left:
            differenced = self._by_differences(left, values)
            if differenced.obstacle and solved.obstacle:
                differenced = differenced._replace(obstacle=f"{solved.obstacle}; {differenced.obstacle}")
            taken.append(("differences", differenced))
            if differenced.obstacle and solved.obstacle and solved.values:  # it has every direction, at least
                taken.append((way, solved))
        return taken

    def by_equations(self, values: Arrays) -> tuple[str, Derivative]:
        """The forward or the backward way, for those observables that it can take."""
        chain, operator = self._problem.chain, self._problem.operator
        if chain.time_dependent or operator.period or operator.target or chain.capacities:
            return _NOTHING
        return self._of_limit(values) if self._problem.steady else self._of_history(values)

    def _of_history(self, values: Arrays) -> tuple[str, Derivative]:
        problem, settings = self._problem, self._problem.settings
        if settings.tolerance is None or problem.initial == "steady" or not problem.operator.conserves:
            return _NOTHING
        if len(self._directions) < _BESIDE_SWEEPS or not set(problem.observables) <= set(WITH_FUNCTIONS):
            return _NOTHING
        if takes_whole_vector(problem) or not takes_sweeps(problem):
            return _NOTHING
        changes = Changes(self._family.parameters, self._directions)
        history = History(problem, changes, problem.observables, self._runs)
        by_sweeps_too = METHODS[settings.method] is METHODS["variational"] or competes(problem)
        worth = _BESIDE_SWEEPS if by_sweeps_too else _BESIDE_TEBD
        if worth * history.evolutions > len(self._directions) or not changes.keep_the_ends:
            return _NOTHING
        return "backward", history.derivative(values)

    def _of_limit(self, values: Arrays) -> tuple[str, Derivative]:
        problem, operator = self._problem, self._problem.operator
        names = [name for name in problem.observables if name in (*POLYNOMIAL, "scgf")]
        if operator.tilt:  # a count's rate is then not a mean in the limit
            names = [name for name in names if name != "count_rate"]
        if problem.in_the_middle:
            names = [name for name in names if name == "scgf"]
        whole = takes_whole_vector(problem)
        if not names or not (whole or takes_sweeps(problem)):
            return _NOTHING
        changes = Changes(self._family.parameters, self._directions)
        if not changes.keep_the_ends:
            names = [name for name in names if name != "current"]
        if not (names and is_smooth(problem, changes, whole)):
            return _NOTHING
        linear = Linear(changes, tuple(names), operator.conserves)
        if not whole:
            return linear.way, by_sweeps(problem, linear, self._runs, {name: values[name][0] for name in names})
        found = by_whole_vector(problem, linear, self._runs)
        if largest_error(found.values, found.errors) > self._enough:
            found = found._replace(obstacle="round-off allows no better")
        return linear.way, found

    def _by_differences(self, names: tuple[str, ...], values: Arrays) -> Derivative:
        differences = Differences(self._family.asking(self._problem.times, names), self._runs)
        slopes = {name: np.full((*values[name].shape, len(self._directions)), np.nan) for name in names}
        errors, obstacles = {name: own.copy() for name, own in slopes.items()}, []
        runs, before = self._runs, self._runs.journal.spent
        for column, direction in enumerate(self._directions):
            needed = before + (runs.journal.spent - before) / max(column, 1) * len(self._directions)
            if needed > _HOPELESS * runs.budget:
                obstacles.append(
                    f"the budget of {runs.budget:g} s does not cover the differences, which need about {needed:.0f} s"
                )
                break
            found = differences.along(direction)
            for name, own in found.values.items():
                slopes[name][..., column], errors[name][..., column] = own, found.errors[name]
            obstacles.append(found.obstacle)
        self.warnings += differences.warnings
        return Derivative(slopes, errors, next(filter(None, obstacles), ""))
