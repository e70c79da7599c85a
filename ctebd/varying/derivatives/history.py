"""The backward way at finite times, by variational evolutions at growing chi.

With L(s) = exp(H^T s) O for a function O, and in every direction at once,

    d<O>(t) = <dO> + the integral from 0 to t of L(t - s) . dH P(s) ds
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from ctebd.accuracy.damping import swept_dampings
from ctebd.algorithms.algorithm import Start
from ctebd.algorithms.status import NotConverged
from ctebd.algorithms.variational.algorithm import Variational
from ctebd.algorithms.variational.in_time.evolution import fastest
from ctebd.algorithms.variational.in_time.steps import padded
from ctebd.algorithms.variational.sweeps.ladder import CHIS, Gains
from ctebd.operators.mpo import summed
from ctebd.operators.operator import Operator
from ctebd.operators.summands import products_of
from ctebd.questions.answer import ProblemStart
from ctebd.questions.problem import Problem
from ctebd.states.observables import Views
from ctebd.states.state import OnCells, State
from ctebd.varying.derivatives.changes import Changes
from ctebd.varying.derivatives.found import AGREEMENT, GAIN, Arrays, Derivative, largest_error, pooled, unbounded, unit
from ctebd.varying.derivatives.functions import Function, at_fixed_state, functions_of
from ctebd.varying.family import Runs

_FIRST_PANEL = 3.0  # in events at the busiest site
_INTERVALS, _MORE_INTERVALS, _TIGHT = 8, 16, 1e-5  # of a panel: the second below that tolerance
_SAFETY = 2.0  # on the change from the last chi
_UNSEEN = 0.3  # of the tolerance. The steps of all runs aim at that, so they can share an error.


class History:
    """For finite times, constant rates that conserve the total, and a start that does not depend on them."""

    def __init__(self, problem: Problem, changes: Changes, names: tuple[str, ...], runs: Runs) -> None:
        assert problem.settings.tolerance is not None
        self._problem, self._changes, self._runs, self._tolerance = problem, changes, runs, problem.settings.tolerance
        self._functions = {name: functions_of(name, problem.chain, changes, steady=False) for name in names}

    @property
    def evolutions(self) -> int:
        """Backward ones, at each chi."""
        return len(self._problem.times) * sum(len(own.functions) for own in self._functions.values())

    def derivative(self, checked: Arrays) -> Derivative:
        """The error of the last run is judged by the two before it. Its values must agree with the `checked` ones."""
        runs, gains = list[Derivative](), Gains(GAIN)
        for chi in CHIS:
            found, values = self._runs.journal.entry(partial(self._at, chi))
            if found.obstacle:
                return unbounded(runs[-1] if runs else found, found.obstacle)
            runs.append(found)
            if len(runs) < 3:
                continue
            errors = {}
            for name, own in found.values.items():
                change = np.maximum(_SAFETY * np.abs(own - runs[-2].values[name]), np.abs(own - runs[-3].values[name]))
                errors[name] = pooled(change, own) + found.errors[name] + _UNSEEN * self._tolerance * unit(own)
            error = largest_error(found.values, errors)
            agrees = not any(
                (np.abs(own - checked[name]) > AGREEMENT * self._tolerance).any() for name, own in values.items()
            )
            if error <= self._tolerance and agrees:
                return Derivative(found.values, errors)
            if gains.ended_by(error):
                break
        return unbounded(runs[-1], "a larger chi no longer helps")

    def _at(self, chi: int) -> tuple[Derivative, Arrays]:
        """With the errors of the quadrature, and the observables themselves."""
        problem, journal = self._problem, self._runs.journal
        journal.pause()
        algorithm = Variational(replace(problem.settings, chi=chi, damping=swept_dampings(problem)[0]), journal)
        try:
            rows = [self._at_time(algorithm, time) for time in problem.times]
        except NotConverged as error:
            return Derivative({}, {}, str(error)), {}
        slopes, errors, values = (
            {name: np.array([row[k][name] for row in rows]) for name in self._functions} for k in range(3)
        )
        return Derivative(slopes, errors), values

    def _at_time(self, algorithm: Variational, time: float) -> tuple[Arrays, Arrays, Arrays]:
        problem, changes, operator = self._problem, self._changes, self._problem.operator
        intervals = _INTERVALS if self._tolerance >= _TIGHT else _MORE_INTERVALS
        nodes, weights = _quadrature(time, _FIRST_PANEL / fastest(operator, 0.0), intervals)
        states = list(self._evolved(algorithm, operator, ProblemStart(problem, algorithm), nodes))
        views = Views(states[-1].normalised(), operator, time)
        values, slopes, errors = views.measure(self._functions), {}, {}
        for name, (functions, of_entry, _) in self._functions.items():
            integrals = np.zeros((len(functions), 2, changes.count))
            for integral, function in zip(integrals, functions, strict=True):
                if function:  # the nodes are symmetric, so those of t - s are the same
                    backward = self._evolved(algorithm, operator.adjoint(), self._as_start(function), nodes)
                    integral += weights @ [
                        changes.between(operator, *pair) for pair in zip(backward, states[::-1], strict=True)
                    ]
            direct = at_fixed_state(name, changes, views.flux)
            slopes[name] = integrals[of_entry, 0] + (0.0 if direct is None else direct) + 0 * values[name][..., None]
            errors[name] = np.abs(integrals[of_entry, 0] - integrals[of_entry, 1]) + 0 * slopes[name]
        return slopes, errors, values

    def _evolved(self, algorithm: Variational, operator: Operator, start: Start, times: np.ndarray) -> Iterator[State]:
        """The states are too large for the journal, so a run that is interrupted begins again."""
        evolution = algorithm.evolution(operator, start, 0.0, times.tolist())
        try:
            for time in times.tolist():
                state = evolution.advance(time, self._runs.journal.pause).state
                assert state
                yield state
        finally:
            self._runs.journal.charge(evolution.seconds())

    def _as_start(self, function: Function) -> Start:
        cells = self._problem.operator.row(self._problem.settings.merge)
        tensors = [np.einsum("lssr->lsr", own) for own in summed(products_of(function, cells), cells.sizes.tolist())]
        return Start(self._problem.classes, lambda: OnCells(padded(tensors, 0.0), cells))


def _quadrature(time: float, first: float, intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes from 0 to the time, and the weights of two rules, shaped (rule, node). The second uses every other node.

    They are Clenshaw and Curtis's, on panels that double from both ends, where P or L change fastest.
    """
    doublings = max(0, math.ceil(math.log2(max(time, first) / first)) - 1)
    half = np.append(0, time / 2 * 0.5 ** np.arange(doublings, -1, -1))
    edges = np.concatenate([half, time - half[-2::-1]]) if time > first else np.array([0, time])
    inner, rules = -np.cos(np.linspace(0, np.pi, intervals + 1)), np.zeros((2, intervals + 1))
    for rule, stride in zip(rules, (1, 2), strict=True):
        count = intervals // stride
        moments = [2 / (1 - degree**2) if degree % 2 == 0 else 0.0 for degree in range(count + 1)]
        rule[::stride] = np.linalg.solve(chebyshev.chebvander(inner[::stride], count).T, moments)
    nodes, weights = np.zeros((len(edges) - 1) * intervals + 1), np.zeros((2, (len(edges) - 1) * intervals + 1))
    for panel, width in enumerate(np.diff(edges)):
        own = slice(panel * intervals, (panel + 1) * intervals + 1)
        nodes[own] = edges[panel] + width * (inner + 1) / 2
        weights[:, own] += width / 2 * rules
    return nodes, weights
