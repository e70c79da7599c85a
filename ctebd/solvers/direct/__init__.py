"""Solve H P = 0 at one chi, with no time step, from a state that is nearly steady. There must be only one."""

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.state import normalised
from ctebd.solvers.classes.subset import confined, share
from ctebd.solvers.journal import Entry
from ctebd.solvers.observe import Row, stack, views_of
from ctebd.solvers.problem import Checkpoints, Problem, Solution
from ctebd.solvers.snapshots import from_json, nest, pack_state, to_json, unnest, unpack_state
from ctebd.solvers.status import DONE, Status, failed, not_converged
from ctebd.solvers.tebd.confinement import UNSEEN_LEAK
from ctebd.solvers.tebd.gates import gates_of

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


@dataclass
class _Progress:
    unstable: bool  # whether long steps have made things worse, so that only short ones are taken
    changes: list[float] = field(default_factory=list)
    observed: list[list[float]] = field(default_factory=list)  # the change of each observable in each round
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem  # with chi, cutoff and damping
    start: MPS  # with a tensor for each cell
    confinement: list[np.ndarray] | None
    tolerance: float  # on the change still to come in any probability of two neighbouring cells
    most_seconds: float
    unstable: bool

    def run(self, checkpoints: Checkpoints) -> Entry:
        from ctebd.solvers.direct.sweep import Sweeper  # loads numba

        problem, state, progress, sweeper = self.problem, self.start, _Progress(self.unstable), None
        terms = gates_of(problem).terms
        profiles: list[np.ndarray] = []  # after the last few rounds
        assert problem.chi
        for snapshot in checkpoints.load():
            state, progress = unpack_state(unnest("state", snapshot)), _Progress(**from_json(snapshot["progress"]))
            sweeper = Sweeper.restored(kept, terms, problem.damping) if (kept := unnest("sweeper", snapshot)) else None
            profiles = list(snapshot["profiles"])
        changes, (first, row) = progress.changes, self._measured(state)
        profiles = profiles or [first]
        while True:
            shift = _SHIFT_PER_CHANGE * changes[-1] if changes and not progress.unstable else _LARGEST_SHIFT
            shift = min(max(shift, _LEAST_SHIFT), _LARGEST_SHIFT)
            try:
                with np.errstate(all="ignore"):
                    if not sweeper or changes[-1] > _NEW_WEIGHTS:
                        sweeper = Sweeper.of(state, terms, problem.damping)
                    dropped, seconds = sweeper.sweep(problem.chi, problem.cutoff, shift * terms.fastest_rate)
                    state = sweeper.state()
                    if self.confinement and not abs(1 - share(state, self.confinement)) <= UNSEEN_LEAK:
                        state, sweeper = normalised(confined(state, self.confinement, 2 * problem.chi)), None
                    after, new_row = self._measured(state)
            except (np.linalg.LinAlgError, ValueError):
                return self._unfinished(failed("a singular system"), progress)
            progress.seconds += seconds
            changes.append(float(np.abs(after - profiles[-1]).max()))
            progress.observed.append([_largest(new_row[name] - row[name]) for name in problem.observables])
            profiles, row = [*profiles, after][-_FEWEST_ROUNDS - 1 :], new_row
            if shift < _LARGEST_SHIFT and not changes[-1] < max(0.9 * changes[-2], _HARMLESS, 2 * dropped):
                progress.unstable = True
            if progress.seconds > self.most_seconds or not changes[-1] < _ASTRAY:
                return self._unfinished(not_converged("the direct solve did not settle"), progress)
            remaining, stalled = _still_to_come(changes, float(np.abs(profiles[-1] - profiles[0]).max()), dropped)
            remaining *= _SHORT_STEP_SAFETY if progress.unstable else 1
            if remaining <= self.tolerance:
                return self._finished(state, row, dropped, _SLOW_MODE_SAFETY * remaining, progress)
            if stalled or len(changes) == _MOST_ROUNDS:
                return self._finished(state, row, dropped, remaining, progress)
            if checkpoints.due():
                snapshot = {"progress": to_json(asdict(progress)), "profiles": np.array(profiles)}
                snapshot |= nest("state", pack_state(state))
                checkpoints.save(snapshot | nest("sweeper", sweeper.snapshot() if sweeper else {}))

    def _unfinished(self, status: Status, progress: _Progress) -> Entry:
        return Entry(Solution({}, status, notes={"unstable": True}), progress.seconds)

    def _finished(self, state: MPS, row: Row, dropped: float, remaining: float, progress: _Progress) -> Entry:
        numbers = {"norm": 1.0, "bond_dimension": state.bond_dimension, "discarded": dropped}
        if self.problem.tilt is not None:  # which is 0
            numbers |= {"log_norm": math.nan, "scgf": 0.0}
        row = row | {name: np.array(x, float) for name, x in numbers.items()}
        # How much each observable moves with a unit of what `remaining` measures.
        moved = np.max(progress.observed[-2:], axis=0) / max(*progress.changes[-2:], _NOISE)
        notes: dict[str, object] = {
            "unstable": progress.unstable,
            "restless": progress.unstable and remaining > _RESTLESS,
        }
        notes["response"] = dict(zip(self.problem.observables, moved.tolist(), strict=True))
        return Entry(
            Solution(stack([row]), DONE, notes=notes), progress.seconds, len(progress.changes), state, remaining
        )

    def _measured(self, state: MPS) -> tuple[np.ndarray, Row]:
        """The probabilities of all pairs of neighbouring cells, and the observables."""
        views = views_of(self.problem, state, math.inf, gates_of(self.problem).terms.cells)
        return views.marginals.pairs, views.measure(self.problem.observables)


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
