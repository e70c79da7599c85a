"""The variational method's routes to a steady state, and where a tolerance takes them by itself.

Two runs that agree prove nothing, since both may be stuck behind the same slow mode. So the backward equation is solved
for two observables with random weights on all cells. Either its residual becomes small, and then L . H P is the error
of such an observable however slow the mode, or it does not, and then there is no estimate.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ctebd.accuracy import planning
from ctebd.accuracy.damping import asks_for_many_sites
from ctebd.accuracy.estimates import worst
from ctebd.accuracy.sampled import naming_sampling
from ctebd.accuracy.search import Estimate, Proposal, Route
from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.journal import Journal, run_note
from ctebd.algorithms.variational.algorithm import Variational
from ctebd.algorithms.variational.balance import outright
from ctebd.algorithms.variational.memory import Memory
from ctebd.algorithms.variational.stationary.backward import Excess
from ctebd.algorithms.variational.stationary.solver import (
    OTHER_PHASE,
    PROMISING,
    SEVERAL_CLASSES,
    UNRESOLVED,
    SteadySolver,
)
from ctebd.algorithms.variational.sweeps.ladder import CHIS, UNSETTLED, Gains
from ctebd.algorithms.variational.sweeps.norms import LIFTED, WEIGHTED, Norm
from ctebd.algorithms.variational.sweeps.vectors import Tensors
from ctebd.questions.answer import Answer, answer
from ctebd.questions.problem import Problem

Variables = dict[str, np.ndarray]

_METHOD = "variational"
_NO_GAIN = "a larger chi no longer helps"
_SAFETY = 2.0  # on the change from one chi to the next, and on L . H P
_LAST_SWEEP = 0.15  # of the tolerance: a sweep that changes less ends a run
_SETTLED = 1e-3  # a change from one chi to the next, below which a state is worth judging whatever the tolerance
_LAST_CHANCE = 24  # the chi at which a norm is given up, if its sweeps are still not promising
_SLOW_GAIN, _HOPELESS = 0.25, 30  # of the least error so far; times what is left of the budget
_GAIN = 0.7  # a larger chi must leave less than this part of the least error so far
_ROUND_OFF = 1e-15  # for each site
_NEXT_RUN = 4  # sweeps at the last chi, that the next run costs at least
# Where a tolerance takes the sweeps by itself. Beyond, one sweep or the motion of independent cells takes many seconds.
_MOST_STATES, _MOST_CELLS = 9, 1000


def among(direct: Route, stepped: Route, problem: Problem, journal: Journal) -> list[Route]:
    """TEBD's two routes, with these where they are the quicker or the safer."""
    solver = SteadySolver(problem.classes, problem.settings.merge, journal)
    if problem.operator.cells(problem.settings.merge).d > _MOST_STATES or len(solver.cells) > _MOST_CELLS:
        return [Outright(problem, journal), direct, stepped]
    before, after = (Swept(problem, journal, solver, first) for first in (True, False))
    return [Outright(problem, journal), before, direct, after, stepped]


class _Sweeping(Route):
    """It finds the steady state itself. What else is asked, such as a response, is solved at the chi that it gives."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        super().__init__(problem, journal)
        self.method, self.memory = _METHOD, Memory()

    def _answer(self, steady: Result, chi: int) -> Answer:
        self.memory.steady = steady
        return answer(self.problem, Variational(replace(self.problem.settings, chi=chi), self.journal, self.memory))

    def _errors(self, found: Answer, earlier: Answer | None, of_a_probability: float) -> Variables:
        """The change from the last chi, and at least what follows from this error in a probability."""
        errors, least = {}, of_a_probability + found.remaining + _ROUND_OFF * self.problem.chain.N
        for name in self.names:
            change = _SAFETY * worst(found[name] - earlier[name]) if earlier else np.zeros(1)
            errors[name] = np.maximum(change, least * self.scale(name, found[name]))
        return errors


class Outright(_Sweeping):
    """A steady state that the rates give by themselves. Its only error is round-off."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        super().__init__(problem, journal)
        self._chis, self._gains = list(CHIS), Gains(_GAIN)
        self._last: Answer | None = None

    def proposals(self) -> Iterator[Proposal]:
        yield Proposal(self._last.seconds if self._last else 0.0, self._solve)

    def _solve(self, room: float) -> None:
        steady = self.memory.steady or outright(self.problem.classes, self.problem.settings.merge, self.journal)
        if not steady:
            self.ended = True
            return
        chi, earlier = self._chis.pop(0), self._last
        found, has_swept = self._answer(steady, chi), bool(self.memory.vectors)
        self._last = found if found.done else None
        chi = chi if has_swept else steady.diagnostics["bond_dimension"]
        self.journal.note("runs", run_note(chi, True, found.status))
        if not found.done:
            self.obstacle = found.status.reason
            self.ended = self._gains.ended_by(math.inf)
        elif not has_swept:
            self.conclude(found.variables, self._errors(found, None, 0.0))
            self.confirmed = self.last_word = True
            if not self.within_tolerance:
                self.give_up("round-off allows no better")
        elif earlier:
            self.conclude(found.variables, self._errors(found, earlier, 0.0))
            self.confirmed = True
            if self.estimate and not self.within_tolerance and self._gains.ended_by(self.estimate.error):
                self.give_up(_NO_GAIN)
        self.ended = self.ended or not self._chis


class Swept(_Sweeping):
    """Sweeps at growing chi, judged by the backward equation. Where they do not settle, it tries another norm."""

    def __init__(self, problem: Problem, journal: Journal, solver: SteadySolver, first: bool | None = None) -> None:
        """Among TEBD's routes, `first` says whether it stands before the direct solve or after it."""
        super().__init__(problem, journal)
        self.solver, self._first = solver, first
        self._waiting: list[tuple[Norm, tuple[int, ...]]] = []  # each norm, with the chis that it has yet to try
        self._has_begun = False
        self._excesses: list[Excess] | None = None
        self._settled: tuple[Variables, Variables] | None = None  # its best values, if they changed little; by how much
        self._seconds = 0.0  # of the last sweep

    def _begin(self) -> None:
        self.memory.norm, chis = self._waiting.pop(0)
        self._chis, self._gains, self._seconds = list(chis), Gains(_GAIN), 0.0
        self._state: Tensors | None = None
        self._last: Answer | None = None  # with that state

    @cached_property
    def _norms(self) -> list[Norm]:
        """Those that are left to it. Before the direct solve, two are worth a try, and all where a mode hides."""
        solver = self.solver
        if not solver.applies:
            return []
        norms = [WEIGHTED, LIFTED] if asks_for_many_sites(self.names) else solver.norms
        if self._first is None:
            return norms
        before = 0
        if solver.hides_a_mode:
            before = len(norms)
        elif solver.sector or solver.is_slow:
            before = 2
        return norms[:before] if self._first else norms[before:]

    def proposals(self) -> Iterator[Proposal]:
        if self._first is not None and not (setup := planning.setup_of(self.problem, self.journal)).done:
            yield setup.proposal()  # TEBD's, which finds the classes that the choice between the two needs
        elif self._norms:
            yield Proposal(_NEXT_RUN * self._seconds, self._go_on)
        elif self._first is None:
            self.give_up(SEVERAL_CLASSES)

    def objection_to(self, estimate: Estimate) -> str:
        """Steps in time can stand still behind a slow mode, so there their answer needs the sweeps' consent."""
        if not (self._first and self._norms):
            return ""
        if not self._settled:
            return "a very slow mode may be unseen" if self.solver.hides_a_mode else ""
        variables, changes = self._settled
        for name in self.names:
            allowed = changes[name] + max(self.tolerance, estimate.error) * self.unit(name)
            if (worst(estimate.variables[name] - variables[name]) > allowed).any():
                return "steps in time and variational sweeps disagree, so a slow mode may be unseen"
        return ""

    def _go_on(self, room: float) -> None:
        before = self.journal.spent
        if not self._has_begun:
            chis = self.solver.chis
            self._waiting = [(norm, chis[1:] if norm.is_even else chis) for norm in self._norms]  # a mixture needs room
            self._has_begun = True
            self._begin()
        self._raise_chi(room)
        if self._first:  # the direct solve still gets its share of what is left
            self.seconds_apart += self.journal.spent - before

    def _raise_chi(self, room: float) -> None:
        chi, earlier, deadline = self._chis.pop(0), self._last, self.journal.spent + room
        found = self.solver.forward(self._state, chi, self.memory.norm, self.relaxed(_LAST_SWEEP), room, True)
        self._state, self._last, self._seconds = found.tensors, None, found.seconds
        if not found.tensors and self.journal.spent > deadline:
            self._seconds = self.journal.spent - deadline + room  # the budget ended them, and would end the next
            return
        is_stuck = found.tensors and self.solver.is_stuck(found.tensors, self.memory.norm, found.change)
        if chi <= _LAST_CHANCE and (is_stuck or not found.change < PROMISING):  # the others go first
            if chi < _LAST_CHANCE:
                self._waiting.append((self.memory.norm, tuple(self._chis)))
            self._try_another_norm(UNSETTLED)
            return
        answered = self._answer(self.solver.result(found.tensors), chi) if found.tensors else None
        if not (found.tensors and answered and answered.done):
            if self._gains.ended_by(math.inf) or not self._chis:
                self._try_another_norm(answered.status.reason if answered else UNSETTLED)
            return
        self._last, self._seconds = answered, found.seconds + answered.seconds / _NEXT_RUN
        if not self._excesses:
            self.conclude(answered.variables, dict.fromkeys(self.names, np.array([np.inf])))
        if earlier:
            self._judge(chi, found.tensors, answered, earlier, found.change, deadline)
        if not (self._chis or self.ended):
            self.give_up(f"chi = {chi} is not enough")

    def _judge(
        self, chi: int, state: Tensors, found: Answer, earlier: Answer, last_sweep: float, deadline: float
    ) -> None:
        changes = self._errors(found, earlier, last_sweep)
        change = max(float(changes[name][0]) / max(self.scale(name), self.unit(name)) for name in self.names)
        if change <= _SETTLED:
            self._settled = found.variables, changes
        if not self._excesses and change <= max(_SETTLED, self.relaxed(1.0)):
            room = deadline - self.journal.spent
            if self._first and self.memory.norm.is_even:  # L is seldom resolved for a mixture, and TEBD is waiting
                room = min(room, self.seconds_apart)
            self._excesses = self.solver.backward(state, self.solver.chis, self.memory.norm, room)
            if not self._excesses:
                self._try_another_norm(UNRESOLVED)
                return
        if self._excesses:
            error = _SAFETY * self.solver.error(state, self._excesses)
            self.conclude(found.variables, self._errors(found, earlier, max(error, last_sweep)))
            if self.solver.suspects_another_phase(state, self._excesses):
                self.refute(OTHER_PHASE)
                return
            self.confirmed = True
        if self.within_tolerance:
            return
        # On a wide lattice, the work grows about as the inverse of the error.
        needed, room = self._seconds * change / self.relaxed(1.0), deadline - self.journal.spent
        if chi > _LAST_CHANCE and change > _SLOW_GAIN * self._gains.least and needed > _HOPELESS * room > 0:
            self.give_up("the error falls too slowly with chi")
        elif self._gains.ended_by(change):
            self._try_another_norm(_NO_GAIN)

    def _try_another_norm(self, obstacle: str) -> None:
        """Unless the sweeps did settle in this one, and it is the backward equation that stands in the way."""
        self.obstacle = obstacle
        if (self._settled and not self._excesses) or not self._waiting:
            self.give_up(obstacle)
        else:
            self._begin()

    def give_up(self, obstacle: str) -> None:
        if self._first is None and obstacle != OTHER_PHASE:  # a trap would hold a sample too
            obstacle = naming_sampling(self.problem, obstacle)
        super().give_up(obstacle)
