"""Cut time into pieces on which every rate is smooth, and has no feature narrower than the piece."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ctebd.models.chain import Chain
from ctebd.models.enclosure import Enclosure

MOST_PIECES = 500_000
_NEGLIGIBLE = 1e-15  # events that a piece may hide
_SAME_TIME = 16 * np.finfo(float).eps  # relative: so close that no step fits between
_ENTRIES_AT_ONCE = 1 << 18


class Unresolved(ArithmeticError):
    """The rates do more than can be followed."""


class Pieces(NamedTuple):
    edges: np.ndarray  # ascending, from 0
    fastest: np.ndarray  # for each piece, a bound on every rate that depends on time


def resolve(chain: Chain, times: Iterable[float]) -> Pieces:
    """Up to the last finite time. Each of the times is an edge, and so is each jump or kink of a rate."""
    marks = np.array(sorted({0.0, *(time for time in times if time < np.inf)}))
    floor = _SAME_TIME**2 * marks[-1]  # doubles are ever denser towards 0, where halving must stop too

    def switches(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return bounds(chain, start, end).switches

    def hides_events(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return bounds(chain, *interior(start, end)).rough * (end - start) > _NEGLIGIBLE

    breaks = np.unique(_halve(marks, switches, floor)[1])
    breaks = breaks[np.diff(breaks, prepend=0.0) > _SAME_TIME * breaks + floor]
    after = np.searchsorted(marks, breaks).clip(1, len(marks) - 1)
    apart = np.minimum(breaks - marks[after - 1], marks[after] - breaks) > _SAME_TIME * breaks + 2 * floor
    edges = _halve(np.union1d(marks, breaks[apart]), hides_events, floor)[0]
    fastest = bounds(chain, *interior(edges[:-1], edges[1:])).high
    if not np.isfinite(fastest).all():
        raise Unresolved(f"a rate has no bound near t = {edges[np.isfinite(fastest).argmin()]:.6g}")
    return Pieces(edges, fastest)


def interior(start: Any, end: Any) -> tuple[Any, Any]:
    """A piece without its very edges, which may belong to the other side of a jump."""
    margin = np.minimum(4 * _SAME_TIME * end, (end - start) / 4)
    return start + margin, end - margin


def bounds(chain: Chain, start: np.ndarray, end: np.ndarray) -> Enclosure:
    """For each span, the worst over all rates that depend on time and all their places."""
    high, rough, switches = np.zeros(len(start)), np.zeros(len(start)), np.zeros(len(start), dtype=bool)
    for rate in chain.driven_rates:
        size = max(1, _ENTRIES_AT_ONCE // len(rate.places.own))
        for first in range(0, len(start), size):
            part = slice(first, first + size)
            found = rate.enclose(start[part], end[part])
            high[part] = np.maximum(high[part], found.high.max(axis=1))
            rough[part] = np.maximum(rough[part], found.rough.max(axis=1))
            switches[part] |= found.switches.any(axis=1)
    return Enclosure(0.0, high, rough, switches)


def _halve(
    edges: np.ndarray, suspect: Callable[[np.ndarray, np.ndarray], np.ndarray], floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Halve every suspect piece until it is not. Returns all edges, and the ends of those that cannot be halved."""
    start, end, found, slivers = edges[:-1], edges[1:], [edges], [edges[:0]]
    while len(start):
        chosen = suspect(start, end)
        start, end = start[chosen], end[chosen]
        middle = (start + end) / 2
        wide = (start < middle) & (middle < end) & (end - start > floor)
        slivers.append(end[~wide])
        found.append(middle[wide])
        start, end = np.concatenate([start[wide], middle[wide]]), np.concatenate([middle[wide], end[wide]])
        if len(start) > MOST_PIECES:
            raise Unresolved(f"the rates change in more than {MOST_PIECES:,} places before t = {edges[-1]:g}")
    return np.unique(np.concatenate(found)), np.concatenate(slivers)
