"""Draw configurations, shaped (trajectory, site), from a distribution."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ctebd.models.chain import Chain
from ctebd.states.distribution import NEGLIGIBLE_CLIPPING, Distribution
from ctebd.states.grouping import distribution_of
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.states.scattered import Scattered

Draw = Callable[[int, np.random.Generator], np.ndarray]
_ROUND_OFF = 1e-6  # a probability that is more negative is a fault of the state
_NEGATIVE = "the initial MPS gives negative probabilities, so gillespie cannot draw from it"


def drawing(chain: Chain, start: MPS | Particles | np.ndarray) -> Draw:
    """An array is a whole vector."""
    if isinstance(start, Scattered):
        return partial(start.drawn, chain)
    if isinstance(start, Particles):
        return partial(_placements, chain, start)
    if isinstance(start, np.ndarray):
        return partial(_entries, chain, _thresholds(start[None])[0])
    if start.bond_dimension == 1:
        weights = np.array(start.tensors)[:, 0, :, 0]
        return partial(_independent, chain, _thresholds(weights / weights.sum(axis=1, keepdims=True)))
    return partial(_site_by_site, chain, distribution_of(start))


def _independent(chain: Chain, thresholds: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    drawn = np.zeros((count, len(thresholds)), dtype=chain.state_type)
    if ((thresholds == 0) | (thresholds == 1)).all():
        return drawn + (thresholds == 0).sum(axis=1, dtype=drawn.dtype)
    picks = rng.random(drawn.shape)
    for threshold in thresholds.T:
        drawn += picks >= threshold
    return drawn


def _site_by_site(chain: Chain, state: Distribution, count: int, rng: np.random.Generator) -> np.ndarray:
    configurations, clipped = state.draw(count, rng)
    if clipped > NEGLIGIBLE_CLIPPING:
        raise ValueError(_NEGATIVE)
    return configurations.astype(chain.state_type)


def _entries(chain: Chain, thresholds: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    index = np.searchsorted(thresholds, rng.random(count), side="right")
    return np.column_stack(np.unravel_index(index, (chain.d,) * chain.N)).astype(chain.state_type)


def _placements(chain: Chain, start: Particles, count: int, rng: np.random.Generator) -> np.ndarray:
    """Shrink every particle to one site, shuffle, and let them grow again.

    On a ring no particle then lies across the seam. Every placement has equally many such seams, so a random turn
    makes them all equally likely.
    """
    number, extra, ring = start.count, chain.footprint - 1, chain.lattice.periodic
    room = chain.N - extra * (number if ring else max(0, number - 1))
    shuffled = rng.permuted(np.tile(np.arange(room) < number, (count, 1)), axis=1)
    sites = np.nonzero(shuffled)[1].reshape(count, number) + extra * np.arange(number)
    if ring:
        sites = (sites + rng.integers(chain.N, size=(count, 1))) % chain.N
    drawn = np.zeros((count, chain.N), dtype=np.uint8)
    drawn[np.arange(count)[:, None], sites] = 1 + rng.choice(len(start.shares), sites.shape, p=start.shares)
    return drawn


def _thresholds(probabilities: np.ndarray) -> np.ndarray:
    if not (probabilities > -_ROUND_OFF).all():
        raise ValueError(_NEGATIVE)
    sums = np.maximum(probabilities, 0).cumsum(axis=1)
    return sums[:, :-1] / sums[:, -1:]
