"""The whole vector, or a closed form. Its only errors are round-off, and those of iterations that check themselves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctebd.accuracy.route import Proposal, Route
from ctebd.solvers import exact
from ctebd.solvers.journal import Entry
from ctebd.solvers.problem import Problem

# Configurations. Up to here, elimination finds a steady state sooner than any MPS does, however the rates differ.
_TINY, _TINY_TILTED = 1024, 512
_MODEST = 2**14  # up to here it is worth trying where an MPS has failed
_ELIMINATED, _ITERATED = 1e-13, 1e-10  # the error of a probability


def is_modest(problem: Problem) -> bool:
    return problem.chain.d ** min(problem.chain.N, 64) <= _MODEST


def is_tiny(problem: Problem) -> bool:
    chain = problem.chain
    return chain.d ** min(chain.N, 64) <= (_TINY if problem.conserves else _TINY_TILTED)


class Whole(Route):
    def proposals(self) -> Iterator[Proposal]:
        yield Proposal(exact.cost(self.problem).seconds, self._solve)

    def _solve(self, _: float) -> None:
        problem, self.ended = replace(self.problem, tolerance=None), True
        entry = self.ledger.entry(lambda saves: Entry(exact.solve(problem, saves), exact.cost(problem).seconds))
        chi = problem.chain.d ** min(problem.chain.N // 2, 32)
        self.ledger.runs.append(
            {"chi": chi, "dt": 0.0, "cutoff": 0.0, "steady": self.steady, "status": str(entry.solution.status)}
        )
        if not entry.done:
            self.obstacle = entry.solution.status.reason
            return
        variables, count = entry.solution.variables, len(problem.times)
        error = _ELIMINATED if self.steady and is_tiny(problem) and not (problem.tilt or problem.follows) else _ITERATED
        norm = {"norm": np.ones(count)} if problem.conserves else {}
        errors = {name: np.full(count, error * self.scale(name, variables[name])) for name in self.names}
        if "gap" in errors:
            errors["gap"] += entry.solution.notes.get("gap_error", 0.0)
        self.conclude(norm | variables, errors)
        self.confirmed = True
        if not self.within_tolerance:
            self.obstacle = "round-off allows no better"
