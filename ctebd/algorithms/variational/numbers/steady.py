"""The steady state of a model with capacities, by sweeps in frames that keep few directions of each site.

As for any other model, the backward equation judges it. Here its observables are sums of the sites' numbers, each in
units of its standard deviation, and errors are in particles.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.algorithm import Result
from ctebd.algorithms.journal import Journal, run_note
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import DONE, failed, not_converged
from ctebd.algorithms.variational.numbers.groups import groups_of
from ctebd.algorithms.variational.numbers.independent import at_rest
from ctebd.algorithms.variational.numbers.local_basis import (
    EXACT_BOND,
    SparseMPO,
    cut_frames,
    directions_for,
    frame_seconds,
    frames_around,
    weights_ahead,
)
from ctebd.algorithms.variational.stationary.backward import Excess
from ctebd.algorithms.variational.stationary.solver import OTHER_PHASE, SEVERAL_CLASSES, UNRESOLVED
from ctebd.algorithms.variational.sweeps.ladder import CHIS, UNSETTLED, Gains
from ctebd.algorithms.variational.sweeps.linear import Sweeper
from ctebd.algorithms.variational.sweeps.probes import residual_length
from ctebd.algorithms.variational.sweeps.vectors import Tensors, marginals
from ctebd.classes.classes import Classes
from ctebd.classes.diagram import Undecided
from ctebd.operators.mpo import shifted

DAMPINGS = (0.5, 0.2, 1.0)  # in the order in which they are tried
_FLOOR = 1e-13  # of the weights. With more, the sweeps are erratic where tails are long.
_IN_EACH_WELL = 0.01  # the least weight
_SHIFTS, _SHIFT_RATIO = 2, 10.0  # implicit steps of growing length, before the first that has no end
_MOST_SWEEPS, _MOST_RETREATS, _STALLED = 10, 3, 0.5  # a sweep that leaves more of the last one's change ends its run
_MOST_NEGATIVE = 0.05  # the negative probabilities of a group together, beyond which a sweep is taken back
_RESOLVED = 0.05  # the residual of L, in units of one site's observable. A slow mode that it lacks leaves about 1.
_BACKWARD_GAIN, _BACKWARD_DAMPING = 0.7, 0.5
_UNVISITED, _SEEN_BY_L = 1e-3, 2  # of a well's probability; and the groups in which L still sees a well that differs
_SETTLED, _WORTH_A_WARNING = 1e-9, 1e-3  # in a mean number, for a run with a given chi


@dataclass(frozen=True, eq=False)
class Swept:
    """A vector after a sweep."""

    tensors: Tensors
    change: float = math.inf  # in a probability or a mean number, or the residual of L. It is inf until it counts.
    shifts: int = 0  # implicit steps that are still to come
    retreats: int = 0
    seconds: float = 0.0  # of that sweep, by a formula


class _Progress(Resumable):
    kept = ("last", "changes", "seconds")

    def __init__(self, first: Swept) -> None:
        self.last, self.changes, self.seconds = first, list[float](), 0.0

    def is_over(self, enough: float, most_seconds: float) -> bool:
        changes = self.changes
        if self.last.retreats > _MOST_RETREATS or self.seconds > most_seconds or len(changes) == _MOST_SWEEPS:
            return True
        stalled = len(changes) > 2 and _STALLED * changes[-2] < changes[-1]
        return stalled or (bool(changes) and changes[-1] <= enough)


class Backward(NamedTuple):
    excesses: list[Tensors]
    unit: float  # the largest standard deviation of a site's number


class NumberSolver:
    """For a generator that conserves the total, and the start that the classes belong to."""

    def __init__(self, classes: Classes, journal: Journal) -> None:
        self._classes, self._journal, self._chain = classes, journal, classes.operator.chain
        self._groups = groups_of(self._chain)

    @cached_property
    def applies(self) -> bool:
        """Whether all configurations lead to one closed class. Sweeps do not keep to what the start reaches."""
        try:
            classes = self._classes
            return classes.filling is not None or (classes.reachable is None and classes.anchor is not None)
        except Undecided:
            return False

    def extinct(self) -> Result | None:
        """The empty lattice, if everything leads there and nothing away, however long that takes."""
        changes = [(event.change, event.places) for event in self._chain.events if event.change]
        if self._classes.filling is None or any(own.starts_from_nothing(own.kinds[at]).any() for own, at in changes):
            return None
        return self.result([np.eye(size, 1)[None] for size in self._groups.sizes])

    def limit(self, chi: int) -> Result:
        """At a given chi. What the backward equation finds against the answer becomes a warning."""
        if not self.applies:
            return Result(status=failed(SEVERAL_CLASSES))
        if found := self.extinct():
            return found
        chis, state = [*(own for own in CHIS if own < chi), chi], None
        for own in chis:
            swept = self.forward(state, own, DAMPINGS[0], _SETTLED, math.inf)
            state = swept.tensors if math.isfinite(swept.change) else None
        if not state:
            return Result(status=not_converged(f"{UNSETTLED}; raise chi, or ask for a tolerance"))
        found = self.result(state)
        if not (backward := self.backward(state, [*chis, 2 * chi], math.inf)):
            found.doubts.append(f"{UNRESOLVED}; raise chi")
        elif self.suspects_another_phase(state):
            found.doubts.append(OTHER_PHASE)
        elif (error := self.error(state, backward)) > _WORTH_A_WARNING:
            found.doubts.append(f"the backward equation shows an error of about {error:.0e} in a mean; raise chi")
        return found

    def forward(self, start: Tensors | None, chi: int, damping: float, enough: float, most_seconds: float) -> Swept:
        """Until a sweep changes less than `enough`, or stops helping. By default it starts from all the wells."""
        first = Swept(
            start or self._journal.entry(self._independent),
            shifts=0 if start else min(len(self._groups.wells) - 1, _SHIFTS),
        )
        found = self._run(first, lambda last: self._relaxed(last, chi, damping), enough, most_seconds)
        self._note("runs", chi, damping, "" if math.isfinite(found.change) else UNSETTLED)
        return found

    def backward(
        self, state: Tensors, chis: Sequence[int], most_seconds: float, widths: bool = False
    ) -> Backward | None:
        """The L of two observables, each at the first chi that resolves it. None if one is not resolved.

        The first has random signs, so that errors do not cancel in it. The second shows a region that fills or drains.
        With `widths` there is a third, of squares: means can be right although correlations are missing.
        """
        weights, deadline, rng = self._weights(state), self._journal.spent + most_seconds, np.random.default_rng(0)
        apart = [own - own @ weight[:, None] for own, weight in zip(self._groups.numbers, weights, strict=True)]
        spreads = [np.sqrt(own**2 @ weight) for own, weight in zip(apart, weights, strict=True)]
        excesses = []
        for signs, power in [([-1, 1], 1), ([1], 1), *[([1], 2)] * widths]:
            shares = [rng.choice(signs, len(own)) * rng.uniform(0.7, 1, len(own)) / own**power for own in spreads]
            observable = _sum_of([share @ own**power for share, own in zip(shares, apart, strict=True)])
            if not (excess := self._excess(observable, weights, chis, deadline)):
                return None
            excesses.append(excess)
        return Backward(excesses, max(float(own.max()) for own in spreads))

    def error(self, state: Tensors, backward: Backward) -> float:
        """An estimate of the largest error in a mean number, from L . H P."""
        frames = frames_around(self._generator, [state], self._weights(state), 1.0)
        generator, framed, errors = frames.operator(self._generator), frames.vector(state), []
        for excess in backward.excesses:
            function = [back.T @ tensor for back, tensor in zip(frames.back, excess, strict=True)]
            errors.append(abs(Excess([], function).error_of(generator, framed)))
        return backward.unit * max(errors[0], errors[1] / math.sqrt(self._chain.N), *errors[2:])

    def suspects_another_phase(self, state: Tensors) -> bool:
        """Whether a well lies where the state never goes, and that in more groups than L could see."""
        found = marginals(state)
        for well in self._groups.wells if len(self._groups.wells) > 1 else ():
            unvisited = [own[seen < _UNVISITED * own].sum() > 0.5 for own, seen in zip(well, found, strict=True)]
            if sum(unvisited) > _SEEN_BY_L:
                return True
        return False

    def result(self, state: Tensors) -> Result:
        return Result(self._groups.state(state), diagnostics={"norm": 1.0, "bond_dimension": max(map(len, state))})

    @cached_property
    def _generator(self) -> SparseMPO:
        return self._groups.operator(self._classes.operator)

    @cached_property
    def _adjoint(self) -> SparseMPO:
        return [tensor.transposed() for tensor in self._generator]

    @cached_property
    def _mixture(self) -> list[np.ndarray]:
        return [np.mean(own, axis=0) for own in zip(*self._groups.wells, strict=True)]

    def _independent(self) -> Tensors:
        """Where the sweeps begin. The mean field would leave all wells but one."""
        distributions = self._mixture
        if len(self._groups.wells) == 1:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                distributions, seconds = at_rest(self._generator, distributions)
                self._journal.charge(seconds)
        return [own[None, :, None] for own in distributions]

    def _weights(self, state: Tensors) -> list[np.ndarray]:
        share = _IN_EACH_WELL * (len(self._groups.wells) - 1)
        mixed = [own + share * wells for own, wells in zip(marginals(state), self._mixture, strict=True)]
        return weights_ahead(self._generator, mixed, _FLOOR)

    def _run(self, first: Swept, sweep: Callable[[Swept], Swept], enough: float, most_seconds: float) -> Swept:
        def run() -> Swept:
            progress = self._journal.keep(_Progress(first))
            while not progress.is_over(enough, most_seconds):
                with np.errstate(all="ignore"):
                    progress.last = sweep(progress.last)
                progress.seconds += progress.last.seconds
                progress.changes += [progress.last.change] * math.isfinite(progress.last.change)
                self._journal.pause()
            self._journal.charge(progress.seconds)
            return progress.last

        return self._journal.entry(run)

    def _relaxed(self, last: Swept, chi: int, damping: float) -> Swept:
        """After one sweep for (shift - H) P' = shift P, or an attempt at one."""
        shift = self._chain.rate_range[1] / self._chain.d * _SHIFT_RATIO ** (last.shifts - _SHIFTS) * bool(last.shifts)
        seconds = frame_seconds(self._groups.sizes, chi)
        try:
            weights = self._weights(last.tensors)
            frames = cut_frames(
                self._generator, [last.tensors], weights, damping, directions_for(chi), self._groups.numbers
            )
            old = frames.vector(last.tensors)
            sweeper = Sweeper(shifted(frames.operator(self._generator), shift), old, [shift * old[0], *old[1:]], False)
            sweeper.sweep(chi, EXACT_BOND)
            tensors, seconds = frames.plain(sweeper.tensors), seconds + sweeper.seconds
            after = marginals(tensors)
            is_sound = all(np.abs(own).sum() < 1 + 2 * _MOST_NEGATIVE for own in after)
        except np.linalg.LinAlgError:
            is_sound = False
        if not is_sound:
            return Swept(last.tensors, math.inf, last.shifts + 1, last.retreats + 1, seconds)
        changes = [new - own for new, own in zip(after, marginals(last.tensors), strict=True)]
        changes += [numbers @ own for numbers, own in zip(self._groups.numbers, changes, strict=True)]
        change = math.inf if shift else float(np.abs(np.concatenate(changes)).max())
        return Swept(tensors, change, max(0, last.shifts - 1), last.retreats, seconds)

    def _excess(self, observable: Tensors, weights: Tensors, chis: Sequence[int], deadline: float) -> Tensors | None:
        last, gains = Swept([np.zeros((1, size, 1)) for size in self._groups.sizes]), Gains(_BACKWARD_GAIN)
        for chi in chis:
            sweep = partial(self._swept_back, observable, weights, chi)
            last = self._run(replace(last, retreats=0), sweep, _RESOLVED, deadline - self._journal.spent)
            self._note("checks", chi, 1.0, "" if last.change <= _RESOLVED else UNRESOLVED)
            if last.change <= _RESOLVED:
                return last.tensors
            if gains.ended_by(last.change) or self._journal.spent > deadline:
                break
        return None

    def _swept_back(self, observable: Tensors, weights: Tensors, chi: int, last: Swept) -> Swept:
        """After one sweep for H^T L = <O> - O, without damping, in which H^T is nearly dissipative."""
        adjoint, seconds = self._adjoint, 2 * frame_seconds(self._groups.sizes, chi)
        try:
            frames = cut_frames(
                adjoint,
                [observable, last.tensors],
                weights,
                1.0,
                directions_for(chi),
                self._groups.numbers,
                is_function=True,
            )
            sweeper = Sweeper(frames.operator(adjoint), frames.vector(last.tensors), frames.vector(observable), True)
            sweeper.sweep(chi, EXACT_BOND)
            tensors, seconds = frames.plain(sweeper.tensors), seconds + sweeper.seconds
            frames = frames_around(adjoint, [tensors, observable], weights, _BACKWARD_DAMPING, is_function=True)
            residual = residual_length(frames.operator(adjoint), frames.vector(tensors), frames.vector(observable))
        except np.linalg.LinAlgError:
            residual = math.inf
        if not math.isfinite(residual):
            return Swept(last.tensors, retreats=_MOST_RETREATS + 1, seconds=seconds)
        return Swept(tensors, residual / _BACKWARD_DAMPING, seconds=seconds)

    def _note(self, kind: str, chi: int, damping: float, trouble: str) -> None:
        self._journal.note(kind, run_note(chi, True, not_converged(trouble) if trouble else DONE, damping=damping))


def _sum_of(functions: list[np.ndarray]) -> Tensors:
    """The sum of a function of each group."""
    tensors = [np.array([[own**0, own], [0 * own, own**0]]).swapaxes(1, 2) for own in functions]
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][..., 1:]
    return tensors
