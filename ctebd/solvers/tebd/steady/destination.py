"""What the reactions say about where an evolution ends. It decides which short cuts are safe, and what to watch."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ctebd.models.cells import Cells, cells_of
from ctebd.mps import MPS
from ctebd.mps.grouping import on_cells
from ctebd.solvers.classes import Classes, Subset, Undecided, classes_of
from ctebd.solvers.classes.fate import Fate, fate_of
from ctebd.solvers.problem import Problem

Indicator = list[np.ndarray]  # the MPS that is 1 on a set of configurations, and 0 elsewhere


@dataclass(frozen=True, eq=False)
class Destination:
    forgets: bool  # whether every way leads to the same end, so that the errors on the way die out
    entrance: MPS | None = None  # a state in the only closed class, if the way there may take ages
    closed_class: Indicator | None = None  # that class, if it is not known to be everything
    confinement: Indicator | None = None  # what truncation and round-off must not leave, since they would not return
    transient: Indicator | None = None  # what the probability must have left
    # Under a tilt or `until` the class that grows fastest wins, however slowly it is reached. These starts look for it.
    contenders: list[MPS] = field(default_factory=list)
    if_closed_wins: "Destination | None" = None  # where the first contender is the only closed class
    spares: bool = False  # whether some probability never meets the target of `until`
    doubt: str = ""

    @property
    def suits_damping(self) -> bool:
        """A conserved number is a correlation among all sites, and an end that depends on the path reads such out."""
        return self.forgets and not (self.confinement and max(map(len, self.confinement)) > 1)

    @property
    def absorbs(self) -> bool:
        """Whether it is a single configuration."""
        return self.closed_class is not None and all(tensor.sum() == 1 for tensor in self.closed_class)


def destination_of(problem: Problem, loads: bool = True) -> Destination:
    """Unless the engine `loads` states, it can be neither moved nor confined."""
    classes, cells = classes_of(problem.chain, problem.initial, problem.merge), cells_of(problem.chain, problem.merge)
    try:
        if problem.chain.until:
            return _stopped(fate_of(problem), cells)
        if classes.irreducible:
            return Destination(forgets=True)
        if problem.tilt:
            return _tilted(classes, cells)
        if classes.anchor is None:
            return Destination(False, transient=_indicator(classes.transient, cells))
        closed = _closed_class(classes, cells, attracts=classes.filling is not None)
        if loads:
            return closed
        transient = _indicator(classes.transient, cells)
        return Destination(classes.filling is not None, closed_class=closed.closed_class, transient=transient)
    except Undecided as error:
        return Destination(forgets=False, doubt=f"it may be only long-lived, since {error}")


def reachable(problem: Problem) -> Indicator | None:
    """What the start can reach, unless that is everything. Raises Undecided."""
    classes, cells = classes_of(problem.chain, problem.initial, problem.merge), cells_of(problem.chain, problem.merge)
    return _indicator(fate_of(problem).surviving_or_met if problem.chain.until else classes.reachable, cells)


def _stopped(fate: Fate, cells: Cells) -> Destination:
    """Gates and the sink see to the target itself, so a confinement need not."""
    confinement = _indicator(fate.surviving_or_met, cells)
    if not fate.certain:
        return Destination(False, confinement=confinement, transient=_indicator(fate.undetermined, cells), spares=True)
    return Destination(False, confinement=confinement, contenders=[_spread_over(fate.surviving.tensors(cells))])


def _tilted(classes: Classes, cells: Cells) -> Destination:
    closed = None if classes.anchor is None else _closed_class(classes, cells, attracts=False)
    if closed and classes.transient is None:
        return closed
    confinement = _indicator(classes.reachable, cells)
    contenders = [_spread_over(classes.recurrent.tensors(cells))]
    if classes.transient is not None:
        contenders.append(_spread_over(classes.transient.tensors(cells)))
    return Destination(False, confinement=confinement, contenders=contenders, if_closed_wins=closed)


def _closed_class(classes: Classes, cells: Cells, attracts: bool) -> Destination:
    """It `attracts` if every configuration leads to it, also those that the start does not."""
    if attracts:
        filled = on_cells(MPS.product(np.eye(cells.site_states)[classes.anchor]), cells)
        with suppress(Undecided):
            return Destination(True, filled, classes.recurrent.tensors(cells))
        return Destination(True, filled)
    recurrent = classes.recurrent.tensors(cells)
    return Destination(True, _spread_over(recurrent), recurrent, confinement=recurrent)


def _indicator(subset: Subset | None, cells: Cells) -> Indicator | None:
    return None if subset is None else subset.tensors(cells)


def _spread_over(indicator: Indicator) -> MPS:
    """Every configuration of the set equally likely."""
    return MPS(indicator, -MPS(indicator).log_total())
