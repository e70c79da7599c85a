"""The derivative of the generator in each of several directions, as events."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.models.parameters import Parameters
from ctebd.operators.operator import Operator
from ctebd.operators.summands import Summand, gains, losses
from ctebd.states.products import pairing
from ctebd.states.state import State
from ctebd.varying.derivatives.found import Direction


class Part(NamedTuple):
    event: Event
    sign: float
    directions: np.ndarray  # to which each of the event's places belongs


class Changes:
    """No rate may depend on time."""

    def __init__(self, parameters: Parameters, directions: list[Direction]) -> None:
        self.chain, self.count = parameters.chain, len(directions)
        self.parts: list[Part] = []
        for name in dict.fromkeys(direction.name for direction in directions):
            numbers = np.zeros(len(parameters.acts(name)), dtype=int)
            for number, direction in enumerate(directions):
                if direction.name == name:
                    numbers[slice(None) if direction.place is None else direction.place] = number
            self.parts += [Part(event, sign, numbers[owners]) for event, sign, owners in parameters.slopes(name)]

    @property
    def keep_the_moves(self) -> bool:
        """Whether they change only moves that have a rate already, and so open no way to other configurations."""
        known = {move for event in self.chain.events for move in _moves(self.chain, event)}
        for event, _, _ in self.parts:
            for move in _moves(self.chain, event):
                if move not in known and not (_of_own_site(event) and move[:1] in known):
                    return False
        return True

    @property
    def keep_the_ends(self) -> bool:
        """Whether the same reactions count for the current at the ends. One does if only there it has a rate."""
        at_ends = {_of_own_site(event) for event in self.chain.events if event.boundary == "ends"}
        changed = [own.event for own in self.parts if own.event.boundary == "ends" or not own.event.boundary]
        return all((event.boundary == "ends") == (_of_own_site(event) in at_ends) for event in changed)

    def summands(self, operator: Operator, direction: int) -> list[Summand]:
        found = []
        for part in self.parts:
            if (chosen := part.directions == direction).any():
                for own in self._summands(operator, part):
                    found.append(own._replace(sites=own.sites[chosen], coefficients=own.coefficients[chosen]))
        return found

    def between(self, operator: Operator, function: State, vector: State) -> np.ndarray:
        """function . dH vector, in every direction."""
        found, pair = np.zeros(self.count), pairing(function, vector)
        for part in self.parts:
            for summand in self._summands(operator, part):
                found += np.bincount(part.directions, pair.elements(summand), self.count)
        return found

    def traffic(self, flux: Callable[[Event], np.ndarray]) -> np.ndarray:
        """The sum of the sizes of their fluxes, in every direction."""
        return sum(
            (np.bincount(own.directions, flux(own.event), self.count) for own in self.parts), np.zeros(self.count)
        )

    def currents(self, flux: Callable[[Event], np.ndarray]) -> np.ndarray:
        """Shaped (bond, direction): how the current changes while the state stays as it is."""
        found = np.zeros((self.chain.lattice.bonds(self.chain.N), self.count))
        for event, sign, directions in self.parts:
            for bonds, particles in self.chain.crossings(event):
                np.add.at(found, (bonds, directions), sign * particles * flux(event))
        return found

    def counts(self, flux: Callable[[Event], np.ndarray]) -> np.ndarray:
        """The same for the rate of the count."""
        found = np.zeros(self.count)
        for event, sign, directions in self.parts:
            np.add.at(found, directions, sign * event.count * flux(event))
        return found

    def _summands(self, operator: Operator, part: Part) -> list[Summand]:
        rates, weight = part.sign * self.chain.rates(part.event, 0.0), np.exp(operator.log_weight(part.event))
        return gains(self.chain, part.event, weight * rates) + losses(self.chain, part.event, rates)


def _moves(chain: Chain, event: Event) -> Iterator[tuple[tuple[int, int, int], ...]]:
    """At each place, its sites with their states before and after. Any neighbours that it counts come last."""
    for sites in chain.sites(event).tolist():
        yield tuple(zip(sites, event.source, event.target, strict=True))


def _of_own_site(event: Event) -> tuple[int, int] | None:
    """The change of its first site, if it changes no other."""
    return (event.source[0], event.target[0]) if event.source[1:] == event.target[1:] else None
