"""The whole vector, or a closed form. Its only errors are round-off, and those of iterations that check themselves."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ctebd.accuracy.route import Proposal, Route
from ctebd.solvers import exact
from ctebd.solvers.exact.configurations import always_fits, most_configurations
from ctebd.solvers.exact.path import listed
from ctebd.solvers.exact.work import Work
from ctebd.solvers.journal import Entry
from ctebd.solvers.methods import candidates
from ctebd.solvers.problem import Checkpoints, Problem

_COUNTED = 2**17  # configurations. Counting further would take as long as a short run of TEBD.
_TINY = 1024  # up to here, elimination finds a steady state sooner than any MPS does, however the rates differ
# Seconds up to which it goes first. An MPS can miss a slow mode, so a steady state is worth more; and most of all where
# a conserved number or a constraint leaves only a small part of all configurations.
_CHEAP, _CHEAP_STEADY, _CHEAP_CONSTRAINED, _SMALL_PART = 0.05, 0.3, 10.0, 0.01
_ROUND_OFF = 1e-13  # of a probability


def count(problem: Problem) -> float:
    """The configurations that the start can reach, or inf if they are many."""
    found = listed(problem.chain, problem.initial, most_configurations(problem.chain.N, _COUNTED))
    return math.inf if found is None else len(found)


def is_tiny(problem: Problem) -> bool:
    return count(problem) <= _TINY


class Whole(Route):
    def __init__(self, *arguments) -> None:  # type: ignore[no-untyped-def]
        super().__init__(*arguments)
        self.name, self.wanted = "exact", 0.0

    @cached_property
    def seconds(self) -> float:
        problem = self.problem
        if problem.method == "auto" and exact.in_closed_form(problem):
            return exact.cost(problem).seconds
        if price := exact.price(problem, most_configurations(problem.chain.N, _COUNTED)):
            return price.seconds
        alone = problem.method == "auto" and not candidates(problem)
        return exact.cost(problem).seconds if always_fits(problem.chain) or alone else math.inf

    def proposals(self) -> Iterator[Proposal]:
        chain, cheap = self.problem.chain, _CHEAP
        if self.steady or self.problem.initial == "steady":
            constrained = count(self.problem) < _SMALL_PART * chain.d ** min(chain.N, 64)
            cheap = _CHEAP_CONSTRAINED if constrained else _CHEAP_STEADY
        if math.isfinite(self.seconds):
            yield Proposal(max(self.seconds, self.wanted), self._solve, first=self.seconds <= cheap)

    def _solve(self, room: float) -> None:
        problem = replace(self.problem, tolerance=None)

        def run(saves: Checkpoints) -> Entry:
            solution = exact.solve(problem, saves, work := Work(room))
            solution.notes["wanted"] = work.wanted
            return Entry(solution, work.seconds)

        entry = self.ledger.entry(run)
        chi = problem.chain.d ** min(problem.chain.N // 2, 32)
        self.ledger.runs.append(
            {"chi": chi, "dt": 0.0, "cutoff": 0.0, "steady": self.steady, "status": str(entry.solution.status)}
        )
        self.wanted = 2 * entry.solution.notes["wanted"]
        self.ended = not self.wanted
        if not entry.done:
            self.obstacle = "" if self.wanted else entry.solution.status.reason
            self.last_word = entry.solution.notes.get("hopeless", False)
            return
        variables, count = entry.solution.variables, len(problem.times)
        error = _ROUND_OFF + entry.solution.notes.get("error", 0.0)
        norm = {"norm": np.ones(count)} if problem.conserves else {}
        errors = {name: np.full(count, error * self.scale(name, variables[name])) for name in self.names}
        if "gap" in errors:
            errors["gap"] += entry.solution.notes.get("gap_error", 0.0)
        self.conclude(norm | variables, errors)
        self.confirmed = self.last_word = True
        if not self.within_tolerance:
            self.obstacle = "round-off allows no better"
