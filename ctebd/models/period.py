"""Whether rates that depend on time repeat with a given period."""

import numpy as np

from ctebd.models.chain import Chain
from ctebd.models.errors import ModelError
from ctebd.models.pieces import Unresolved, resolve

_SPOTS = np.array([0.1127, 0.4363, 0.8873])  # within each piece on which the rates are smooth
_RESOLVED_PERIODS, _LATER_PERIODS = 3, (10, 10**3, 10**5)
_MISMATCH = 1e-8  # of a rate's largest value, for each period that has passed
_ENTRIES_AT_ONCE = 1 << 18


def check_period(chain: Chain, period: float) -> None:
    """It looks at every feature of the first few periods, and at the same phases in some far later ones."""
    try:
        edges = resolve(chain, period * np.arange(1, _RESOLVED_PERIODS + 1)).edges
    except Unresolved as error:
        raise ModelError(f"period: {error}") from None
    wide = np.diff(edges) > _MISMATCH * period  # round-off in a late time could miss a narrower piece
    times = (edges[:-1, None] + np.diff(edges)[:, None] * _SPOTS)[wide].ravel()
    times = np.concatenate([times + period * periods for periods in (0, *_LATER_PERIODS)])
    periods, phases = np.divmod(times, period)
    for rate in chain.driven_rates:
        parts = np.array_split(np.arange(len(times)), 1 + len(times) * rate.places.total // _ENTRIES_AT_ONCE)
        largest = max(rate(phases[part]).max(initial=0.0) for part in parts)
        for part in parts:
            first, later = rate(phases[part]), rate(times[part])
            for row, place in np.argwhere(np.abs(later - first) > _MISMATCH * largest * (1 + periods[part, None]))[:1]:
                raise ModelError(
                    f"period: {rate.what} does not repeat every {period:.12g}: it is {first[row, place]:.9g} at "
                    f"t = {phases[part][row]:.9g}, but {later[row, place]:.9g} at t = {times[part][row]:.9g}"
                )
