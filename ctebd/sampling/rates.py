"""The moves' rates, in groups that have a common bound on each segment of time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctebd.models.chain import Chain
from ctebd.models.enclosure import Enclosure
from ctebd.models.expression import Tree
from ctebd.models.pieces import interior, resolve
from ctebd.models.rates import DrivenRate
from ctebd.sampling.program import Assembler
from ctebd.sampling.tables import Moves

_ENTRIES_AT_ONCE = 1 << 18
_SPARE_GROUPS = 4  # scanning this many more groups costs about as much as the refusals that they avoid
# A segment is halved while a trajectory may evaluate more rates on it than this, and than a share of its attempts.
_FEW_EVALUATIONS, _SMALL_SHARE = 2.0, 0.1
_MOST_SEGMENTS = 20_000  # beyond this none is halved for speed
# The search for a negative rate halves so many spans so many times. A dip that it misses is below 1e-12 of the rate.
_SUSPECTS, _HALVINGS = 256, 20


class Rates(NamedTuple):
    """Constant rates have a single segment, which stands for all."""

    group: np.ndarray  # (move,)
    rate: np.ndarray  # (move,): 0 if it depends on time
    first: np.ndarray  # (group,): how many moves the groups before it have
    constant_groups: int  # they come first
    high: np.ndarray  # (segment, group)
    low: np.ndarray  # (segment, group)
    inside: np.ndarray  # (segment, 2): the times between which these bounds are proved
    lines: np.ndarray  # (group, 2): its program's range in `code`
    column: np.ndarray  # (move,): the index of its place, for that program
    code: np.ndarray
    numbers: np.ndarray


def _grouped(values: np.ndarray) -> np.ndarray:
    """A group for each value, from 0: of equal values if there are few, or else of those within a factor of two."""
    distinct, exact = np.unique(values, return_inverse=True)
    octaves, octave = np.unique(np.frexp(distinct)[1], return_inverse=True)
    return exact if len(distinct) <= len(octaves) + _SPARE_GROUPS else octave[exact]


def constant(values: np.ndarray) -> Rates:
    group = _grouped(values)
    high = np.zeros((1, group.max(initial=-1) + 1))
    np.maximum.at(high[0], group, values)
    low = high.copy()
    np.minimum.at(low[0], group, values)
    return Rates(
        *(group.astype(np.uint16), values, _firsts(group), high.size, high, low, np.zeros((1, 2))),
        *(np.zeros((high.size, 2), np.int64), np.zeros(0, np.int64), np.zeros((0, 2), np.int64), np.zeros(0)),
    )


def with_sentinels(rates: Rates, count: int) -> Rates:
    """They never fire, and have the last group to themselves."""
    return rates._replace(
        group=np.append(rates.group, np.full(count, len(rates.first), np.uint16)),
        first=np.append(rates.first, np.uint32(len(rates.group))),
        high=np.pad(rates.high, [(0, 0), (0, 1)]),
        low=np.pad(rates.low, [(0, 0), (0, 1)]),
    )


def segments(chain: Chain, times: np.ndarray) -> np.ndarray:
    """The ends of spans on which the bounds are close to the rates. The first is 0, and each time is among them."""
    events = [replace(e, rates=_distinct(e.rates)) for e in chain.events if isinstance(e.rates, DrivenRate)]
    short = replace(chain, events=tuple(events))
    edges = resolve(short, times.tolist()).edges
    for _ in range(_HALVINGS):
        start, end = edges[:-1], edges[1:]
        slack, attempts = np.zeros((2, len(start)))
        for whole, rate in zip(chain.driven_rates, short.driven_rates, strict=True):
            copies = len(whole.places.own) / max(1, len(rate.places.own))
            for part, found in _enclosures(rate, *interior(start, end)):
                slack[part] += copies * (found.high - np.maximum(found.low, 0)).sum(axis=1)
                attempts[part] += copies * found.high.sum(axis=1)
        loose = (slack * (end - start) > _FEW_EVALUATIONS) & (slack > _SMALL_SHARE * attempts)
        if not loose.any() or len(edges) > _MOST_SEGMENTS:
            break
        edges = np.union1d(edges, (start + end)[loose] / 2)
    return edges


def driven(moves: Moves, ends: np.ndarray) -> Rates:
    """On the segments from 0 that have these ends. No rate may jump inside one."""
    events = moves.chain.events
    start, end = interior(np.concatenate([[0.0], ends[:-1]]), ends)
    fixed = np.array([not isinstance(event.rates, DrivenRate) for event in events])[moves.event]
    values = moves.rates(0.0) * fixed
    base, assembler = constant(values[fixed]), Assembler()
    group, column = np.zeros((2, len(moves)), dtype=np.int64)
    group[fixed] = base.group
    highs, lows, lines = [np.tile(base.high, (len(ends), 1))], [np.tile(base.low, (len(ends), 1))], [base.lines]
    for index, event in enumerate(events):
        if isinstance(event.rates, DrivenRate) and event.places.size:
            own = slice(moves.starts[index], moves.starts[index + 1])
            rate = _distinct(event.rates)
            column[own] = np.searchsorted(rate.places.own, event.places).clip(max=len(rate.places.own) - 1)
            local, high, low = _bounds(rate, column[own], start, end)
            group[own] = local + sum(map(len, lines))
            highs.append(high)
            lows.append(low)
            lines.append(np.tile(assembler.add(event.rates.tree), (high.shape[1], 1)))
    return Rates(
        *(group.astype(np.uint16), values, _firsts(group), base.constant_groups, np.hstack(highs), np.hstack(lows)),
        *(np.column_stack([start, end]), np.vstack(lines), column, assembler.code, assembler.numbers),
    )


def _distinct(rate: DrivenRate) -> DrivenRate:
    """At its first place alone, if it is the same at all."""

    def varies(tree: Tree) -> bool:
        return any(map(varies, tree)) if isinstance(tree, tuple) else np.size(tree) > 1

    first = replace(rate.places, runs=rate.places.runs[:1], own=0 * rate.places.own[:1])
    return rate if varies(rate.tree) else replace(rate, places=first)


def _firsts(group: np.ndarray) -> np.ndarray:
    sizes = np.bincount(group)
    return (sizes.cumsum() - sizes).astype(np.uint32)


def _bounds(
    rate: DrivenRate, columns: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Groups of places that are alike over the whole time, with their upper and lower bounds on each segment."""
    columns, of_place = np.unique(columns, return_inverse=True)
    weight = np.zeros(len(columns))
    for part, found in _enclosures(rate, start, end):
        _check(rate, start[part], end[part])
        weight += ((end - start)[part, None] * found.high[:, columns]).sum(axis=0)
    group = _grouped(weight)
    high, low = np.zeros((2, len(start), group.max() + 1))
    for part, found in _enclosures(rate, start, end):
        for index in range(high.shape[1]):
            high[part, index] = found.high[:, columns[group == index]].max(axis=1)
            low[part, index] = found.low[:, columns[group == index]].min(axis=1)
    return group[of_place], np.where(high > 0, high, 0.0), low  # not -0.0, which would send the clock backwards


def _enclosures(rate: DrivenRate, start: np.ndarray, end: np.ndarray) -> Iterator[tuple[slice, Enclosure]]:
    size = max(1, _ENTRIES_AT_ONCE // rate.places.total)
    for first in range(0, len(start), size):
        part = slice(first, first + size)
        yield part, rate.enclose(start[part], end[part])


def _check(rate: DrivenRate, start: np.ndarray, end: np.ndarray) -> None:
    """Evaluate the rate where its bounds allow it to be negative. It raises an error if it is."""
    rate(np.concatenate([start, end]))
    most = max(1, min(_SUSPECTS, _ENTRIES_AT_ONCE // rate.places.total))
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        rate(middle)
        low = rate.enclose(start, end).low.min(axis=1)
        suspects = np.argsort(low)[: min(most, np.count_nonzero(low < 0))]
        if not suspects.size:
            return
        start, end = np.append(start[suspects], middle[suspects]), np.append(middle[suspects], end[suspects])
