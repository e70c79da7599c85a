"""What the accuracy loop needs from a way to an answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ctebd.accuracy.estimates import worst
from ctebd.accuracy.ledger import Ledger
from ctebd.mps.observables import OBSERVABLES
from ctebd.solvers.observe import largest_growth_rate
from ctebd.solvers.problem import Problem

# Where even the slowest rate is above this, the unit of time is not one that suits the problem. A double could not
# hold a current to an absolute tolerance, which is then taken in units of that rate.
_FAST = 1e6
_POOLED = 0.3  # of the worst estimate, is the least that any other may be
_NEARLY = 10  # times the tolerance: one more run mostly gains that much


class Proposal(NamedTuple):
    """One more piece of work."""

    seconds: float  # what it commits to, by the cost formula
    take: Callable[[float], None]  # does it, given the seconds that are left
    foreseen: float = 0.0  # the seconds that must follow it before there can be an answer
    first: bool = False  # it is cheap and sure, so nothing else is tried before it


class Answer(NamedTuple):
    variables: dict[str, np.ndarray]  # with an estimate beside each that has a tolerance
    error: float  # the largest estimate


class Route(ABC):
    """For finite times, or for the steady state alone."""

    name: str  # of the method

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        assert problem.tolerance is not None
        self.problem, self.ledger, self.tolerance, self.name = problem, ledger, problem.tolerance, problem.method
        self.steady = math.isinf(problem.times[-1])
        self.names = [name for name in problem.observables if self.steady or not OBSERVABLES[name].steady_only]
        self.names += ["log_norm", "scgf"] * (problem.tilt is not None)
        self.answer: Answer | None = None
        self.confirmed = False  # by a run that could have disagreed, or by a proof
        self.obstacle = ""  # what has kept it from the tolerance
        self.ended = False  # it has no more proposals
        self.last_word = False  # no other route could do better than it has
        self.refuted = False  # its answer was shown to be in doubt
        chain, times = problem.chain, np.nan_to_num(problem.times, posinf=0.0)
        self.fastest = max((float(event.rates_at(times).max()) for event in chain.events), default=0.0)
        self.rate_unit = chain.rate_range[0] if chain.rate_range[0] > _FAST else 1.0

    @abstractmethod
    def proposals(self) -> Iterator[Proposal]:
        """What would help most comes first. The loop takes the first that it can afford, and then asks again."""

    @property
    def within_tolerance(self) -> bool:
        return self.answer is not None and self.answer.error <= self.tolerance

    @property
    def on_course(self) -> bool:
        return self.answer is not None and self.answer.error <= _NEARLY * self.tolerance

    def unit(self, name: str) -> float:
        return self.rate_unit if _is_rate(name) else 1.0

    def scale(self, name: str, values: np.ndarray | None = None) -> float:
        """How much a variable can change with a unit of the probability of two neighbouring cells."""
        size = 0.0 if values is None or is_relative(name) else np.nan_to_num(worst(values).max(), posinf=0.0)
        if name == "scgf":
            return max(size, self.fastest, largest_growth_rate(self.problem))
        many = self.problem.chain.N if name in OBSERVABLES and OBSERVABLES[name].many_sites else 1.0
        return max(size, self.fastest if _is_rate(name) else many)

    def relaxed(self, share: float) -> float:
        """The change still to come that uses up this share of the tolerance."""
        return share * self.tolerance / max(1.0, *(self.scale(name) / self.unit(name) for name in self.names))

    def pooled(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """They are errors of one state, so an estimate far below the others is low by chance."""
        sizes = {name: min(self.scale(name), self.unit(name)) for name in errors}
        worst_of_all = np.max(
            [error / max(self.scale(name), self.unit(name)) for name, error in errors.items()], axis=0
        )
        floors = {name: _POOLED * size * worst_of_all if size else 0.0 for name, size in sizes.items()}
        return {name: np.maximum(error, floors[name]) for name, error in errors.items()}

    def conclude(self, variables: dict[str, np.ndarray], errors: dict[str, np.ndarray]) -> None:
        """An estimate has time as its first axis, and is NaN wherever its variable is.

        That of a relative variable is given as a part of it.
        """
        variables = {name: values for name, values in variables.items() if name != "discarded"}
        largest = 0.0
        for name, error in errors.items():
            error = np.where(np.isnan(variables[name].T), np.nan, error.T).T
            largest = max(largest, worst(error).max() / self.unit(name))
            variables[f"{name}_error"] = (
                error * np.nan_to_num(variables[name], posinf=0) if is_relative(name) else error
            )
        self.answer = Answer(variables, float(largest))

    def give_up(self, obstacle: str) -> None:
        self.obstacle, self.ended = obstacle, True

    def refute(self, objection: str) -> None:
        assert self.answer
        self.give_up(objection)
        self.refuted = True
        self.conclude(self.answer.variables, dict.fromkeys(self.names, np.full(len(self.problem.times), np.inf)))


def is_relative(name: str) -> bool:
    return name in OBSERVABLES and OBSERVABLES[name].relative


def _is_rate(name: str) -> bool:
    return name == "scgf" or (name in OBSERVABLES and OBSERVABLES[name].is_rate)
