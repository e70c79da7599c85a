"""Solve H P = 0 at one chi, with no time step, from a state that is nearly steady. There must be only one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ctebd.algorithms.algorithm import Result, Start, solved
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import failed, not_converged
from ctebd.algorithms.tebd import rivals
from ctebd.algorithms.tebd.algorithm import Memory, Refinement, Tebd
from ctebd.algorithms.tebd.confinement import UNSEEN_LEAK
from ctebd.algorithms.tebd.engine import Stepper
from ctebd.algorithms.tebd.run import Run, note
from ctebd.classes.subset import confined, share
from ctebd.operators.operator import Operator
from ctebd.operators.terms import terms_of
from ctebd.states.mps import MPS, normalised
from ctebd.states.observables import Views
from ctebd.states.state import OnCells

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 30
_LEAST_SHIFT, _LARGEST_SHIFT = 1e-8, 0.1  # in units of the fastest rate
_SHIFT_PER_CHANGE = 10  # long steps are safe only near the answer, and only they reveal the slowest modes
_HARMLESS = 1e-6  # a change that may grow without showing that the solve is unstable
_RESTLESS = 1e-3  # an unstable solve that has more than this to come is of no use
_ASTRAY = 0.7  # a change in a probability from which it does not recover
_SHORT_STEP_SAFETY = 5  # with short steps, more of the way lies beyond the last few rounds
_SLOW_MODE_SAFETY = 4  # a solve that ends after a few rounds has not seen how slowly the longest waves die
_NEW_WEIGHTS = 1e-2  # after a larger change in a probability, the norm is fitted to the state again
_NOISE = 1e-14


@dataclass(frozen=True, eq=False)
class Attempt:
    """What one solve starts from, and aims at."""

    guess: MPS  # with a tensor for each cell
    tolerance: float  # on the change still to come in any probability of two neighbouring cells
    unstable: bool  # whether long steps have made things worse, so that only short ones are taken
    measure: Callable[[Views], dict[str, np.ndarray]]  # what is wanted of the state


@dataclass
class Behaviour:
    """How a solve went."""

    unstable: bool
    restless: bool = False
    response: dict[str, float] | None = None  # how much each measured variable moves with a unit of `remaining`


class DirectSolve(Tebd):
    """TEBD with another `limit`. Runs of TEBD check it."""

    def __init__(
        self,
        stepper: Stepper,
        settings: Settings,
        journal: Journal,
        memory: Memory,
        refinement: Refinement,
        attempt: Attempt,
    ) -> None:
        super().__init__(stepper, settings, journal, memory, refinement)
        self.attempt, self.behaviour = attempt, Behaviour(attempt.unstable)

    def _limit(self, operator: Operator, start: Start) -> Result:
        run = self._run(start.classes)

        def compute() -> tuple[Result, Behaviour]:
            rounds = self.journal.keep(_Rounds(run, self.attempt))
            found = rounds.finish()
            self.journal.charge(rounds.seconds)
            return found

        found, self.behaviour = self.journal.entry(compute)
        stepper = self.stepper._replace(damped=self.settings.damping < 1)
        self.journal.note("runs", note(stepper, replace(self.settings, dt=0.0), True, found.status))
        return self._checked(found, run, lambda rival: rivals.contest_limit(rival, found))


class _Rounds(Resumable):
    """Sweeps there and back, until the state stops changing."""

    kept = ("state", "weighted", "unstable", "changes", "observed", "profiles", "seconds")

    def __init__(self, run: Run, attempt: Attempt) -> None:
        self.run, self.attempt, self.state, self.unstable = run, attempt, attempt.guess, attempt.unstable
        self.terms = terms_of(run.classes.operator, run.settings.merge)
        self.weighted: tuple[np.ndarray, list[np.ndarray]] | None = None  # the sweeper's roots and tensors
        self.changes: list[float] = []
        self.observed: list[list[float]] = []  # the change of each measured variable in each round
        self.profiles: list[np.ndarray] = []  # after the last few rounds
        self.seconds = 0.0

    def finish(self) -> tuple[Result, Behaviour]:
        from ctebd.algorithms.direct.sweep import Sweeper  # loads numba

        settings, terms, confinement = self.run.settings, self.terms, self.run.destination.confinement
        assert settings.chi
        sweeper = Sweeper(terms, settings.damping, *self.weighted) if self.weighted else None
        changes, (first, row) = self.changes, self._measured()
        self.profiles = self.profiles or [first]
        while True:
            shift = _SHIFT_PER_CHANGE * changes[-1] if changes and not self.unstable else _LARGEST_SHIFT
            shift = min(max(shift, _LEAST_SHIFT), _LARGEST_SHIFT)
            try:
                with np.errstate(all="ignore"):
                    if not sweeper or changes[-1] > _NEW_WEIGHTS:
                        sweeper = Sweeper.of(self.state, terms, settings.damping)
                    dropped, seconds = sweeper.sweep(settings.chi, settings.cutoff, shift * terms.fastest_rate)
                    self.state = sweeper.state()
                    if confinement and not abs(1 - share(self.state, confinement)) <= UNSEEN_LEAK:
                        self.state, sweeper = normalised(confined(self.state, confinement, 2 * settings.chi)), None
                    after, new_row = self._measured()
            except (np.linalg.LinAlgError, ValueError):
                return Result(status=failed("a singular system")), Behaviour(unstable=True)
            self.seconds += seconds
            changes.append(float(np.abs(after - self.profiles[-1]).max()))
            self.observed.append([_largest(new_row[name] - row[name]) for name in row])
            self.profiles, row = [*self.profiles, after][-_FEWEST_ROUNDS - 1 :], new_row
            if shift < _LARGEST_SHIFT and not changes[-1] < max(0.9 * changes[-2], _HARMLESS, 2 * dropped):
                self.unstable = True
            if self.seconds > self.run.goal.most_seconds or not changes[-1] < _ASTRAY:
                return Result(status=not_converged("the direct solve did not settle")), Behaviour(unstable=True)
            net = float(np.abs(self.profiles[-1] - self.profiles[0]).max())
            remaining, stalled = _still_to_come(changes, net, dropped)
            remaining *= _SHORT_STEP_SAFETY if self.unstable else 1
            if remaining <= self.attempt.tolerance:
                return self._finished(list(row), dropped, _SLOW_MODE_SAFETY * remaining)
            if stalled or len(changes) == _MOST_ROUNDS:
                return self._finished(list(row), dropped, remaining)
            self.weighted = (sweeper.roots, sweeper.tensors) if sweeper else None
            self.run.journal.pause()

    def _finished(self, names: list[str], dropped: float, remaining: float) -> tuple[Result, Behaviour]:
        moved = np.max(self.observed[-2:], axis=0) / max(*self.changes[-2:], _NOISE)
        response = dict(zip(names, moved.tolist(), strict=True))
        result = solved(self.state, self.terms.cells, remaining, dropped)
        return result, Behaviour(self.unstable, self.unstable and remaining > _RESTLESS, response)

    def _measured(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The probabilities of all pairs of neighbouring cells, and the variables."""
        views = Views(OnCells(self.state, self.terms.cells), self.run.classes.operator, math.inf)
        return views.marginals.pairs, self.attempt.measure(views)


def _largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def _still_to_come(changes: list[float], net: float, dropped: float) -> tuple[float, bool]:
    """An estimate of the change to come, and whether more rounds have stopped helping. `net` is over the last three.

    Rounds converge less evenly than steps do, so each estimate is a few times the sum of the geometric series.
    """
    if len(changes) < _FEWEST_ROUNDS:
        return math.inf, False
    first, second, third = changes[-3:]
    if max(second, third) <= _NOISE:
        return _NOISE, True
    if third < 0.5 * second < 0.25 * first:
        return 2 * third, False
    if third < 0.2 * second:
        return 0.4 * second, False
    if net < 0.5 * (first + second + third) and max(first, second, third) < dropped:  # cuts flip between choices
        return max(second, third), first < 3 * max(second, third)
    if third < 0.8 * second < 0.64 * first:
        return 6 * third, False
    stalled = len(changes) > _FEWEST_ROUNDS and min(second, third) > 0.85 * min(changes[:-2])
    return len(changes) * max(second, third), stalled
