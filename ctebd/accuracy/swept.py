"""The variational method's routes to a steady state, and where a tolerance takes them by itself.

Two runs that agree prove nothing, since both may be stuck behind the same slow mode. So the backward equation is solved
for two observables with random weights on all cells. Either its residual becomes small, and then L . H P is the error
of such an observable however slow the mode, or it does not, and then there is no estimate.
"""

import math
from collections.abc import Iterator

import numpy as np

from ctebd.accuracy import planning
from ctebd.accuracy.damping import asks_for_many_sites
from ctebd.accuracy.estimates import worst
from ctebd.accuracy.search import Estimate, Proposal, Route
from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.journal import Journal, run_note
from ctebd.algorithms.variational.balance import outright
from ctebd.algorithms.variational.solver import (
    OTHER_PHASE,
    SEVERAL_CLASSES,
    UNRESOLVED,
    UNSETTLED,
    Gains,
    SteadySolver,
)
from ctebd.algorithms.variational.steady import DAMPED, STRONGLY_DAMPED, WEIGHTED, Excess, Tensors
from ctebd.questions.problem import Problem
from ctebd.questions.rows import stack
from ctebd.states.observables import Views

Variables = dict[str, np.ndarray]

_METHOD = "variational"
_SAFETY = 2.0  # on the change from one chi to the next, and on L . H P
_LAST_SWEEP = 0.05  # of the tolerance: a sweep that changes less ends a run
_SETTLED = 1e-3  # a change from one chi to the next, below which a state is worth judging whatever the tolerance
# A norm whose last sweep at one of the first two chis changes more than this lets the others go first.
_PROMISING = 0.01
_GAIN = 0.7  # a larger chi must leave less than this part of the least error so far
_ROUND_OFF = 1e-15  # for each site
_NEXT_RUN = 4  # sweeps at the last chi, that the next run costs at least
# Where a tolerance takes the sweeps by itself. Beyond, one sweep or the motion of independent cells takes many seconds.
_MOST_STATES, _MOST_CELLS = 9, 1000
# The relaxation time of n independent cells, in units of the fastest rate, is slow beyond this many times n: a drift
# takes less. It is hidden from steps in time beyond as many times n^2: diffusion takes less.
_SLOW = 10


def among(direct: Route, stepped: Route, problem: Problem, journal: Journal) -> list[Route]:
    """TEBD's two routes, with these where they are the quicker or the safer."""
    solver = SteadySolver(problem.classes, problem.settings.merge, journal)
    if solver.cells.d > _MOST_STATES or len(solver.cells) > _MOST_CELLS:
        return [Outright(problem, journal), direct, stepped]
    if_slow, otherwise = (Swept(problem, journal, solver, slow) for slow in (True, False))
    return [Outright(problem, journal), if_slow, direct, otherwise, stepped]


class Outright(Route):
    """A steady state that the rates give by themselves. Its only error is round-off."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        super().__init__(problem, journal)
        self.method = _METHOD

    def proposals(self) -> Iterator[Proposal]:
        yield Proposal(0.0, self._solve)

    def _solve(self, room: float) -> None:
        self.ended = True
        if not (found := outright(self.problem.classes, self.problem.settings.merge, self.journal)):
            return
        self.journal.note("runs", run_note(found.diagnostics["bond_dimension"], True, found.status))
        variables = _measured(self.problem, found)
        errors = {name: np.array([found.remaining * self.scale(name, variables[name])]) for name in self.names}
        self.conclude(variables, errors)
        self.confirmed = self.last_word = True
        if not self.within_tolerance:
            self.obstacle = "round-off allows no better"


class Swept(Route):
    """Sweeps at growing chi, judged by the backward equation. Where they do not settle, it tries another norm."""

    def __init__(self, problem: Problem, journal: Journal, solver: SteadySolver, slow: bool | None = None) -> None:
        """If `slow` is given, it works only where independent cells relax that slowly, or that quickly."""
        super().__init__(problem, journal)
        self.method, self.solver, self._slow = _METHOD, solver, slow
        norms = [WEIGHTED] if asks_for_many_sites(self.names) else [DAMPED, STRONGLY_DAMPED, WEIGHTED]
        self._waiting = [(norm, solver.chis) for norm in norms]  # each with the chis that it has yet to try
        self._setup = planning.setup_of(problem, journal)
        self._excesses: list[Excess] | None = None
        self._settled: tuple[Variables, Variables] | None = None  # its best values, if they changed little; by how much
        self._begin()

    def _begin(self) -> None:
        self._norm, chis = self._waiting.pop(0)
        self._chis, self._gains, self._seconds = list(chis), Gains(_GAIN), 0.0
        self._state: Tensors | None = None
        self._variables: Variables | None = None  # of that state

    @property
    def _is_wanted(self) -> bool:
        solver = self.solver
        return solver.applies and self._slow == (solver.slowness > _SLOW * len(solver.cells))

    def proposals(self) -> Iterator[Proposal]:
        if self._slow is not None and not self._setup.done:  # TEBD's, which the choice between the two needs too
            yield self._setup.proposal()
        elif self._slow is None and not self.solver.applies:
            self.give_up(SEVERAL_CLASSES)
        elif self._slow is None or self._is_wanted:
            yield Proposal(_NEXT_RUN * self._seconds, self._go_on)

    def objection_to(self, estimate: Estimate) -> str:
        """Steps in time can stand still behind a slow mode, so there their answer needs the sweeps' consent."""
        if not (self._slow and self._is_wanted):
            return ""
        if not self._settled:
            hidden = self.solver.slowness > _SLOW * len(self.solver.cells) ** 2
            return "a very slow mode may be unseen" if hidden else ""
        variables, changes = self._settled
        for name in self.names:
            allowed = changes[name] + max(self.tolerance, estimate.error) * self.unit(name)
            if (worst(estimate.variables[name] - variables[name]) > allowed).any():
                return "steps in time and variational sweeps disagree, so a slow mode may be unseen"
        return ""

    def _go_on(self, room: float) -> None:
        before = self.journal.spent
        self._raise_chi(room)
        if self._slow:  # the direct solve still gets its share of what is left
            self.seconds_apart += self.journal.spent - before

    def _raise_chi(self, room: float) -> None:
        chi, earlier, deadline = self._chis.pop(0), self._variables, self.journal.spent + room
        found = self.solver.forward(self._state, chi, self._norm, self.relaxed(_LAST_SWEEP), room)
        self._state, self._variables, self._seconds = found.tensors, None, found.seconds
        if not found.tensors and self.journal.spent > deadline:
            self._seconds = self.journal.spent - deadline + room  # the budget ended them, and would end the next
            return
        if chi in self.solver.chis[:2] and not found.change < _PROMISING:
            self._waiting.append((self._norm, tuple(self._chis)))
            self._begin()
            return
        if not found.tensors:
            if self._gains.ended_by(math.inf) or not self._chis:
                self._try_another_norm(UNSETTLED)
            return
        self._variables = variables = _measured(self.problem, self.solver.result(found.tensors))
        if not self._excesses:
            self.conclude(variables, dict.fromkeys(self.names, np.array([np.inf])))
        if earlier:
            changes = {name: _SAFETY * worst(variables[name] - earlier[name]) for name in self.names}
            self._judge(found.tensors, variables, self._at_least(changes, variables, found.change), deadline)
        if not (self._chis or self.ended):
            self.give_up(f"chi = {chi} is not enough")

    def _judge(self, state: Tensors, variables: Variables, changes: Variables, deadline: float) -> None:
        change = max(float(changes[name][0]) / max(self.scale(name), self.unit(name)) for name in self.names)
        if change <= _SETTLED:
            self._settled = variables, changes
        if not self._excesses and change <= max(_SETTLED, self.relaxed(1.0)):
            room = deadline - self.journal.spent
            self._excesses = self.solver.backward(state, self.solver.chis, self._norm, room)
            if not self._excesses:
                self._try_another_norm(UNRESOLVED)
                return
        if self._excesses:
            error = _SAFETY * self.solver.error(state, self._excesses)
            self.conclude(variables, self._at_least(changes, variables, error))
            if self.solver.suspects_another_phase(state, self._excesses):
                self.refute(OTHER_PHASE)
                return
            self.confirmed = True
        if not self.within_tolerance and self._gains.ended_by(change):
            self._try_another_norm("a larger chi no longer helps")

    def _try_another_norm(self, obstacle: str) -> None:
        """Unless the sweeps did settle in this one, and it is the backward equation that stands in the way."""
        self.obstacle = obstacle
        if (self._settled and not self._excesses) or not self._waiting:
            self.ended = True
        else:
            self._begin()

    def _at_least(self, errors: Variables, variables: Variables, of_a_probability: float) -> Variables:
        least = of_a_probability + _ROUND_OFF * self.problem.chain.N
        return {name: np.maximum(error, least * self.scale(name, variables[name])) for name, error in errors.items()}


def _measured(problem: Problem, found: Result) -> Variables:
    assert found.state
    row = Views(found.state, problem.operator, math.inf, problem.patterns).measure(problem.observables)
    return stack([row | {name: np.array(value, dtype=float) for name, value in found.diagnostics.items()}])
