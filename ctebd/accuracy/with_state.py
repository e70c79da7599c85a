"""Solve a point of one time, and keep its distribution."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ctebd.accuracy.methods import METHODS
from ctebd.accuracy.solve import solve
from ctebd.algorithms.journal import Checkpoints
from ctebd.algorithms.status import DONE
from ctebd.classes.destination import reachable
from ctebd.classes.diagram import Undecided
from ctebd.classes.subset import confined
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.questions.problem import Problem, Solution
from ctebd.questions.shelf import SHELVED, taken
from ctebd.states.grouping import of_the_sites
from ctebd.states.mps import MPS
from ctebd.states.observables import OF_A_TILT, Views, of_the_state
from ctebd.states.state import Listed, OnCells, State

_LARGEST_CONFINED_BOND = 256  # beyond it, the factorisations take longer than most runs


@dataclass
class WithState(Solution):
    state: MPS | None = None  # with a total of 1


def refusal(problem: Problem) -> str | None:
    """Why this problem has no one distribution to give, or None."""
    if len(problem.times) > 1:
        return f"times: a state belongs to one time, and there are {len(problem.times)}"
    if METHODS[problem.settings.method].sampled:
        return f"method: {problem.settings.method} has no vector; take another method, or give only a tolerance"
    if problem.steady and problem.operator.period:
        return "times: with a period, the state goes round a cycle; for a moment of it, give initial: steady and a time"
    if not _measured(problem):
        return "observables: name one that is a mean in the state, such as density"
    return None


def solve_with_state(problem: Problem, checkpoints: Checkpoints | None = None) -> WithState:
    shelf: list[State] = []
    solution = solve(replace(problem, shelf=shelf), checkpoints)
    terms, state = solution.variables.pop(SHELVED, None), None
    if terms is not None:
        found = taken(terms[0], shelf)
        if not isinstance(shelf[int(terms[0, 0, 0])], Listed):
            found = _within_reach(found, problem, solution)
        state = of_the_sites(found.mps, found.cells)
    return WithState(solution.variables, solution.status, solution.warnings, solution.notes, state)


def _measured(problem: Problem) -> list[str]:
    return [name for name in of_the_state(problem.observables) if name not in (*OF_A_TILT, *problem.of_the_count)]


def _within_reach(state: OnCells, problem: Problem, solution: Solution) -> OnCells:
    """Without what truncation has put on configurations that cannot occur, if that is cheap and keeps the tolerance."""
    inside = None
    with suppress(Undecided):
        inside = reachable(problem.classes.along(state.cells), state.cells)
    if not inside or state.mps.bond_dimension * max(map(len, inside)) > _LARGEST_CONFINED_BOND:
        return state
    kept = OnCells(confined(state.mps, inside, _LARGEST_CONFINED_BOND), state.cells)
    if np.isnan(kept.log_total()):
        return state
    if problem.settings.tolerance is not None and solution.status == DONE:
        names = [name for name in _measured(problem) if OBSERVABLES[name].mean]
        before, after = (
            Views(own.normalised(), problem.operator, problem.times[0], problem.patterns).measure(names)
            for own in (state, kept)
        )
        errors = (np.abs(after[name] - before[name]) + solution.variables[f"{name}_error"][0] for name in names)
        if any((error > problem.settings.tolerance).any() for error in errors):
            return state
    return kept
