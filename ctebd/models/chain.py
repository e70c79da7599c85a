"""A process on a chain with every parameter filled in: all that a solver knows about a model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Event:
    """One reaction on one site or two neighbouring sites, with its rate at each place."""

    source: tuple[int, ...]
    target: tuple[int, ...]
    # An array over places (N sites, or N - 1 bonds). A rate that depends on time is a picklable function
    # from an array of times to an array shaped (time, place).
    rates: np.ndarray | Callable[[np.ndarray], np.ndarray]
    count: float = 0.0
    # Particles carried to the right: across the bond for two sites; for one site, across bond 0 or bond N.
    flow: int = 0
    boundary: str | None = None  # "left" or "right" for a one-site event that exchanges with a reservoir

    def rates_at(self, times: np.ndarray) -> np.ndarray:
        """Rates shaped (time, place)."""
        if callable(self.rates):
            return self.rates(times)
        return np.broadcast_to(self.rates, (len(times), len(self.rates)))


@dataclass(frozen=True, eq=False)
class Chain:
    """N sites, their local states (the first is empty) and the events that change them."""

    N: int
    states: tuple[str, ...]
    events: tuple[Event, ...]

    @property
    def d(self) -> int:
        return len(self.states)

    @property
    def time_dependent(self) -> bool:
        return any(callable(event.rates) for event in self.events)

    def current_weights(self, time: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What multiplies the local probabilities in the current: at the entry, on each bond and at the exit."""
        at_entry, inside, at_exit = np.zeros(self.d), np.zeros((self.N - 1, self.d, self.d)), np.zeros(self.d)
        for event in self.events:
            if not event.flow:
                continue
            flows = event.flow * event.rates_at(np.array([time]))[0]
            if len(event.source) == 2:
                inside[:, event.source[0], event.source[1]] += flows
            elif event.boundary == "left":
                at_entry[event.source] += flows[0]
            elif event.boundary == "right":
                at_exit[event.source] += flows[-1]
        return at_entry, inside, at_exit

    def bond_terms(self, time: float = 0.0, tilt: float = 0.0) -> np.ndarray:
        """The terms h of dP/dt = sum(h) P, shaped (bond, to, from) with the left site as the major index."""
        shapes, amplitudes = self.term_shapes(tilt), self.term_amplitudes(np.array([time]))[0]
        return np.einsum("bk,kij->bij", amplitudes, shapes)

    def term_shapes(self, tilt: float = 0.0) -> np.ndarray:
        """Unit-rate generators (term, to, from). A one-site event gives two: on a bond's left and right site."""
        identity = np.eye(self.d)
        shapes: list[np.ndarray] = []
        for event in self.events:
            dimensions = (self.d,) * len(event.source)
            source = np.ravel_multi_index(event.source, dimensions)
            generator = np.zeros((self.d ** len(dimensions),) * 2)
            generator[np.ravel_multi_index(event.target, dimensions), source] += np.exp(tilt * event.count)
            generator[source, source] -= 1.0
            one_site = len(dimensions) == 1
            shapes += [np.kron(generator, identity), np.kron(identity, generator)] if one_site else [generator]
        return np.reshape(shapes, (len(shapes), self.d**2, self.d**2))

    def term_amplitudes(self, times: np.ndarray) -> np.ndarray:
        """What multiplies each of `term_shapes`, shaped (time, bond, term).

        A one-site event is shared equally by the bonds beside its site.
        """
        share = np.full(self.N, 0.5)
        share[[0, -1]] = 1.0
        columns = []
        for event in self.events:
            rates = event.rates_at(times)
            if len(event.source) == 1:
                shared = rates * share
                columns += [shared[:, :-1], shared[:, 1:]]
            else:
                columns.append(rates)
        return np.stack(columns, axis=-1) if columns else np.zeros((len(times), self.N - 1, 0))
