"""Where the mean numbers of a model with capacities can come to rest, if every site is an independent Poisson one.

A switch has several such wells. The sweeps give weight to all of them, so that none goes unseen.
"""

import numpy as np

from ctebd.models.chain import Chain
from ctebd.states.scattered import poisson

_RANDOM_STARTS = 3
_STEPS, _STEPS_PER_SITE, _MOST_STEPS = 100, 2, 400  # a step is about half the lifetime of a particle on each site
_LEAST_MEAN, _MOST_GROWTH = 1e-6, 4.0
_AT_REST, _APART = 1e-3, 0.5  # distances in the root of a mean, in which a standard deviation is 1/2


def wells(chain: Chain) -> np.ndarray:
    """Their means, shaped (well, site), from starts in which each site is empty or full.

    If none of those comes to rest, it is where the empty lattice has got to.
    """
    capacities, sites = np.array(chain.capacities), np.arange(chain.N)
    is_full = np.vstack([sites < 0, sites % 2 == 0, np.random.default_rng(0).random((_RANDOM_STARTS, chain.N)) < 0.5])
    means = np.where(np.vstack([is_full, ~is_full]), capacities, 0.1)
    for _ in range(min(_STEPS + _STEPS_PER_SITE * chain.N, _MOST_STEPS)):
        gained, lost = _turnover(chain, poisson(means, chain))
        growth = np.where(gained + lost > 0, gained / np.maximum(lost, gained / _MOST_GROWTH + 1e-300), 1.0)
        before, means = means, (means * (1 + growth) / 2).clip(_LEAST_MEAN, _MOST_GROWTH * capacities)
        if (moved := _distance(means, before)).max() < _AT_REST**2:
            break
    found: list[np.ndarray] = []
    for own in means[moved < _AT_REST]:
        if all(_distance(own, other) > _APART for other in found):
            found.append(own)
    return np.array(found or means[:1])


def differ(wells: np.ndarray) -> np.ndarray:
    """For each site, whether it tells some of the wells apart."""
    return np.ptp(np.sqrt(wells), axis=0) > _APART


def _distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.abs(np.sqrt(one) - np.sqrt(other)).max(axis=-1)


def _turnover(chain: Chain, distributions: np.ndarray) -> np.ndarray:
    """Shaped (2, start, site): the particles that each site gains in a unit of time, and those that it loses."""
    turnover = np.zeros((2, chain.N, len(distributions)))
    for event in chain.events:
        change, sites = event.change, chain.sites(event)
        assert change
        kinds, rates = change.kinds[event.places], chain.rates(event, 0.0)
        for kind in np.unique(kinds).tolist():
            own = sites[kinds == kind]
            factors = np.einsum("xpcn,kcn->pxkc", distributions[:, own], change.terms(kind))
            fluxes = rates[kinds == kind, None] * factors.prod(axis=3).sum(axis=2).clip(0.0)
            for column, step in enumerate(change.steps):
                np.add.at(turnover[int(step < 0)], own[:, column], abs(step) * fluxes)
    return turnover.swapaxes(1, 2)
