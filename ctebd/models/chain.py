"""A process with every parameter filled in, as events on sites: all that an operator knows about a model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctebd.models.changes import Change
from ctebd.models.lattice import OPEN, Lattice
from ctebd.models.rates import DrivenRate


@dataclass(frozen=True, eq=False)
class Event:
    """One reaction, with its rate at each place."""

    source: tuple[int, ...]
    target: tuple[int, ...]
    rates: np.ndarray | DrivenRate  # over places
    count: float = 0.0
    # Particles carried to the right across the bond at the place; a tuple goes on over the bonds after it.
    flow: int | tuple[int, ...] = 0
    # An exchange with a reservoir: "left" crosses bond 0 and "right" bond N. "ends" is both, with the left's flow.
    boundary: str | None = None
    offsets: tuple[int, ...] | None = None  # of its sites from the place, where they are not simply neighbours
    width: int = 0  # of the run of sites that is its place, if that is more than `source` has
    listed: np.ndarray | None = None  # (place, column): the sites of each place, if it is no run of neighbours
    # With capacities: what it adds to the numbers, and how its rate falls short of `rates` at each. `source` and
    # `target` are then only the smallest numbers that it can act on, and what becomes of them.
    change: Change | None = None

    @property
    def span(self) -> int:
        return self.width or len(self.source)

    def rates_at(self, times: np.ndarray) -> np.ndarray:
        """Rates shaped (time, place)."""
        if isinstance(self.rates, DrivenRate):
            return self.rates(times)
        return np.broadcast_to(self.rates, (len(times), len(self.rates)))

    @cached_property
    def places(self) -> np.ndarray:
        """Those where it can ever happen."""
        return self.rates.active if isinstance(self.rates, DrivenRate) else np.flatnonzero(self.rates)


@dataclass(frozen=True, eq=False)
class Chain:
    """N sites on a lattice, their local states (the first is empty) and the events that change them."""

    N: int
    states: tuple[str, ...]
    events: tuple[Event, ...]
    lattice: Lattice = OPEN
    footprint: int = 1  # occupied sites are never closer than this
    capacities: tuple[int, ...] = ()  # of each site, if a state is a number of particles. d is the largest, plus 1.
    bounded: bool = False  # whether those are part of the model, so that it is no fault if they block an event

    @property
    def d(self) -> int:
        return len(self.states)

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many of the d states each site has."""
        return np.array(self.capacities) + 1 if self.capacities else np.full(self.N, self.d)

    @cached_property
    def contents(self) -> np.ndarray:
        """The particles in each state."""
        return np.arange(self.d) if self.capacities else np.minimum(np.arange(self.d), 1)

    @cached_property
    def configurations(self) -> int:
        """How many there are, or at least 2^64."""
        return math.prod(self.sizes[:64].tolist())

    @property
    def most_particles(self) -> int:
        return sum(self.capacities) if self.capacities else self.N

    @property
    def may_overflow(self) -> bool:
        """Whether it has capacities that are meant never to be reached."""
        return bool(self.capacities) and not self.bounded

    @property
    def state_type(self) -> type[np.unsignedinteger]:
        """Of a site in a list of configurations."""
        return np.uint16 if self.capacities else np.uint8

    @property
    def driven_rates(self) -> list[DrivenRate]:
        return [event.rates for event in self.events if isinstance(event.rates, DrivenRate)]

    @property
    def time_dependent(self) -> bool:
        return bool(self.driven_rates)

    @cached_property
    def rate_range(self) -> tuple[float, float]:
        """The slowest and the fastest rate of an event at time 0. Both are 1 if nothing happens."""
        rates = np.concatenate([np.zeros(1), *(self.rates(event, 0.0) for event in self.events)])
        return (float(rates[rates > 0].min()), float(rates.max())) if rates.any() else (1.0, 1.0)

    def rates(self, event: Event, time: float) -> np.ndarray:
        """At each of the event's `places`."""
        return event.rates_at(np.array([time]))[0, event.places]

    def sites(self, event: Event) -> np.ndarray:
        """The sites that `source` and `target` speak of, at each of the event's `places`."""
        runs = self._runs(event)
        return runs[:, event.offsets] if event.offsets else runs

    def _runs(self, event: Event) -> np.ndarray:
        runs = self.lattice.runs(self.N, event.span) if event.listed is None else event.listed
        return runs[event.places]

    @cached_property
    def listed_sites(self) -> tuple[tuple[int, ...], ...]:
        """Each set of several sites that an event lists."""
        listing = [event for event in self.events if event.listed is not None and len(event.source) > 1]
        return tuple(dict.fromkeys(tuple(row) for event in listing for row in np.sort(self.sites(event)).tolist()))

    def crossings(self, event: Event) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What the event adds to the current: a bond and a number of particles, at each of its `places`."""
        flows = event.flow if isinstance(event.flow, tuple) else (event.flow,)
        places = event.places
        if event.boundary and self.lattice.is_open and flows[0]:
            at_exit = np.full(len(places), event.boundary == "right")
            if event.boundary == "ends":
                at_exit = self._runs(event)[:, 0] > 0
            yield self.N * at_exit, flows[0] * np.where(at_exit & (event.boundary == "ends"), -1.0, 1.0)
        elif not event.boundary:
            for offset, flow in enumerate(flows):
                if flow and event.listed is not None:
                    start, end = self._runs(event)[:, offset : offset + 2].T
                    for bonds, signs in self.lattice.crossed(self.N, start, end):
                        yield bonds, flow * signs
                elif flow:
                    yield (places + offset) % (self.lattice.bonds(self.N) - 1) + 1, np.full(len(places), float(flow))

    def before_start(self) -> "Chain":
        """With its rates held at their values just before time 0."""
        events = [
            replace(event, rates=event.rates.before_start()) if isinstance(event.rates, DrivenRate) else event
            for event in self.events
        ]
        return replace(self, events=tuple(events))
