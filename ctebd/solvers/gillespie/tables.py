"""A chain's events as tables that the compiled loop reads.

Every event belongs to one bond: a one-site event to the bond on its site's right, or on the last site's left.
Bonds 0 and N, and sites 0 and N + 1, are idle padding, so that the loop needs no special case at the ends.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctebd.models.chain import Chain, Event


class Tables(NamedTuple):
    """The first three axes are (bond, left state, right state)."""

    rate: np.ndarray  # of all the moves together
    group: np.ndarray  # the place of that rate in `group_rates`
    moves: np.ndarray  # how many there are
    threshold: np.ndarray  # (..., move): the running sum of their rates
    outcome: np.ndarray  # (..., move, side): the states they leave behind
    group_rates: np.ndarray  # the distinct rates, ascending from 0


def tabulate(chain: Chain) -> Tables:
    shape = chain.N + 1, chain.d, chain.d
    moves = np.zeros(shape, dtype=np.uint32)
    entries = []
    for event in chain.events:
        for bonds, rates, source, target in _on_bonds(event, chain.N, chain.d):
            place = (bonds[rates > 0], *source)
            entries.append(((*place, moves[place]), rates[rates > 0], target))
            moves[place] += 1
    threshold = np.zeros((*shape, max(1, int(moves.max()))))
    outcome = np.zeros((*threshold.shape, 2), dtype=np.uint8)
    for slot, rates, target in entries:
        threshold[slot], outcome[slot] = rates, target
    threshold = threshold.cumsum(axis=-1)
    rate = threshold[..., -1].copy()
    group_rates, group = np.unique(rate, return_inverse=True)
    return Tables(rate, group.reshape(shape).astype(np.uint32), moves, threshold, outcome, group_rates)


def _on_bonds(event: Event, N: int, d: int) -> Iterator[tuple[np.ndarray, np.ndarray, tuple, tuple]]:
    rates, bonds = event.rates_at(np.zeros(1))[0], np.arange(1, N)
    if len(event.source) == 2:
        yield bonds, rates, event.source, event.target
        return
    for other in range(d):
        yield bonds, rates[:-1], (*event.source, other), (*event.target, other)
        yield bonds[-1:], rates[-1:], (other, *event.source), (other, *event.target)
