"""The variational method for a model with capacities: its route to a steady state, what it refuses, and its cost."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.accuracy.damping import asks_for_many_sites
from ctebd.accuracy.estimates import worst
from ctebd.accuracy.search import Proposal, Route
from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.cost import Cost
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.variational.algorithm import Variational
from ctebd.algorithms.variational.in_time.evolution import fastest
from ctebd.algorithms.variational.memory import Memory
from ctebd.algorithms.variational.numbers.local_basis import directions_for, frame_seconds
from ctebd.algorithms.variational.numbers.steady import DAMPINGS, Backward, NumberSolver
from ctebd.algorithms.variational.stationary.solver import OTHER_PHASE, SEVERAL_CLASSES, UNRESOLVED
from ctebd.algorithms.variational.sweeps.ladder import CHIS, UNSETTLED, Gains
from ctebd.algorithms.variational.sweeps.vectors import Tensors
from ctebd.questions.answer import Answer, answer
from ctebd.questions.catalogue import OBSERVABLES
from ctebd.questions.crowding import times_to_look_at
from ctebd.questions.problem import Problem
from ctebd.states.observables import of_the_state
from ctebd.states.scattered import Scattered

_OF_MEANS = {"density", "mean_density", "current", "count_rate"}  # which the equations of the means decide
_SAFETY = 3.0  # on the change from one chi to the next, and on L . H P
_LAST_SWEEP = 0.05  # of the tolerance: a sweep that changes less ends a run
_WORTH_JUDGING = 10  # times the tolerance: a smaller change from one chi to the next
_GAIN = 0.7  # a larger chi must leave less than this part of the least error so far
_ROUND_OFF = 1e-14  # for each particle that a site can hold
_NEXT_RUN = 4  # sweeps at the last chi, that the next run costs at least
_TYPICAL_CHI, _TYPICAL_SWEEPS = 16, 20
_STEPS_PER_LIFETIME, _MOST_STEPS = 2, 200  # of a particle; and typically in all, since implicit steps grow
_MOST_ENTRIES = 10**9  # of the MPO before it is made sparse, or of a start


class SweptNumbers(Route):
    """Sweeps at growing chi, judged by the backward equation. Where they do not settle, it tries another damping."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        super().__init__(problem, journal)
        self.method, self._solver = "variational", NumberSolver(problem.classes, journal)
        self._dampings = list(DAMPINGS[::-1] if asks_for_many_sites(self.names) else DAMPINGS)
        self._backward: Backward | None = None
        self._begin()

    def _begin(self) -> None:
        self._damping, self._chis, self._gains, self._seconds = self._dampings.pop(0), list(CHIS), Gains(_GAIN), 0.0
        self._state: Tensors | None = None
        self._last: Answer | None = None  # with that state

    def proposals(self) -> Iterator[Proposal]:
        if not self._solver.applies:
            self.give_up(SEVERAL_CLASSES)
        else:
            foreseen = 0.0 if self._last else _seconds(self.problem, CHIS[0], _TYPICAL_SWEEPS)
            yield Proposal(_NEXT_RUN * self._seconds, self._raise_chi, foreseen)

    def _raise_chi(self, room: float) -> None:
        chi, earlier, deadline = self._chis.pop(0), self._last, self.journal.spent + room
        if extinct := self._solver.extinct():
            known = self._answer(extinct, chi)
            self.conclude(known.variables, self._errors(known, known, 0.0))
            self.confirmed = self.ended = True
            return
        enough = _LAST_SWEEP * self.tolerance / max(self._per_particle(name, earlier) for name in self.names)
        swept = self._solver.forward(self._state, chi, self._damping, enough, room)
        self._state, self._last, self._seconds = None, None, swept.seconds
        found = self._answer(self._solver.result(swept.tensors), chi) if math.isfinite(swept.change) else None
        if found and found.done:
            self._state, self._last = swept.tensors, found
            self._seconds += found.seconds / _NEXT_RUN
            if not self._backward:
                self.conclude(found.variables, dict.fromkeys(self.names, np.array([np.inf])))
            if earlier:
                self._judge(swept.tensors, found, earlier, swept.change, deadline)
        elif self.journal.spent > deadline:
            self._seconds = self.journal.spent - deadline + room  # the budget ended them, and would end the next
        elif self._gains.ended_by(math.inf):
            self._try_another_damping(found.status.reason if found else UNSETTLED)
        if not (self._chis or self.ended):
            self.give_up(f"chi = {chi} is not enough")

    def _judge(self, state: Tensors, found: Answer, earlier: Answer, last_sweep: float, deadline: float) -> None:
        changes = self._errors(found, earlier, last_sweep)
        change = max(float(changes[name][0]) / self.unit(name) for name in self.names)
        is_stalled = self._gains.ended_by(change)
        if not self._backward and (change <= _WORTH_JUDGING * self.tolerance or is_stalled):
            widths = not set(self.names) <= _OF_MEANS
            self._backward = self._solver.backward(state, CHIS, deadline - self.journal.spent, widths)
            if not self._backward:
                self.give_up(UNRESOLVED)
                return
        if self._backward:
            error = _SAFETY * self._solver.error(state, self._backward)
            self.conclude(found.variables, self._errors(found, earlier, max(error, last_sweep)))
            if self._solver.suspects_another_phase(state):
                self.refute(OTHER_PHASE)
                return
            self.confirmed = True
        if is_stalled and not self.within_tolerance:
            self._try_another_damping("a larger chi no longer helps")

    def _try_another_damping(self, obstacle: str) -> None:
        self.obstacle, self.ended = obstacle, not self._dampings
        if self._dampings:
            self._begin()

    def _answer(self, steady: Result, chi: int) -> Answer:
        settings = replace(self.problem.settings, chi=chi, budget=math.inf)
        return answer(self.problem, Variational(settings, self.journal, Memory(steady=steady)))

    def _errors(self, found: Answer, earlier: Answer, of_a_mean: float) -> dict[str, np.ndarray]:
        """The change from the last chi, and at least what follows from this error in a mean number."""
        errors, of_a_mean = {}, of_a_mean + _ROUND_OFF * self.problem.chain.d
        for name in self.names:
            least = of_a_mean * self._per_particle(name, found) * self.unit(name)
            errors[name] = np.maximum(_SAFETY * worst(found[name] - earlier[name]), least)
        return errors

    def _per_particle(self, name: str, found: Answer | None) -> float:
        """About how far an observable moves, in its units, as a mean number moves by 1."""
        size = float(worst(found[name])[0]) / self.unit(name) if found else 1.0
        if OBSERVABLES[name].power == 2:
            return max(1.0, 2 * math.sqrt(size))
        return max(size, 1e-3) if OBSERVABLES[name].is_rate else 1.0


def refusal(problem: Problem) -> str | None:
    """What the variational method cannot do in a model with capacities."""
    operator, chain, start = problem.operator, problem.chain, problem.initial
    if problem.steady and not operator.conserves:
        return f"with a capacity it takes {'a tilt' if operator.tilt else 'until'} only at finite times"
    if operator.period:
        return "with a capacity it takes no period"
    if operator.target and operator.target.local and operator.target.sites.size > 1:
        return "with a capacity it takes no pattern in until, but a threshold"
    for name in problem.observables:
        if not (of_the_state([name]) or name in ("survival", "trajectory", "two_time")):
            return f"with a capacity it gives no {name}"
    if _mpo_entries(problem) > _MOST_ENTRIES:
        return f"its operator would have more than the limit of {_MOST_ENTRIES:,} entries; lower the capacity"
    if (
        isinstance(start, Scattered)
        and problem.finite_times
        and start.entries(chain, operator.row()) > _MOST_ENTRIES / 10
    ):
        return f"initial: {start.count} particles take too many numbers to place; give a density"
    return None


def cost_of(problem: Problem) -> Cost:
    """For the plan."""
    chain, chi = problem.chain, problem.settings.chi
    sweeps = _TYPICAL_SWEEPS * (problem.steady or problem.initial == "steady")
    if problem.finite_times:
        span = problem.last_finite_time + len(problem.times) * problem.longest_lag
        steps = _STEPS_PER_LIFETIME * span * fastest(problem.operator, 0.0) / chain.d
        sweeps += len(times_to_look_at(problem)) + round(min(steps, _MOST_STEPS))
    seconds = min(_seconds(problem, chi or _TYPICAL_CHI, sweeps), problem.budget)
    return Cost(seconds, 2 * _mpo_entries(problem) + 10 * chain.N * chain.d * (chi or 4 * _TYPICAL_CHI) ** 2 + 10**8)


def _seconds(problem: Problem, chi: int, sweeps: int) -> float:
    rows = chi * min(directions_for(chi), problem.chain.d)
    return sweeps * (frame_seconds(problem.chain.sizes.tolist(), chi) + problem.chain.N * (6e-4 + 1e-7 * rows**2))


def _mpo_entries(problem: Problem) -> int:
    """A bond has an index for the gain and for the loss of each term that crosses it."""
    chain, cells = problem.chain, problem.operator.row()
    bonds = np.zeros(chain.N + 1)
    for event in chain.events:
        assert event.change
        places = cells.position[chain.sites(event)]
        np.add.at(bonds, places.min(axis=1) + 1, 2 * event.change.most_terms)
        np.add.at(bonds, places.max(axis=1) + 1, -2 * event.change.most_terms)
    bonds = 2 + bonds.cumsum()
    return int(bonds[:-1] * bonds[1:] @ cells.sizes**2)
