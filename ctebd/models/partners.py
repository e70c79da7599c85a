"""Pairs of sites that regulate each other, as the two genes of a switch do."""

import numpy as np

from ctebd.models.chain import Chain

_MOST_SITES = 32  # A pair is costly to treat as one, so a longer lattice has none.
_MOST_STATES = 2**15  # of a pair


def partners(chain: Chain) -> list[tuple[int, int]]:
    """In a model with capacities. No site is in two pairs, and the stronger goes first."""
    if chain.N > _MOST_SITES:
        return []
    feels = np.zeros((chain.N, chain.N))  # by how much the number on the second can change the rates of the first
    for event in chain.events:
        change = event.change
        assert change
        for sites, kind, rate in zip(
            chain.sites(event), change.kinds[event.places], chain.rates(event, 0.0), strict=True
        ):
            for column, site in enumerate(sites):
                factors = change.factors[kind, column, max(0, -change.steps[column]) : chain.sizes[site]]
                spread = np.ptp(factors) + np.ptp(change.joint[kind], axis=column).max()
                feels[sites[np.flatnonzero(change.steps)], site] += abs(rate) * spread
    strengths, pairs = np.triu(feels * feels.T, 1) * (np.outer(chain.sizes, chain.sizes) <= _MOST_STATES), []
    while strengths.any():
        one, other = map(int, np.unravel_index(strengths.argmax(), strengths.shape))
        strengths[[one, other]] = strengths[:, [one, other]] = 0.0
        pairs.append((one, other))
    return pairs
