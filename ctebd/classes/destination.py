"""What the reactions say about where an evolution ends. It decides which short cuts are safe, and what to watch."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ctebd.classes.classes import Classes
from ctebd.classes.diagram import Undecided
from ctebd.classes.fate import Fate
from ctebd.classes.subset import Subset
from ctebd.models.cells import Cells
from ctebd.states.grouping import on_cells
from ctebd.states.mps import MPS

Indicator = list[np.ndarray]  # the MPS that is 1 on a set of configurations, and 0 elsewhere


@dataclass(frozen=True, eq=False)
class Destination:
    """Its states and sets have a tensor for each cell."""

    forgets: bool  # whether every way leads to the same end, so that the errors on the way die out
    entrance: MPS | None = None  # a state in the only closed class, if the way there may take ages
    closed_class: Indicator | None = None  # that class, if it is not known to be everything
    confinement: Indicator | None = None  # what truncation and round-off must not leave, since they would not return
    transient: Indicator | None = None  # what the probability must have left
    # Where the total changes, the class that grows fastest wins, however slowly it is reached. These starts seek it.
    contenders: list[MPS] = field(default_factory=list)
    if_closed_wins: "Destination | None" = None  # where the first contender is the only closed class
    dies: bool = False  # whether a target takes all of the weight in the end
    spares: bool = False  # whether it takes only some
    doubt: str = ""

    @property
    def absorbs(self) -> bool:
        """Whether it is a single configuration."""
        return self.closed_class is not None and all(tensor.sum() == 1 for tensor in self.closed_class)


@lru_cache(maxsize=2)
def destination_of(classes: Classes, cells: Cells, loads: bool) -> Destination:
    """Unless the algorithm `loads` states, it can be neither moved nor confined."""
    try:
        if isinstance(classes, Fate):
            return _stopped(classes, cells)
        if classes.irreducible:
            return Destination(forgets=True)
        if not classes.operator.conserves:
            return _tilted(classes, cells)
        if classes.anchor is None:
            return Destination(False, transient=_indicator(classes.transient, cells))
        closed = _closed_class(classes, cells, attracts=classes.filling is not None)
        if loads:
            return closed
        transient = _indicator(classes.transient, cells)
        return Destination(classes.filling is not None, closed_class=closed.closed_class, transient=transient)
    except Undecided as error:
        doubt = f"the steady state may be only long-lived, since {error}"
        return Destination(forgets=False, dies=isinstance(classes, Fate), doubt=doubt)


def reachable(classes: Classes, cells: Cells) -> Indicator | None:
    """What the start can reach, unless that is everything. Raises Undecided."""
    # Gates and the sink see to the target itself, so a confinement need not.
    return _indicator(classes.surviving_or_met if isinstance(classes, Fate) else classes.reachable, cells)


def _stopped(fate: Fate, cells: Cells) -> Destination:
    confinement = reachable(fate, cells)
    if not fate.certain:
        return Destination(False, confinement=confinement, transient=_indicator(fate.undetermined, cells), spares=True)
    spread = _spread_over(fate.surviving.tensors(cells))
    return Destination(False, confinement=confinement, contenders=[spread], dies=True)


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
