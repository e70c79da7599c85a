"""The generator H of dP/dt = H P, as a list of events.

An event with the rate w takes a configuration x to y. It adds its gain w exp(tilt count) to H[y, x], and takes its loss
w from H[x, x]. If y is in the target, there is only the loss.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctebd.models.cells import Cells, cells_of
from ctebd.models.chain import Chain, Event
from ctebd.models.row import row_of
from ctebd.models.target import Target


@dataclass(frozen=True, eq=False)
class Operator:
    """`terms_of` gives it as bond terms, and `matrix_of` as a sparse matrix."""

    chain: Chain
    tilt: float = 0.0
    target: Target | None = None
    transposed: bool = False
    together: tuple[tuple[int, ...], ...] = ()  # sites that one bond term must see at once, to recognise the target
    orders: int = 0  # of the derivatives with respect to the tilt that an evolution carries along
    period: float = 0.0  # of rates that depend on time, if they repeat. Its limit is then the cycle at time 0.

    def tilted(self, tilt: float) -> "Operator":
        """It weights each history by exp(tilt count)."""
        return replace(self, tilt=self.tilt + tilt)

    def stopped(self, target: Target) -> "Operator":
        """It removes each history when that first meets the target."""
        stopped = replace(self, target=target)
        seen = [sites for event in self.chain.events for sites in stopped.watched(event).values()]
        return replace(stopped, together=(*seen, *map(tuple, target.sites.tolist())) if target.local else ())

    def adjoint(self) -> "Operator":
        """The transpose, which evolves a function of the configuration backward."""
        return replace(self, transposed=not self.transposed)

    @cached_property
    def before_start(self) -> "Operator":
        """The plain generator, with the rates that hold until time 0. It keeps the cells.

        Unless they repeat, they are held at their values just before that time.
        """
        if self.period:
            return Operator(self.chain, together=self.together, period=self.period)
        return Operator(self.chain.before_start(), together=self.together)

    @property
    def conserves(self) -> bool:
        """Whether the total stays 1. If not, dividing by it magnifies whatever grows faster or decays more slowly."""
        return not (self.tilt or self.target or self.transposed)

    def log_weight(self, event: Event) -> float:
        """The logarithm of the factor between an event's gain and its loss."""
        return self.tilt * event.count

    @cached_property
    def largest_growth_rate(self) -> float:
        """How fast the tilt would change the total if every event could happen at once, and none took from another."""
        chain = self.chain
        return float(sum(abs(np.expm1(self.log_weight(own))) * chain.rates(own, 0.0).sum() for own in chain.events))

    def cells(self, merge: int = 1) -> Cells:
        """The row of cells on which it is a sum of bond terms. Raises TooWide."""
        return cells_of(self.chain, merge, self.together)

    def row(self, merge: int = 1) -> Cells:
        """The row of cells for its MPO, on a lattice of any width. Only a footprint or `merge` can raise TooWide."""
        return row_of(self.chain, merge)

    def watched(self, event: Event) -> dict[int, tuple[int, ...]]:
        """For each of its places at which the event may enter a local target, all the sites that decide it."""
        if not (self.target and self.target.local):
            return {}
        return {
            row: (*sites, *(site for threat in threats for site, _ in threat))
            for row, sites in enumerate(self.chain.sites(event).tolist())
            if (threats := self.target.threats(sites, event.source, event.target))
        }
