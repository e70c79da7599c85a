"""An end that depends on the way there, such as the size of an outbreak: the process is evolved until it has frozen.

A configuration in which no event is ready never changes again. So no probability can still change by more than the
probability that some event is ready, and that is at most the mean number of those that are.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ctebd.algorithms.algorithm import Result, Start, unfinished
from ctebd.algorithms.journal import Journal
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.status import NotConverged, not_converged
from ctebd.algorithms.variational.in_time.evolution import SweptEvolution
from ctebd.classes.classes import Classes
from ctebd.classes.diagram import Undecided
from ctebd.models.chain import Chain
from ctebd.operators.operator import Operator
from ctebd.states.grouping import on_cells
from ctebd.states.mps import MPS
from ctebd.states.observables import Views
from ctebd.states.state import OnCells

NEVER_FREEZES = "the process does not come to rest, and where it ends depends on its start"

_SHARE, _UNSTATED_TOLERANCE = 0.1, 1e-7  # of the tolerance, that may be left; and that of a run with a given chi
_HORIZON = 1e3  # times N^2 over the slowest rate, which is as long as diffusion takes
_EARLIEST, _PATIENCE = 10, 1.3  # from so long over the slowest rate, what is left must halve within this factor in time
_TYPICAL_END, _FEW_STEPS = 30, 200  # over the slowest rate; and the explicit steps that it may take to get there
_WORTH_A_WARNING, _STILL_MOVING = 1e-6, 1e-2  # events that are ready at the end


class FreezingEvolution(SweptEvolution):
    """Under a generator that conserves the total. Once a distribution has frozen, it takes no more steps."""

    kept = (*SweptEvolution.kept, "left", "frozen_at", "halved_at", "to_halve")  # type: ignore[assignment]

    def __init__(
        self,
        operator: Operator,
        start: Start,
        since: float,
        times: Sequence[float],
        settings: Settings,
        most_seconds: float = math.inf,
    ) -> None:
        super().__init__(operator, start, since, times, settings, most_seconds)
        self._enough = _SHARE * (settings.tolerance or _UNSTATED_TOLERANCE)
        self.left: float | None = None  # the mean number of events that were still ready when it froze
        self.frozen_at = math.nan
        self.halved_at, self.to_halve = _EARLIEST / operator.chain.rate_range[0], math.inf

    def step(self, until: float) -> None:
        if self.left is None and not self._stepper.is_signed:
            ready, age = _ready(self.state(), self.operator), self.time - self._since
            if ready < self.to_halve:
                self.halved_at, self.to_halve = max(self.halved_at, age), ready / 2
            # Where it has stopped falling, what is left is the error of truncation.
            if ready <= self._enough or (ready < _STILL_MOVING and age > _PATIENCE * self.halved_at):
                self.left, self.frozen_at = ready, self.time
        if self.left is None:
            super().step(until)
        else:
            self.time = until

    def _is_worth_a_try(self, stop: float) -> bool:
        """Unless the rates are stiff, it has mostly frozen before implicit steps could pay."""
        typical = _TYPICAL_END / self.operator.chain.rate_range[0]
        is_lasting = self.time - self._since > typical or typical > _FEW_STEPS * self.explicit
        return is_lasting and super()._is_worth_a_try(stop)

    def result(self) -> Result:
        found, left = super().result(), self.left or 0.0
        found.remaining += left
        if left > _WORTH_A_WARNING:
            found.warnings.append(f"a probability may still change by {left:.0e}; raise chi")
        return found


def surely_freezes(chain: Chain) -> bool:
    """Whether no site can ever return to a state that it has left."""
    if chain.capacities:  # an event's states are then only an example
        return False
    changes = np.zeros((chain.d, chain.d))
    for event in chain.events:
        changes[event.source, event.target] += len(event.places)
    return connected_components(changes, connection="strong")[0] == chain.d


def ends_frozen(classes: Classes, merge: int) -> bool:
    """Whether the start has only ends in which nothing can happen, or seems to."""
    operator = classes.operator
    if surely_freezes(operator.chain):
        return True
    if classes.filling is not None or operator.chain.capacities:
        return False
    try:
        cells = operator.row(merge)
        if classes.anchor is None:
            ends = MPS(classes.along(cells).recurrent.tensors(cells))
        else:
            ends = on_cells(MPS.product(np.eye(operator.chain.d)[classes.anchor]), cells)
    except Undecided:
        return _has_no_source(operator.chain)
    return _ready(OnCells(ends, cells), operator) == 0


def _has_no_source(chain: Chain) -> bool:
    """Whether every event needs two sites that differ, and none merely swaps them, as among voters."""
    events = [event for event in chain.events if len(event.places)]
    return all(len(set(own.source)) > 1 and sorted(own.source) != sorted(own.target) for own in events)


def frozen_end(operator: Operator, start: Start, settings: Settings, journal: Journal, most_seconds: float) -> Result:
    """The limit under a generator that conserves the total, if the process freezes."""
    horizon = _HORIZON * operator.chain.N**2 / operator.chain.rate_range[0]

    def run() -> Result:
        evolution = FreezingEvolution(operator, start, 0.0, [horizon], replace(settings, dt=None), most_seconds)
        try:
            found = journal.keep(evolution).advance(horizon, journal.pause)
        except NotConverged as error:
            return unfinished(error)
        finally:
            journal.charge(evolution.seconds())
        found.diagnostics["time_reached"] = evolution.frozen_at
        return Result(status=not_converged(NEVER_FREEZES)) if evolution.left is None else found

    try:
        start.vector  # noqa: B018  Finding it may take entries of its own.
        return journal.entry(run)
    except NotConverged as error:
        return unfinished(error)


def _ready(state: OnCells, operator: Operator) -> float:
    """The mean number of events that could happen next."""
    views, chain = Views(state, operator), operator.chain
    moving = (event for event in chain.events if event.source != event.target and len(event.places))
    return math.fsum(float(np.abs(views.flux(event) / chain.rates(event, 0.0)).sum()) for event in moving)
