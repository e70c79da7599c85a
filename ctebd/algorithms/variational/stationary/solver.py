"""The runs that find and judge one steady state. Each goes through the journal, and can resume after any sweep."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ctebd.algorithms.algorithm import Result, solved
from ctebd.algorithms.journal import Journal, run_note
from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.status import DONE, failed, not_converged
from ctebd.algorithms.variational.stationary.backward import Excess, random_observables
from ctebd.algorithms.variational.stationary.conserved import Sector
from ctebd.algorithms.variational.stationary.forward import Relaxation, residual_of
from ctebd.algorithms.variational.stationary.mean_field import MeanField, Path, nearest_to, opposite
from ctebd.algorithms.variational.sweeps.ladder import CHIS, UNSETTLED, Gains
from ctebd.algorithms.variational.sweeps.norms import (
    DAMPED,
    DILUTE,
    EVEN,
    FOR_FUNCTIONS,
    LIFTED,
    STRONGLY_DAMPED,
    WEIGHTED,
    Norm,
)
from ctebd.algorithms.variational.sweeps.vectors import Tensors, marginals, zero
from ctebd.classes.classes import Classes
from ctebd.classes.diagram import Undecided
from ctebd.operators.mpo import MPO, added, mpo_of, products_of
from ctebd.states.mps import MPS

UNRESOLVED = "the backward equation is not resolved, so a slow mode may be unseen"
OTHER_PHASE = "there may be another long-lived state"
SEVERAL_CLASSES = "the variational sweeps need one closed class, or a fixed and conserved number of particles"

PROMISING = 0.01  # a change in a probability, in the last sweep of a run
_SETTLED = 1e-10  # a sweep that changes no probability by more ends a run with given settings
_WORTH_A_WARNING = 1e-3  # an error in a probability
_FIRST_SHIFT, _LEAST_SHIFT = 0.1, 0.01  # times the fastest rate, and times the slowest over the number of cells
_UNFELT_SHIFT = 1e-13  # times the fastest rate: it is lost in round-off
_MOST_STEPS, _MOST_SWEEPS = 24, 5  # of one run: in all, and of those without a shift
_MOST_RETREATS = 4
_STALLED = 0.5  # a sweep that leaves more than this part of the last one's change, or residual, ends its run
_REFINED = 0.1  # of the largest change at a chi: once a sweep's is less, the next chi gains more than further sweeps
_STUCK = 1e-5  # times the square of the residual
_STIFF = 1e4  # the ratio of the fastest rate to the slowest
_SLOW = 10  # times the time of a drift through the cells, or of diffusion
_FEW = 0.1  # of the sites, which are out of their usual state
_RESOLVED = 0.2  # the residual of L. A slow mode that it lacks leaves about 1.
_BACKWARD_GAIN = 0.8  # a larger chi must leave less than this part of the residual
_FLUCTUATES = 3  # standard deviations: a phase that is nearer is a part of the state

Swept = TypeVar("Swept", Relaxation, Excess)


class Forward(NamedTuple):
    """The outcome of sweeps at one chi."""

    tensors: Tensors | None  # None if they did not settle
    change: float  # in any probability of one cell, in the last sweep
    seconds: float  # of that sweep
    trail: tuple[tuple[np.ndarray, float], ...] = ()  # as a Relaxation has it


class _Progress(Resumable, Generic[Swept]):
    kept = ("last", "history", "seconds")

    def __init__(self, first: Swept) -> None:
        self.last: Swept = first
        self.history: list[float] = []  # the change, or the residual, of each sweep
        self.seconds = 0.0

    def record(self, last: Swept, measure: float) -> None:
        self.last, self.seconds = last, self.seconds + last.seconds
        self.history.append(measure)

    def doing(self) -> str:
        return f"sweep {len(self.history)} left {self.history[-1]:.0e}" if self.history else ""

    @property
    def finite(self) -> list[float]:
        return [own for own in self.history if math.isfinite(own)]

    def is_over(self, enough: float, most_seconds: float, erratic: float = math.inf) -> bool:
        """Above `erratic`, a sweep that gains nothing does not end the run."""
        history = self.history
        if not history:
            return False
        if history[-1] <= enough or self.seconds > most_seconds or len(history) == _MOST_STEPS:
            return True
        stalled = len(history) > 1 and _STALLED * history[-2] < history[-1] < erratic
        return stalled or len(self.finite) == _MOST_SWEEPS


class SteadySolver:
    """For a generator that conserves the total, and the start that the classes belong to."""

    def __init__(self, classes: Classes, merge: int, journal: Journal) -> None:
        self._classes, self._journal, self._fastest_rate = classes, journal, classes.operator.chain.rate_range[1]
        self._chain, self.cells = classes.operator.chain, classes.operator.row(merge)
        # A cell of more states needs room for more responses.
        self.chis: tuple[int, ...] = CHIS if self.cells.d == 2 else CHIS[1:]
        self._trail: tuple[tuple[np.ndarray, float], ...] = ()  # of the last sweeps that began at rest

    @cached_property
    def applies(self) -> bool:
        """Whether all configurations lead to one closed class, or all with the start's number of particles.

        Sweeps do not keep to what the start reaches.
        """
        if self.sector:
            return True
        try:
            classes = self._classes
            return classes.filling is not None or (classes.reachable is None and classes.anchor is not None)
        except Undecided:
            return False

    @cached_property
    def _slowness(self) -> float:
        """The relaxation time of independent cells, in units of the fastest rate."""
        far = self._opposite(self._rest)
        if self.sector:  # a push must keep the number exactly
            pushes = [far - own for own in self._extremes]
        else:
            pushes = [far - self._rest, self._extremes[0] - self._rest]
        return self._mean_field.relaxation_time(self._rest, pushes) * self._fastest_rate

    @property
    def is_slow(self) -> bool:
        """Whether independent cells relax more slowly than by a drift."""
        return self._slowness > _SLOW * len(self.cells)

    @property
    def hides_a_mode(self) -> bool:
        """Whether they relax more slowly than by diffusion, so that steps in time would seem to have arrived."""
        return self._slowness > _SLOW * len(self.cells) ** 2

    @cached_property
    def norms(self) -> list[Norm]:
        """In the order in which they should be tried."""
        slowest, fastest = self._chain.rate_range
        first, usual = [], [DAMPED]
        if self._chain.d > 2 and fastest > _STIFF * slowest:
            first.append(LIFTED)
        if 1 - self._rest.max(axis=1).mean() < _FEW:
            usual.insert(0, DILUTE)
        if self.hides_a_mode:  # as a shock does, which independent cells hold in place
            return [*first, *usual, EVEN, STRONGLY_DAMPED, WEIGHTED]
        return [*first, *(norm._replace(careful=True) for norm in usual), STRONGLY_DAMPED, EVEN, WEIGHTED]

    def limit(self, chi: int, damping: float, most_seconds: float) -> Result:
        """With given settings. What the backward equation finds against the answer becomes a doubt."""
        if not self.applies:
            return Result(status=failed(SEVERAL_CLASSES))
        chis, norm = [*(own for own in self.chis if own < chi), chi], self.norms[0]._replace(damping=damping)
        state, deadline = None, self._journal.spent + most_seconds
        for own in chis:
            state = self.forward(state, own, norm, _SETTLED, deadline - self._journal.spent, own < chi).tensors
        if not state:
            return Result(status=not_converged(f"{UNSETTLED}; raise chi, or ask for a tolerance"))
        found = self.result(state)
        if not (excesses := self.backward(state, chis, self.norms[0], deadline - self._journal.spent)):
            found.doubts.append(f"{UNRESOLVED}; raise chi")
        elif self.suspects_another_phase(state, excesses):
            found.doubts.append(OTHER_PHASE)
        elif (error := self.error(state, excesses)) > _WORTH_A_WARNING:
            found.doubts.append(
                f"the backward equation shows an error of about {error:.0e} in a probability; raise chi"
            )
        return found

    def forward(
        self, start: Tensors | None, chi: int, norm: Norm, enough: float, most_seconds: float, on_the_way: bool = False
    ) -> Forward:
        """Until a sweep changes less than `enough`, or stops helping. By default it starts from independent cells.

        A run `on_the_way` to a larger chi ends once its sweeps change far less than the step to this chi did.
        """
        slowest, fastest = self._chain.rate_range
        least_shift = max(_LEAST_SHIFT * slowest / len(self.cells), _UNFELT_SHIFT * fastest)
        if start:
            first = Relaxation(start, 0.0, least_shift)
        else:
            product = [own[None, :size, None] for own, size in zip(self._rest, self.cells.sizes, strict=True)]
            first = Relaxation(product, 0.0 if norm.is_even else _FIRST_SHIFT * fastest, least_shift)

        def run() -> Forward:
            progress = self._journal.keep(_Progress(first))
            while not progress.is_over(enough, most_seconds, PROMISING) and progress.last.retreats < _MOST_RETREATS:
                progress.record(relaxation := progress.last.stepped(self._generator, chi, norm), relaxation.change)
                if on_the_way and relaxation.change < min(PROMISING, _REFINED * max(progress.finite, default=0.0)):
                    break
                self._journal.pause()
            self._journal.charge(progress.seconds)
            last = progress.last
            return Forward(last.tensors if math.isfinite(last.change) else None, last.change, last.seconds, last.trail)

        found = self._journal.entry(run)
        if not start:
            self._trail = found.trail
        self._note("runs", chi, norm.damping, "" if found.tensors else UNSETTLED)
        return found

    def backward(self, state: Tensors, chis: Sequence[int], norm: Norm, most_seconds: float) -> list[Excess] | None:
        """The L of two random observables, each at the first chi that resolves it. None if one is not resolved.

        `norm` is that in which the state has settled. L is solved without damping, in which H^T is nearly dissipative.
        """
        deadline = self._journal.spent + most_seconds
        for own in [LIFTED, FOR_FUNCTIONS] if norm == LIFTED else [norm if norm.damping == 1 else FOR_FUNCTIONS]:
            if found := self._resolved(state, chis, own, deadline):
                return found
        return None

    def is_stuck(self, state: Tensors, norm: Norm, change: float) -> bool:
        """Whether a sweep changes a state far less than its residual calls for. An error is at best its square."""
        return change < _STUCK * (residual_of(self._generator, state, norm) / self._fastest_rate) ** 2

    def error(self, state: Tensors, excesses: list[Excess]) -> float:
        """An estimate of the largest error in a probability of one cell."""
        signed, alike = (abs(excess.error_of(self._generator, state)) for excess in excesses)
        return max(signed, alike / math.sqrt(len(self.cells)))

    def suspects_another_phase(self, state: Tensors, excesses: list[Excess]) -> bool:
        """Whether independent cells, from an opposite or a uniform start, linger where this state never goes.

        L is fitted where the state has its weight, so it cannot see a trap that differs from there in many cells. The
        point where the sweeps began may be a phase of the mean field alone, so their own steps in time judge it.
        """
        padded = self._padded(state).tensors
        found = np.array(marginals(padded))
        time = max(1 / self._fastest_rate, *(excess.relaxation_time(state) for excess in excesses))
        known, paths = [found], [self._mean_field.path(self._opposite(found)), *self._paths_from_extremes]
        phases = []
        if self._trail:
            points = np.zeros((len(self._trail), *found.shape))
            points[:, np.arange(self.cells.d) < self.cells.sizes[:, None]] = [own for own, _ in self._trail]
            phases.append(Path(points, np.array([speed for _, speed in self._trail])).lingering(known, time))
            known.append(self._rest)
        for phase in [*phases, *(path.lingering(known, time) for path in paths)]:
            if phase is not None and _deviations(padded, found, phase) > _FLUCTUATES:
                return True
        return False

    def result(self, state: Tensors) -> Result:
        return solved(self._padded(state), self.cells)

    @cached_property
    def _generator(self) -> MPO:
        generator = mpo_of(self._classes.operator, self.cells)
        return added(generator, self.sector.restoring(self._fastest_rate)) if self.sector else generator

    @cached_property
    def sector(self) -> Sector | None:
        return Sector.of(self._classes, self.cells)

    @cached_property
    def _mean_field(self) -> MeanField:
        return MeanField(products_of(self._classes.operator, self.cells), self.cells, self._fastest_rate)

    @cached_property
    def _rest(self) -> np.ndarray:
        """Where independent cells settle, from a configuration of the closed class."""
        assert self._classes.anchor is not None
        return self._mean_field.path(nearest_to(self._classes.anchor, self.cells)).points[-1]

    @cached_property
    def _extremes(self) -> list[np.ndarray]:
        """All sites in one state; or, if their number is conserved, all particles at one end."""
        sites = np.arange(self._chain.N)
        if self.sector:
            configurations = [self.sector.packed(sites), self.sector.packed(-sites)]
        else:
            configurations = [np.full(len(sites), own) for own in range(self._chain.d)]
        return [nearest_to(own, self.cells) for own in configurations]

    @cached_property
    def _paths_from_extremes(self) -> list[Path]:
        return [self._mean_field.path(start) for start in self._extremes]

    def _opposite(self, distributions: np.ndarray) -> np.ndarray:
        if not self.sector:
            return opposite(distributions, self.cells)
        empty = (distributions[self.cells.cell_of] * (self.cells.local == 0)).sum(axis=1)
        return nearest_to(self.sector.packed(empty), self.cells)

    def _resolved(self, state: Tensors, chis: Sequence[int], norm: Norm, deadline: float) -> list[Excess] | None:
        found = []
        for observable in random_observables(self.cells.sizes.tolist()):
            excess, gains = Excess(observable, zero(self._generator)), Gains(_BACKWARD_GAIN)
            for chi in chis:
                excess = self._improved(excess, state, chi, norm, deadline - self._journal.spent)
                if excess.residual <= _RESOLVED or gains.ended_by(excess.residual) or self._journal.spent > deadline:
                    break
            if not excess.residual <= _RESOLVED:
                return None
            found.append(excess)
        return found

    def _improved(self, first: Excess, state: Tensors, chi: int, norm: Norm, most_seconds: float) -> Excess:
        def run() -> Excess:
            progress = self._journal.keep(_Progress(first))
            while not progress.is_over(_RESOLVED, most_seconds):
                progress.record(excess := progress.last.swept(self._generator, state, chi, norm), excess.residual)
                if not math.isfinite(excess.residual):  # it broke down, and would do so again
                    break
                self._journal.pause()
            self._journal.charge(progress.seconds)
            return progress.last

        excess = self._journal.entry(run)
        self._note("checks", chi, norm.damping, "" if excess.residual <= _RESOLVED else UNRESOLVED)
        return excess

    def _note(self, kind: str, chi: int, damping: float, trouble: str) -> None:
        self._journal.note(kind, run_note(chi, True, not_converged(trouble) if trouble else DONE, damping=damping))

    def _padded(self, state: Tensors) -> MPS:
        return MPS(np.pad(tensor, [(0, 0), (0, self.cells.d - tensor.shape[1]), (0, 0)]) for tensor in state)


def _deviations(state: Tensors, mean: np.ndarray, phase: np.ndarray) -> float:
    """How many standard deviations a phase lies from the state's mean, along the line between the two."""
    direction = phase - mean
    direction -= (direction * mean).sum(axis=1, keepdims=True)
    total, first, second = np.ones(1), np.zeros(1), np.zeros(1)  # the moments of the sum over the cells so far
    for tensor, values in zip(state, direction, strict=True):
        one, linear, square = (values**power @ tensor for power in range(3))
        second = second @ one + 2 * first @ linear + total @ square
        total, first = total @ one, first @ one + total @ linear
    return float((direction * phase).sum()) / math.sqrt(max(second.item(), np.finfo(float).tiny))
