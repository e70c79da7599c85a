"""The variational method's eigenproblems at one chi: where they apply, and which solver gives each result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from ctebd.algorithms.algorithm import Result, Start, unfinished
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.status import NotConverged, failed
from ctebd.algorithms.tebd.starts import given_start
from ctebd.algorithms.variational.eigenproblems.gap import Gap
from ctebd.algorithms.variational.eigenproblems.leading import Leading
from ctebd.algorithms.variational.eigenproblems.lifetime import Lifetime
from ctebd.algorithms.variational.eigenproblems.runs import Effort, Eigensolver, Setting, Way
from ctebd.classes.classes import Classes
from ctebd.classes.diagram import Undecided
from ctebd.classes.fate import Fate
from ctebd.operators.operator import Operator
from ctebd.states.state import OnCells

Solver = TypeVar("Solver", bound=Eigensolver)

_CANNOT = "the variational sweeps cannot"
_WORTH_A_WARNING = 1e-3  # an error in a probability, in units of the fastest rate, or as a part of a time


def refusal(classes: Classes, of_lifetime: bool = False) -> str:
    """Why the sweeps could end where the start does not, or nothing. They do not keep to what it reaches.

    Where all configurations lead to one another, the leading vector is the only one with no negative entries.
    """
    if classes.operator.chain.capacities:
        return f"{_CANNOT} take a tilt, until or gap at steady in a model with a capacity"
    try:
        if not isinstance(classes, Fate):
            if classes.irreducible or (not classes.reachable and not classes.transient and classes.anchor is not None):
                return ""
            return f"{_CANNOT} take a tilt or find a gap with a conserved number, or with states that are left for good"
        if of_lifetime:
            return "" if classes.inevitable else f"{_CANNOT} follow until where some configurations never lead to it"
        if classes.survivors_mix:
            return ""
        return f"{_CANNOT} find a quasi-stationary state unless all configurations outside until lead to one another"
    except Undecided as error:
        return f"{_CANNOT} be trusted, since {error}"


class Spectra:
    """The solvers of an `Effort` go on from where an earlier run of the point has left them."""

    def __init__(self, settings: Settings, journal: Journal, effort: Effort) -> None:
        assert settings.chi
        self._chi, self._merge, self._journal, self._effort = settings.chi, settings.merge, journal, effort

    def limit(self, operator: Operator, start: Start) -> Result:
        """Of an operator that does not conserve the total. For a transpose, it is the left vector."""
        return self._leading(operator, start, True, lambda solver: solver.vector(operator.transposed))

    def growth(self, operator: Operator, start: Start) -> Result:
        return self._leading(operator, start, False, Leading.growth)

    def gap(self, operator: Operator, start: Start) -> Result:
        return self._solved("gap", operator, refusal(start.classes), Gap, Gap.result)

    def lifetime(self, operator: Operator, start: Start) -> Result:
        if obstacle := refusal(start.classes, of_lifetime=True):
            return Result(status=failed(obstacle))
        cells = operator.row(self._merge)
        state = OnCells(given_start(start, operator.chain, cells), cells)
        for solver in self._effort.solvers.values():
            if isinstance(solver, Lifetime):
                solver.start = state  # a steady one improves with chi
        return self._solved("lifetime", operator, "", partial(Lifetime, start=state), Lifetime.result)

    def _leading(
        self, operator: Operator, start: Start, wants_state: bool, result: Callable[[Leading], Result]
    ) -> Result:
        """The eigenvalue comes from the solver of the state, if there is one."""
        has_state = any(key[:2] == ("state", _identity(operator)) for key in self._effort.solvers)
        kind = "state" if wants_state or has_state else "growth"
        return self._solved(
            kind, operator, refusal(start.classes), partial(Leading, wants_state=kind == "state"), result
        )

    def _solved(
        self,
        kind: str,
        operator: Operator,
        obstacle: str,
        make: Callable[[Setting, Way, Effort], Solver],
        result: Callable[[Solver], Result],
    ) -> Result:
        """In the way of the effort. Without one, in the first way that leaves a small error, or else in the best."""
        if obstacle:
            return Result(status=failed(obstacle))
        effort, setting, results = self._effort, setting_of(operator, self._merge, self._journal, self._effort), []
        for way in [effort.way] if effort.way else setting.ways:
            key = kind, _identity(operator), way
            try:
                solver = effort.solvers[key] = effort.solvers.get(key) or make(setting, way, effort)
                solver.reach(self._chi)
                results.append(result(solver))  # type: ignore[arg-type]
            except NotConverged as error:
                results.append(unfinished(error))
            if results[-1].done and results[-1].remaining <= _WORTH_A_WARNING:
                return results[-1]
        best = min(results, key=lambda own: (not own.done, own.remaining))
        if best.done and not best.doubts:
            best.warnings.append(f"the residuals of the sweeps show an error of about {best.remaining:.0e}; raise chi")
        return best


def setting_of(operator: Operator, merge: int, journal: Journal, effort: Effort) -> Setting:
    """An operator shares it with its transpose."""
    with suppress(KeyError):
        return effort.settings[_identity(operator)]
    setting = Setting(replace(operator, transposed=False), merge, journal)
    return effort.settings.setdefault(_identity(operator), setting)


def _identity(operator: Operator) -> tuple:
    return operator.chain, operator.tilt, operator.target
