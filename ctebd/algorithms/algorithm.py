"""What every algorithm can do with an operator H and a start P. Every question is put in these five terms.

evolve      exp(H t) P
limit       where that leads as t grows, up to a factor: the leading vector of H that P can reach
gap         the rate at which it gets there
lifetime    the integral of its total over all time
response    how the limit changes with H, to first order
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ctebd.algorithms import series
from ctebd.algorithms.journal import Journal, Page
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import DONE, NotConverged, Status, failed, not_converged
from ctebd.classes.classes import Classes
from ctebd.models.cells import Cells
from ctebd.operators.operator import Operator
from ctebd.operators.summands import Summand
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.states.state import OnCells, State

Measured = TypeVar("Measured")
# The diagnostics that bound the error of a whole vector.
BOUNDS = ("truncation_bound", "truncation_bound_above_roundoff", "trotter_bound")


class Start:
    """A vector to begin from. It is found only on first use, since a limit often does not depend on it."""

    def __init__(self, classes: Classes, find: Callable[[], MPS | Particles | State]) -> None:
        self.classes, self._find = classes, find  # the classes are those of the configurations that it can reach

    @cached_property
    def vector(self) -> MPS | Particles | State:
        """An MPS has a tensor for each site. Raises NotConverged."""
        return self._find()


class Verdict(NamedTuple):
    """The outcome of trying to refute a result."""

    objection: str = ""
    again: bool = False  # the algorithm has learnt where else the limit lies, so all must be computed again


class Counted(NamedTuple):
    """What an evolution has found of the count since it began."""

    cumulants: np.ndarray  # from the first on
    rate: float  # of change of the first

    @classmethod
    def of_series(cls, log_total: np.ndarray, growth: np.ndarray) -> "Counted":
        """From the power series in the tilt of the logarithm of the total, and of its rate of change."""
        return cls(series.derivatives(log_total), float(growth[1]))


@dataclass
class Result:
    """What an algorithm has found, and how far it may be off."""

    state: State | None = None
    value: float = math.nan  # a rate of growth, a gap or a lifetime
    total: float = math.nan  # after infinite time, where that is neither zero nor infinite
    status: Status = DONE
    discarded: float = 0.0  # the weight that truncation dropped, as far as the result still feels it
    # Any other error, in a probability: what a relaxation has still to change, or what round-off may have done.
    # For a rate it is in units of the fastest event, and for a lifetime it is relative.
    remaining: float = 0.0
    steps: int = 0
    diagnostics: dict[str, Any] = field(default_factory=dict)  # variables that describe the run, such as its bounds
    warnings: list[str] = field(default_factory=list)  # what `discarded` and `remaining` say, in words
    doubts: list[str] = field(default_factory=list)  # reasons to distrust it that no finer run would remove
    wanted: float = 0.0  # seconds that it asked for, if it ended for want of them
    hopeless: bool = False  # round-off kept it from an answer, and would keep any other algorithm
    # Tries to refute it, within so many seconds for each run. It is added once the result has left the journal.
    check: Callable[[float], Verdict] | None = None
    counted: Counted | None = None  # of an evolution whose operator has `orders`

    @property
    def done(self) -> bool:
        return self.status == DONE


def solved(state: MPS, cells: Cells, remaining: float = 0.0, discarded: float = 0.0) -> Result:
    """A steady state that was found with no steps in time. It has a tensor for each cell, and a total of 1."""
    diagnostics = {"norm": 1.0, "bond_dimension": state.bond_dimension}
    return Result(OnCells(state, cells), discarded=discarded, remaining=remaining, diagnostics=diagnostics)


class Evolution(Resumable, ABC):
    """exp(H t) P as time goes on."""

    @abstractmethod
    def advance(self, time: float, pause: Callable[[], None]) -> Result:
        """Go on to this time, from wherever it is. Calls `pause` often. Raises NotConverged."""

    def seconds(self) -> float:
        """What it has cost so far, by a formula."""
        return 0.0

    def position(self) -> tuple[float, Any] | None:
        """Its time, and the way that it took there. None if a point with other times may not go on from it."""
        return None

    def could_be(self, way: Any) -> bool:
        """Whether it would take the way of that `position` too."""
        return True


class _Underway(Resumable):
    """An evolution as the journal keeps it."""

    kept = ("evolution", "position")

    def __init__(self, evolution: Evolution, end: float) -> None:
        self.evolution, self._end = evolution, end

    def doing(self) -> str:
        return f"t = {position[0]:.4g} of {self._end:.4g}" if (position := self.position) else ""

    @property
    def position(self) -> tuple[float, Any] | None:
        return self.evolution.position()

    @position.setter
    def position(self, stored: tuple[float, Any] | None) -> None:
        """It follows from the evolution."""


class Algorithm(ABC):
    """A way to do those five things, with fixed settings. It computes through the journal, so that a point resumes."""

    exact = False  # whether others are compared with it

    def __init__(self, journal: Journal) -> None:
        self.journal = journal

    @abstractmethod
    def evolution(self, operator: Operator, start: Start, since: float, times: Sequence[float]) -> Evolution:
        """The solution of dP/dt = H(t) P from the start at the time `since`. It will be asked for the times in turn.

        The rates may depend on time here, and nowhere else.
        """

    @abstractmethod
    def limit(self, operator: Operator, start: Start) -> Result:
        """A `state`. If H conserves the total, it keeps that of the start."""

    def growth(self, operator: Operator, start: Start) -> Result | None:
        """A `value`: the eigenvalue of the limit. None if the algorithm knows it no better than the limit shows it."""
        return None

    @abstractmethod
    def gap(self, operator: Operator, start: Start) -> Result:
        """A `value`: minus the largest real part of an eigenvalue besides the 0 of the limit. H conserves the total."""

    @abstractmethod
    def lifetime(self, operator: Operator, start: Start) -> Result:
        """A `value`, and the `total` that is left for ever. H only loses weight."""

    def response(
        self, operator: Operator, start: Start, change: Sequence[Summand], limit: State, dual: State
    ) -> Result:
        """A `state`: an x with (H - growth) x = -(V - <V>) limit, for the change V, up to a multiple of limit.

        `dual` is the limit of the adjoint. If the operator is itself an adjoint, then V is transposed too, the two
        change places, and `start` stays that of the plain operator. Without a tilt and for an observable V, that is the
        backward equation H^T x = <V> - V. `remaining` is in the units of x.
        """
        return Result(status=failed("steps in time give no response of the steady state"))

    def evolve(
        self,
        operator: Operator,
        start: Start,
        times: Sequence[float],
        measure: Callable[[float, Result], Measured],
        since: float = 0.0,
    ) -> list[Measured]:
        """What `measure` makes of the state at each of the times, which ascend. Only that is kept."""
        journal = self.journal
        start.vector  # noqa: B018  Finding it may take entries of its own.

        @cache
        def evolution() -> Evolution:
            return self.evolution(operator, start, since, times)

        def rank(page: Page) -> float | None:
            """A relative's evolution will do if it came the same way, and measured all that is needed from it."""
            if not (page.objects and (position := page.objects[0].get("position"))):
                return None
            passed = {time for time in times if time < position[0]}
            return position[0] if passed <= page.finished.keys() and evolution().could_be(position[1]) else None

        def at(time: float) -> Measured:
            return measure(time, evolution().advance(time, journal.pause))

        def run() -> list[Measured]:
            measured: list[Measured] = []
            try:
                journal.keep(_Underway(evolution(), max(times, default=since)))
                for time in times:
                    measured.append(journal.entry(partial(at, time), label=time))
                journal.share()
            except NotConverged as error:
                measured += [measure(time, unfinished(error)) for time in times[len(measured) :]]
            if evolution.cache_info().currsize:
                journal.charge(evolution().seconds())
            return measured

        return journal.entry(run, rank=rank)


class OutOfBudget(NotConverged):
    """The next piece of work would take a computation past the seconds that it was given."""

    def __init__(self, reason: str, wanted: float) -> None:
        super().__init__(reason)
        self.wanted = wanted


class IllConditioned(NotConverged):
    """Round-off decides the answer, so no other algorithm in doubles would find it either."""


def unfinished(error: NotConverged) -> Result:
    wanted = error.wanted if isinstance(error, OutOfBudget) else 0.0
    return Result(status=not_converged(str(error)), wanted=wanted, hopeless=isinstance(error, IllConditioned))
