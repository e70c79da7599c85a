"""Observables as sums of products of functions of single sites, which is what the backward equation takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctebd.models.chain import Chain, Event
from ctebd.operators.summands import Summand, diagonal
from ctebd.varying.derivatives.changes import Changes

Function = list[Summand]
WITH_FUNCTIONS = ("density", "mean_density", "current", "count_rate")


class Functions(NamedTuple):
    """An observable whose every entry is the mean of one of a few functions."""

    functions: list[Function]
    of_entry: np.ndarray  # in the shape of the observable: which of them
    entries: np.ndarray  # for each function, the entry that it is by definition, in the flattened observable


def functions_of(name: str, chain: Chain, changes: Changes, steady: bool) -> Functions:
    sites, occupied = np.arange(chain.N)[:, None], (np.arange(chain.d) > 0)[None] + 0.0
    if name == "density":
        return Functions([diagonal(own[None], occupied, np.ones(1)) for own in sites], sites[:, 0], sites[:, 0])
    if name == "current":
        return _currents(chain, changes, steady)
    if name == "mean_density":
        function = diagonal(sites, occupied, np.full(chain.N, 1 / chain.N))
    else:
        counted = [event for event in chain.events if event.count]
        function = [own for event in counted for own in _rate(chain, event, np.full(len(event.places), event.count))]
    return Functions([function], np.array(0), np.zeros(1, dtype=int))


def at_fixed_state(name: str, changes: Changes, flux: Callable[[Event], np.ndarray]) -> np.ndarray | None:
    """How an observable that is a rate changes with the rates themselves. Directions are its last axis."""
    if name == "current":
        return changes.currents(flux)
    return changes.counts(flux) if name == "count_rate" else None


def _rate(chain: Chain, event: Event, weights: np.ndarray) -> Function:
    """The rate of an event, with a weight at each of its places."""
    chosen, ready = weights != 0, np.eye(chain.d)[list(event.source)]
    return (
        diagonal(chain.sites(event)[chosen], ready, (weights * chain.rates(event, 0.0))[chosen]) if chosen.any() else []
    )


def _currents(chain: Chain, changes: Changes, steady: bool) -> Functions:
    """In a steady state, a site that gains and loses only across its two bonds has the same current in both."""
    crossings = {event: _crossings(chain, event) for event in (*chain.events, *(own.event for own in changes.parts))}
    bonds = np.arange(chain.lattice.bonds(chain.N))
    differs = np.ones(len(bonds), dtype=bool)
    if steady and not chain.lattice.edges:
        differs[2 if chain.lattice.periodic else 1 :] = False
        for event, crossed in crossings.items():
            unexplained = crossed[:-1] - crossed[1:] - _gains(chain, event)
            differs[1:] |= abs(unexplained).sum(axis=1) > 0
    functions = [
        [own for event in chain.events for own in _rate(chain, event, crossings[event][[bond]].toarray()[0])]
        for bond in bonds[differs]
    ]
    return Functions(functions, np.cumsum(differs) - 1, bonds[differs])


def _crossings(chain: Chain, event: Event) -> sparse.csr_array:
    """Shaped (bond, place)."""
    places = np.arange(len(event.places))
    found = sparse.csr_array((chain.lattice.bonds(chain.N), len(places)))
    for bonds, particles in chain.crossings(event):
        found = found + sparse.csr_array((particles, (bonds, places)), shape=found.shape)
    return found


def _gains(chain: Chain, event: Event) -> sparse.csr_array:
    """Shaped (site, place): how the event changes whether the site is occupied."""
    sites, gained = chain.sites(event), (np.array(event.target) > 0) - (np.array(event.source) > 0).astype(float)
    places = np.repeat(np.arange(len(sites)), sites.shape[1])
    return sparse.csr_array((np.tile(gained, len(sites)), (sites.ravel(), places)), shape=(chain.N, len(sites)))
