"""The whole vector: whether it can solve a problem, at what cost, and its route to a tolerance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ctebd.accuracy.planning import duration
from ctebd.accuracy.search import Proposal, Route
from ctebd.algorithms.cost import Cost, is_small
from ctebd.algorithms.exact import tasep
from ctebd.algorithms.exact.algorithm import Exact, listed
from ctebd.algorithms.exact.counting import Counting
from ctebd.algorithms.exact.cycle import Cycle
from ctebd.algorithms.exact.elimination import QUICK_SECONDS, Ordering
from ctebd.algorithms.exact.evolution import ConstantRates, DrivenRates
from ctebd.algorithms.exact.iteration import TYPICAL_PRODUCTS
from ctebd.algorithms.exact.perron import TYPICAL_ELIMINATIONS
from ctebd.algorithms.exact.work import product_seconds
from ctebd.algorithms.journal import Journal, run_note
from ctebd.classes.classes import Classes
from ctebd.operators.configurations import (
    MOST_CONFIGURATIONS,
    MOST_TRANSITIONS,
    Configurations,
    always_fits,
    listing_seconds,
    most_configurations,
)
from ctebd.operators.generator import matrix_of
from ctebd.operators.operator import Operator
from ctebd.questions.answer import answer, before_start
from ctebd.questions.catalogue import OBSERVABLES, about_change
from ctebd.questions.crowding import times_to_look_at
from ctebd.questions.problem import Problem
from ctebd.states.factorising import MOST_ENTRIES
from ctebd.states.initial import Initial
from ctebd.states.observables import of_the_state

_COUNTED = 2**17  # configurations. Counting further would take as long as a short run of TEBD.
_SHARE_FOR_COUNTING = 0.25  # of the budget, at most
_TINY = 1024  # up to here, elimination finds a steady state sooner than any MPS does, however the rates differ
# Seconds up to which it goes first. An MPS can miss a slow mode, so a steady state is worth more; and most of all where
# a conserved number or a constraint leaves only a small part of all configurations.
_CHEAP, _CHEAP_STEADY, _CHEAP_CONSTRAINED, _SMALL_PART = 0.05, 0.3, 10.0, 0.01
_OVERRUN = 3  # times its price, after which a run is stopped and competes again at a higher one
_ROUND_OFF = 1e-13  # of a probability


class Whole(Route):
    """One run. Its only errors are round-off, and those of iterations that check themselves.

    Unless it may take `anything`, it leaves closed forms and the largest vectors to the method that was asked for.
    """

    def __init__(self, problem: Problem, journal: Journal, anything: bool = False) -> None:
        super().__init__(problem, journal)
        self.method, self.anything = "exact", anything

    @cached_property
    def _few(self) -> Configurations | None:
        limit = min(_COUNTED, self._countable(_SHARE_FOR_COUNTING * self.problem.budget))
        return _counted(self.problem.operator, self.problem.initial, max(_TINY, limit))

    def _countable(self, seconds: float) -> int:
        """The configurations that can be listed in this time."""
        return int(min(seconds / listing_seconds(self.problem.chain.N, 10**6, 10**7) * 10**6, MOST_CONFIGURATIONS))

    @cached_property
    def seconds(self) -> float:
        """What it will cost; inf if it cannot be done."""
        problem = self.problem
        if self.anything and _in_closed_form(problem):
            return cost_of(problem).seconds
        if self._few:
            return _price(problem, self._few).seconds
        return cost_of(problem).seconds if always_fits(problem.chain) else math.inf

    @property
    def is_tiny(self) -> bool:
        return self._few is not None and len(self._few.table) <= _TINY

    @property
    def is_cheap(self) -> bool:
        chain, cheap = self.problem.chain, _CHEAP
        if self.problem.steady or self.problem.initial == "steady":
            constrained = self._few and len(self._few.table) < _SMALL_PART * chain.d ** min(chain.N, 64)
            cheap = _CHEAP_CONSTRAINED if constrained else _CHEAP_STEADY
        return max(self.seconds, self.wanted) <= min(cheap, self.problem.settings.budget)

    def proposals(self) -> Iterator[Proposal]:
        if math.isfinite(self.seconds):
            yield Proposal(max(self.seconds, self.wanted), self._solve, first=self.is_cheap)
        elif self.anything:  # only a longer count can tell, which is worth its cost once the others have had as much
            most = most_configurations(self.problem.chain.N)
            yield Proposal(0.0, self._count_on, foreseen=listing_seconds(self.problem.chain.N, most, 10 * most))

    def seconds_to_come(self, spent: float) -> float:
        return 0.0  # its one proposal has it all

    def _count_on(self, room: float) -> None:
        most = self._countable(_SHARE_FOR_COUNTING * room)
        if most > _COUNTED and (found := _counted(self.problem.operator, self.problem.initial, most)):
            self.seconds = _price(self.problem, found).seconds
        self.ended = math.isinf(self.seconds)

    def _solve(self, room: float) -> None:
        problem, chain = self.problem, self.problem.chain
        if not problem.steady:  # a price that is far too low must not use up what TEBD could do with
            room = min(room, _OVERRUN * max(self.seconds, self.wanted))
        found = self.journal.entry(lambda: answer(problem, Exact(self.journal, room)))
        self.journal.note("runs", run_note(chain.d ** min(chain.N // 2, 32), problem.steady, found.status))
        self.wanted = found.wanted
        if found.wanted:
            return
        if not found.done:
            self.give_up(found.status.reason)
            self.last_word = any(result.hopeless for result in found.results)
            return
        count, error = len(problem.times), _ROUND_OFF + found.remaining
        norm = {"norm": np.ones(count)} if problem.operator.conserves else {}
        errors = {name: np.full(count, error * self.scale(name, found[name])) for name in self.names}
        self.conclude(norm | found.variables, errors)
        self.confirmed = self.last_word = True
        if not self.within_tolerance:
            self.obstacle = "round-off allows no better"


def refusal(problem: Problem) -> str | None:
    """Why this problem has no exact solution here, or None."""
    chain = problem.chain
    if chain.time_dependent and problem.steady and not problem.operator.period:
        return "rates that depend on time have no steady state"
    if needs_no_count(problem):
        return None
    for name in problem.observables:
        observable = OBSERVABLES[name]
        if observable.longest_tasep < chain.N and _in_closed_form(replace(problem, observables=())):
            return f"the TASEP's exact {name} is computed up to N = {observable.longest_tasep}"
        if (observable.dense or observable.spectral) and not is_small(chain.N, chain.d):
            return f"{name} needs the whole vector of {chain.d}^{chain.N} entries, and {MOST_CONFIGURATIONS:,} fit"
    if not _counted(problem.operator, problem.initial, MOST_CONFIGURATIONS):
        return (
            f"of the {chain.d}^{chain.N} configurations, the start can reach more than the "
            f"{most_configurations(chain.N):,} that fit, or they have more than {MOST_TRANSITIONS:,} transitions; "
            "beyond that, only the uniform TASEP at steady, with no tilt, is solved exactly"
        )
    return None


def needs_no_count(problem: Problem) -> bool:
    """Whether it can be solved exactly, whatever the start can reach."""
    return always_fits(problem.chain) or _in_closed_form(problem)


def _in_closed_form(problem: Problem) -> bool:
    if problem.finite_times or about_change(problem.observables) or not (found := tasep.recognise(problem.operator)):
        return False
    if problem.shelf is not None and tasep.entries_as_mps(problem.chain.N) > MOST_ENTRIES:
        return False
    observables = [OBSERVABLES[name] for name in problem.observables]
    too_long = found.alpha and found.beta and any(own.longest_tasep < problem.chain.N for own in observables)
    return not (too_long or any(own.dense for own in observables))


@lru_cache(maxsize=1)
def _counted(operator: Operator, initial: Initial, limit: int) -> Configurations | None:
    """What the start can reach. For a steady start, what the search for that can."""
    if initial == "steady":
        operator, initial = before_start(operator)
    chain, most = operator.chain, most_configurations(operator.chain.N, limit)
    if chain.configurations > most and not operator.target and Classes(operator, initial).irreducible:
        return None
    return listed(operator, initial, most)


def release() -> None:
    """Free the lists and the matrix that the runs of a point have shared. They can take gigabytes."""
    for shared in _counted, listed, matrix_of:
        shared.cache_clear()


def cost_of(problem: Problem) -> Cost:
    """For the plan. It counts only where it must, since a sweep may have many points."""
    N = problem.chain.N
    if _in_closed_form(problem):
        return Cost(2e-8 * N**4 if any(OBSERVABLES[name].spectral for name in problem.observables) else 0.0)
    if always_fits(problem.chain):
        size = problem.chain.configurations
        return Cost(2e-9 * N * N * size * duration(problem) * problem.chain.rate_range[1], (2 * N + 20) * size)
    found = _counted(problem.operator, problem.initial, MOST_CONFIGURATIONS)
    return _price(problem, found) if found else Cost(math.inf)


def _price(problem: Problem, found: Configurations) -> Cost:
    """From the configurations that the start can reach."""
    chain, operator, names, size = problem.chain, problem.operator, problem.observables, len(found.table)
    if not size:
        return Cost(0.0)
    seconds, relaxes = 2 * listing_seconds(chain.N, size, len(found.move)), problem.initial == "steady"
    generator = matrix_of(operator.before_start if relaxes else operator, found)
    eliminations = 1 if relaxes else 0
    if problem.steady:
        eliminations += TYPICAL_ELIMINATIONS if of_the_state(names) and not operator.conserves else 1
    if problem.needs_dual:
        eliminations += 2 + TYPICAL_ELIMINATIONS * bool(operator.tilt)
    if "gap" in names:
        eliminations += TYPICAL_ELIMINATIONS
    if eliminations and operator.period:
        seconds += eliminations * Cycle(operator, found).seconds()
    elif eliminations:
        by_elimination = eliminations * Ordering(generator).seconds
        by_iteration = min(eliminations, 3) * TYPICAL_PRODUCTS * product_seconds(generator.jumps)
        seconds += by_elimination if by_elimination <= QUICK_SECONDS else min(by_elimination, by_iteration)
    if problem.finite_times and problem.of_the_count:
        seconds += sum(map(Counting(problem.evolving, found).seconds, np.diff([0.0, *problem.finite_times])))
    if problem.finite_times or problem.lags:
        way = (
            DrivenRates(operator, found)
            if chain.time_dependent and (operator.period or not relaxes)
            else ConstantRates(generator)
        )
        seconds += sum(map(way.seconds, np.diff([0.0, *times_to_look_at(problem)])))
        seconds += 2 * len(problem.times) * sum(map(way.seconds, np.diff([0.0, *problem.lags])))
    measurements = len(problem.times) * (len(problem.lags) + len(names) + len(chain.events))
    seconds += measurements * (5e-5 + 2e-9 * found.table.size)
    return Cost(seconds, size * (20 + chain.N // 4) + 10 * len(found.move))
