"""The derivatives of a limit from linear equations, by one algorithm with fixed settings.

forward     H dP = -dH P, for each direction. It gives every observable.
backward    H^T L = <O> - O, for each function O. Then d<O> = L . dH P + <dO> in every direction.
scgf        L . dH P, with the left and the right eigenvector.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ctebd.questions.question import Moment
from ctebd.states.observables import Views
from ctebd.states.products import on_table
from ctebd.states.signed import summed
from ctebd.states.state import Listed, OnCells, State
from ctebd.varying.derivatives.changes import Changes
from ctebd.varying.derivatives.found import Arrays, Derivative
from ctebd.varying.derivatives.functions import WITH_FUNCTIONS, Functions, at_fixed_state, functions_of

# None is more than quadratic in the state, so a central difference along dP is exact at any step.
POLYNOMIAL = (
    *WITH_FUNCTIONS,
    *("occupation", "coverage", "triple", "correlation", "pattern", "particle_number", "probabilities"),
)
_ROUND_OFF = 1e-13


class Linear:
    """For some observables of one problem's limit, the way that takes the fewer solves."""

    def __init__(self, changes: Changes, names: tuple[str, ...], conserves: bool) -> None:
        self._changes, self.names = changes, names
        self._of_state = [name for name in names if name != "scgf"]
        self._conserves = conserves

    @cached_property
    def _functions(self) -> dict[str, Functions]:
        """Those of the backward way, if that is taken."""
        if not self._conserves or not set(self._of_state) <= set(WITH_FUNCTIONS):
            return {}
        found = {name: functions_of(name, self._changes.chain, self._changes, steady=True) for name in self._of_state}
        return found if sum(len(own.functions) for own in found.values()) < self._changes.count else {}

    @property
    def way(self) -> str:
        return "forward" if self._of_state and not self._functions else "backward"

    def derivative(self, moment: Moment, before_each: Callable[[], None]) -> Derivative:
        """With directions as the last axis. The errors are those that the algorithm reports. Raises Unanswered."""
        views = Views(moment.distribution.normalised(), moment.operator, moment.time, moment.problem.patterns)
        values, errors = dict[str, np.ndarray](), dict[str, np.ndarray]()
        if self._of_state:
            values, errors = (self._backward if self._functions else self._forward)(moment, views, before_each)
        if "scgf" in self.names:
            values["scgf"] = self._changes.between(moment.operator, moment.dual, views.state)
            heaviest = max((moment.operator.log_weight(own.event) for own in self._changes.parts), default=0.0)
            rates = self._changes.traffic(lambda event: moment.operator.chain.rates(event, 0.0))
            errors["scgf"] = _ROUND_OFF * (1 + np.exp(heaviest)) * rates
        # The limit's own error is magnified as a change of the rates is.
        of_limits = _ROUND_OFF + sum(result.remaining for result in moment.results[: 1 if self._conserves else 2])
        errors = {name: errors[name] + of_limits * np.fmax(1, np.abs(own)) for name, own in values.items()}
        return Derivative({name: values[name][None] for name in values}, {name: errors[name][None] for name in values})

    def _forward(self, moment: Moment, views: Views, before_each: Callable[[], None]) -> tuple[Arrays, Arrays]:
        columns, remaining = [], []
        for direction in range(self._changes.count):
            before_each()
            if change := self._changes.summands(moment.operator, direction):
                result = moment.response(change)
                assert result.state
                columns.append(_along(views, result.state, self._of_state))
                remaining.append(result.remaining + _ROUND_OFF * np.abs(result.state.site_sums()).max())
            else:
                columns.append({name: 0 * own for name, own in views.measure(self._of_state).items()})
                remaining.append(0.0)
        values, errors = {}, {}
        for name in self._of_state:
            values[name] = np.stack([column[name] for column in columns], axis=-1)
            direct = at_fixed_state(name, self._changes, views.flux)
            size = 1.0 if direct is None else moment.operator.chain.rate_range[1]
            values[name] += 0.0 if direct is None else direct
            errors[name] = size * np.array(remaining) + 0 * values[name]
        return values, errors

    def _backward(self, moment: Moment, views: Views, before_each: Callable[[], None]) -> tuple[Arrays, Arrays]:
        changes, values, errors = self._changes, {}, {}
        traffic, undefined = changes.traffic(views.flux), views.measure(self._of_state)
        for name, (functions, of_entry, entries) in self._functions.items():
            rows, remaining = np.zeros((len(functions), changes.count)), np.zeros(len(functions))
            for number, function in enumerate(functions):
                before_each()
                if function:
                    result = moment.excess(function)
                    assert result.state
                    rows[number], remaining[number] = (
                        changes.between(moment.operator, result.state, views.state),
                        result.remaining,
                    )
            if (direct := at_fixed_state(name, changes, views.flux)) is not None:
                rows += direct.reshape(-1, changes.count)[entries]
            values[name] = rows[of_entry] + 0 * undefined[name][..., None]
            errors[name] = np.outer(2 * remaining, traffic)[of_entry] + 0 * values[name]
        return values, errors


def _along(views: Views, response: State, names: list[str]) -> Arrays:
    """How the observables change as the state moves along the response, with its total held at 1."""
    sums = response.site_sums()
    step, total = 1 / max(1.0, float(np.abs(sums).max())), float(sums[0].sum())
    sides = []
    for own in step, -step:
        state = _sum(views.state, 1 - own * total, response, own)
        sides.append(Views(state, views.operator, views.time, views.patterns).measure(names))
    return {name: (sides[0][name] - sides[1][name]) / (2 * step) for name in names}


def _sum(one: State, weight: float, other: State, other_weight: float) -> State:
    if isinstance(other, Listed):
        own = on_table(one, other.table, other.d)
        values = weight * np.exp(own.log_scale) * own.values + other_weight * np.exp(other.log_scale) * other.values
        return Listed(other.table, values, other.d)
    assert isinstance(one, OnCells) and isinstance(other, OnCells)
    if not all(tensor.any() for tensor in other.mps.tensors):
        return one
    return OnCells(summed([one.mps, other.mps], [weight, other_weight]), one.cells)
