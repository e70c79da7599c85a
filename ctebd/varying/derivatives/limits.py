"""The linear ways at `steady`, with their errors: once on the whole vector, or by sweeps at growing chi."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.algorithms.algorithm import Algorithm
from ctebd.algorithms.exact.algorithm import Exact
from ctebd.algorithms.status import not_converged
from ctebd.algorithms.variational.algorithm import Variational
from ctebd.algorithms.variational.memory import Memory
from ctebd.algorithms.variational.stationary.solver import PROMISING, SteadySolver
from ctebd.algorithms.variational.sweeps.ladder import UNSETTLED, Gains
from ctebd.algorithms.variational.sweeps.norms import DAMPED, Norm
from ctebd.classes.diagram import Undecided
from ctebd.questions.answer import ProblemStart
from ctebd.questions.problem import Problem
from ctebd.questions.question import Moment, Unanswered
from ctebd.states.observables import Views
from ctebd.varying.derivatives.changes import Changes
from ctebd.varying.derivatives.found import AGREEMENT, GAIN, Arrays, Derivative, largest_error, pooled, unbounded
from ctebd.varying.derivatives.linear import Linear
from ctebd.varying.family import Runs

_SAFETY = 2.0  # on the change from one chi to the next
_LAST_SWEEP = 0.003  # of the tolerance: a sweep of the steady state that changes less ends its run
_SETTLED = 1e-10  # the same, with a given chi


def is_smooth(problem: Problem, changes: Changes, whole: bool) -> bool:
    """Whether the reactions show that the limit is one simple eigenvector, and stays one as the rates change."""
    classes = problem.classes
    try:
        if classes.irreducible:
            return True
        if problem.operator.conserves and not whole and classes.filling is not None:
            return True
        if not changes.keep_the_moves or classes.anchor is None:
            return False
        return problem.operator.conserves or classes.transient is None
    except Undecided:
        return False


def by_whole_vector(problem: Problem, linear: Linear, runs: Runs) -> Derivative:
    def run() -> Derivative:
        try:
            return _at(problem, Exact(runs.journal, runs.seconds_left), linear, runs)[0]
        except Unanswered as error:
            return Derivative({}, {}, error.status.reason)

    return runs.journal.entry(run)


def by_sweeps(problem: Problem, linear: Linear, runs: Runs, checked: Arrays) -> Derivative:
    """The solve that gave the `checked` values has looked for slow modes and other phases, so these must agree."""
    tolerance, best, least = problem.settings.tolerance, Derivative({}, {}, UNSETTLED), math.inf
    solver = SteadySolver(problem.classes, problem.settings.merge, runs.journal)
    for norm in solver.norms if problem.operator.conserves else [DAMPED]:
        earlier, gains = None, Gains(GAIN)
        for algorithm in _at_growing_chi(problem, solver, norm, runs):
            try:
                found, moment = _at(problem, algorithm, linear, runs)
            except Unanswered as failure:
                best = best._replace(obstacle=failure.status.reason)
                if runs.seconds_left <= 0 or tolerance is None or gains.ended_by(math.inf):
                    return best
                continue
            if tolerance is None:
                return found._replace(errors={name: np.nan * own for name, own in found.values.items()})
            if earlier:
                judged = _judged(found, earlier)
                error = largest_error(judged.values, judged.errors)
                if error <= tolerance and _agrees(moment, checked, AGREEMENT * tolerance):
                    return judged
                if error < least:
                    best, least = unbounded(found, "a larger chi no longer helps"), error
                if gains.ended_by(error):
                    break
            earlier = found
    return best


def _at(problem: Problem, algorithm: Algorithm, linear: Linear, runs: Runs) -> tuple[Derivative, Moment]:
    def within_budget() -> None:
        if runs.seconds_left <= 0:
            raise Unanswered(not_converged(f"the budget of {runs.budget:g} s does not cover the {linear.way} solves"))

    moment = Moment(problem, algorithm, ProblemStart(problem, algorithm), math.inf)
    within_budget()
    return linear.derivative(moment, within_budget), moment


def _at_growing_chi(problem: Problem, solver: SteadySolver, norm: Norm, runs: Runs) -> Iterator[Variational]:
    """Each starts from the vectors of the last. With a given chi there is only that one."""
    settings, memory, state = problem.settings, Memory(norm), None
    chis = solver.chis[1:] if norm.is_even else solver.chis  # a mixture needs room for both its parts
    if settings.chi:
        chis = (*(chi for chi in chis if chi < settings.chi), settings.chi)
    enough = _SETTLED if settings.tolerance is None else _LAST_SWEEP * settings.tolerance
    for chi in chis:
        if problem.operator.conserves:
            found = solver.forward(state, chi, norm, enough, runs.seconds_left)
            if not (state := found.tensors) or (found.change > PROMISING and not norm.is_even and not settings.chi):
                return
            memory.steady = replace(solver.result(state), remaining=found.change)
        if settings.chi in (None, chi):
            yield Variational(replace(settings, chi=chi), runs.journal, memory)


def _judged(found: Derivative, earlier: Derivative) -> Derivative:
    changes = {name: _SAFETY * np.abs(own - earlier.values[name]) for name, own in found.values.items()}
    errors = {name: pooled(changes[name], own) + found.errors[name] for name, own in found.values.items()}
    return Derivative(found.values, errors)


def _agrees(moment: Moment, checked: Arrays, allowed: float) -> bool:
    views = Views(moment.distribution.normalised(), moment.operator, math.inf, moment.problem.patterns)
    return not any((np.abs(own - checked[name]) > allowed).any() for name, own in views.measure(checked).items())
