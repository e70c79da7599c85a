"""What rates that depend on time demand of the steps. Extrapolation in dt assumes that they are smooth over each."""

import numpy as np
from scipy.ndimage import median_filter

from ctebd.models.chain import Chain

_SAMPLES = 1 << 14
_ENTRIES_AT_ONCE = 1 << 20


def jump_times(chain: Chain, times: tuple[float, ...]) -> list[float]:
    """Where a rate jumps before the last time, other than at these times. Each must become the end of a step."""
    if not chain.time_dependent or not times[-1]:
        return []
    grid = np.linspace(0, times[-1], _SAMPLES + 1)
    values = _signature(chain, grid)
    changes, noise = np.abs(np.diff(values)), 1e-11 * np.abs(values).max()
    (suspects,) = np.nonzero(changes > 1.5 * median_filter(changes, 5, mode="mirror") + noise)
    if not suspects.size:
        return []
    before, after = grid[suspects], grid[suspects + 1]
    for _ in range(40):
        middle = (before + after) / 2
        first, second = np.abs(np.diff([_signature(chain, at) for at in (before, middle, after)], axis=0))
        before, after = np.where(first > second, before, middle), np.where(first > second, middle, after)
    jumps = after[np.abs(_signature(chain, after) - _signature(chain, before)) > noise]
    known = [0.0, *times]
    for jump in jumps.tolist():
        if np.abs(np.subtract(known, jump)).min() > 1e-12 * times[-1]:
            known.append(jump)
    return known[len(times) + 1 :]


def first_step(chain: Chain, end: float, fastest_rate: float) -> float:
    """The coarsest step worth taking. Regular samples could miss a fast oscillation, so these are random."""
    if not chain.time_dependent or not end:
        return 1 / fastest_rate
    times = np.sort(np.random.default_rng(0).uniform(0, end, 256))
    largest = max(float(event.rates_at(times).max()) for event in chain.events)
    dt, values = min(1 / max(fastest_rate, largest), end), _signature(chain, times)
    spread = np.abs(values - np.median(values)).mean()
    for _ in range(20):
        later = np.minimum(times + dt * np.linspace(0.5, 1, len(times)), end)
        if np.abs(_signature(chain, later) - values).mean() <= 0.5 * spread:
            break
        dt /= 2
    return dt


def _signature(chain: Chain, times: np.ndarray) -> np.ndarray:
    """One number for each time that changes whenever any rate does."""
    rng, total = np.random.default_rng(0), np.zeros(len(times))
    pieces = np.array_split(times, 1 + len(times) * chain.N // _ENTRIES_AT_ONCE)
    for event in chain.events:
        if callable(event.rates):
            weights = rng.uniform(1, 2, event.rates.places.total)
            total += np.concatenate([event.rates_at(piece) @ weights for piece in pieces])
    return total
