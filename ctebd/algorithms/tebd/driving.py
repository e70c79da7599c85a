"""Whether a given dt misses what rates that depend on time do. A step sees only the rates at its middle."""

import numpy as np

from ctebd.algorithms.tebd.intervals import Interval
from ctebd.models.chain import Chain
from ctebd.models.pieces import Unresolved, resolve
from ctebd.models.rates import DrivenRate

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_ENTRIES_AT_ONCE = 1 << 18
# A jump within a step makes it miss at most half of dt times the jump, which the steps beside it show.
_EXPLAINED, _FEW_EVENTS = 0.6, 1e-4
_PART_MISSED = 0.1  # of all that a rate varies


def missed_rates(chain: Chain, intervals: list[Interval]) -> list[str]:
    """A warning, if these steps miss what the rates do."""
    intervals = [interval for interval in intervals if interval.steps]
    if not chain.time_dependent or not intervals:
        return []
    try:
        edges = resolve(chain, [interval.end for interval in intervals]).edges
    except Unresolved as error:
        return [f"dt may be too coarse for the rates: {error}"]
    # On a step that holds no edge the rates are smooth.
    starts, sizes = np.array([(interval.start, interval.dt) for interval in intervals]).T
    own = np.searchsorted(starts, edges[:-1], side="right") - 1
    steps = np.unique(np.column_stack([own, np.floor((edges[:-1] - starts[own]) / sizes[own]).astype(int)]), axis=0)
    first, dt = starts[steps[:, 0]] + sizes[steps[:, 0]] * steps[:, 1], sizes[steps[:, 0]]
    for rate in chain.driven_rates:
        if (time := _worst_miss(rate, edges, first, dt)) is not None:
            return [f"dt is too coarse for how {rate.what} changes near t = {time:.6g}: lower it, or use a tolerance"]
    return []


def _worst_miss(rate: DrivenRate, edges: np.ndarray, first: np.ndarray, dt: np.ndarray) -> float | None:
    end, rows = edges[-1], max(1, _ENTRIES_AT_ONCE // rate.places.total)
    cuts = np.unique(np.concatenate([edges, first, np.minimum(first + dt, end)]))
    middles, widths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    parts = [slice(at, at + rows) for at in range(0, len(widths), rows)]

    def events(part: slice) -> np.ndarray:
        """Shaped (span between cuts, place)."""
        halves = widths[part] / 2
        return (
            sum(w * rate(middles[part] + x * halves) for x, w in zip(_NODES, _WEIGHTS, strict=True)) * halves[:, None]
        )

    mean = sum(events(part).sum(axis=0) for part in parts) / end
    varied = sum(np.abs(events(part) - widths[part, None] * mean).sum(axis=0) for part in parts)
    missed, unexplained, worst = np.zeros_like(mean), np.zeros_like(mean), np.zeros(len(first))
    for at in range(0, len(first), rows):
        start, size = first[at : at + rows], dt[at : at + rows]
        low, high = np.searchsorted(middles, [start[0], start[-1] + size[-1]])
        before, seen, after = (rate(np.clip(start + size * offset, 0, end)) for offset in (-0.5, 0.5, 1.5))
        miss = -size[:, None] * seen
        for span in range(low, high, rows):
            part = slice(span, min(span + rows, high))
            step = np.searchsorted(start, middles[part]) - 1
            np.add.at(miss, step, np.where((middles[part] < (start + size)[step])[:, None], events(part), 0.0))
        miss = np.abs(miss)
        hidden = miss > _EXPLAINED * size[:, None] * np.ptp([before, seen, after], axis=0)
        missed, unexplained = missed + miss.sum(axis=0), unexplained + miss.sum(axis=0, where=hidden)
        worst[at : at + rows] = miss.max(axis=1)
    coarse = (unexplained > _FEW_EVENTS) | (missed > np.maximum(_PART_MISSED * varied, _FEW_EVENTS))
    return float((first + dt / 2)[worst.argmax()]) if coarse.any() else None
