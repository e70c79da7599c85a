"""What the reactions of a model with capacities show about its classes, without a move for each set of numbers."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ctebd.classes.diagram import Move, Undecided
from ctebd.models.chain import Chain

_MOST_MOVES = 20_000  # that a decision diagram is given
_FREE, _EMPTIED, _UNKNOWN = range(3)


class _Place(NamedTuple):
    """An event at one of its places, without its rate."""

    sites: list[int]
    steps: tuple[int, ...]
    allowed: np.ndarray  # (column, number): whether its own factor and the capacity let it happen
    joint: np.ndarray  # the same for its joint factor
    usual: np.ndarray  # (column, number): whether the step stays between 0 and the capacity

    def is_needless(self, column: int) -> bool:
        """Whether the column is left alone, and no number on it can prevent the event."""
        same = (self.allowed[column] == self.usual[column]).all()
        return not self.steps[column] and same and (self.joint.shape[column] == 1 or self.is_unconditional)

    @property
    def is_unconditional(self) -> bool:
        """Whether it can happen wherever it stays between 0 and the capacity."""
        rows = [own if size > 1 else [True] for own, size in zip(self.usual, self.joint.shape, strict=True)]
        return bool((self.allowed == self.usual).all() and self.joint[np.ix_(*rows)].all())


def _places(chain: Chain) -> Iterator[_Place]:
    numbers = np.arange(chain.d)
    for event in chain.events:
        change = event.change
        assert change
        allowed, joint, known = (change.factors != 0) & change.room, change.joint != 0, {}
        for sites, kind in zip(chain.sites(event).tolist(), change.kinds[event.places].tolist(), strict=True):
            if kind not in known:
                after, sizes = numbers + np.array(change.steps)[:, None], chain.sizes[sites, None]
                known[kind] = allowed[kind], joint[kind], (after >= 0) & (after < sizes) & (numbers < sizes)
            yield _Place(sites, change.steps, *known[kind])


def listed_moves(chain: Chain, order: np.ndarray) -> tuple[Move, ...]:
    """A move for each set of numbers on an event's sites, if these are few. Raises Undecided."""
    position, moves, count = np.argsort(order).tolist(), dict[Move, None](), 0
    for place in _places(chain):
        needed = [column for column in range(len(place.steps)) if not place.is_needless(column)]
        choices = [np.flatnonzero(own)[: None if column in needed else 1] for column, own in enumerate(place.allowed)]
        if (count := count + math.prod(map(len, choices))) > _MOST_MOVES:
            raise Undecided("the configurations that the start can reach are too many to work out")
        rows = np.stack(np.meshgrid(*choices), axis=-1).reshape(-1, len(choices))
        for row in rows[place.joint[tuple((rows % place.joint.shape).T)]].tolist():
            changes = ((position[place.sites[own]], row[own], row[own] + place.steps[own]) for own in needed)
            moves[tuple(sorted(changes))] = None
    return tuple(moves)


@lru_cache(maxsize=8)
def empties(chain: Chain, backwards: bool = False) -> bool:
    """Whether every configuration is shown to lead to the empty one, or if `backwards` to be reached from it.

    Sites are taken up one by one, by events among those that have been. Free sites can be brought to any numbers, and
    emptied ones to 0, whatever an event leaves on them.
    """
    involved: list[list[_Place]] = [[] for _ in range(chain.N)]
    for place in _places(chain):
        for site in place.sites:
            involved[site].append(place)
    known = [_UNKNOWN] * chain.N
    for aim in _FREE, _EMPTIED:
        candidates = dict.fromkeys(range(chain.N))
        while candidates:
            site = candidates.popitem()[0]
            if known[site] == _UNKNOWN and _joins(site, chain.sizes[site], involved[site], known, aim, backwards):
                known[site] = aim
                candidates |= dict.fromkeys(other for place in involved[site] for other in place.sites)
    return _UNKNOWN not in known


def _joins(site: int, size: int, places: list[_Place], known: list[int], aim: int, backwards: bool) -> bool:
    """Whether its numbers all lead to one another if the aim is to be free, or else to 0."""
    edges = [np.zeros((2, 0), dtype=int)]
    for place in places:
        own, rows = place.sites.index(site), place.allowed.copy()
        for column, other in enumerate(place.sites):
            if known[other] == _EMPTIED:  # it holds 0 before the event, or backwards after it
                rows[column] &= np.arange(rows.shape[1]) == -place.steps[column] * backwards
            elif known[other] == _UNKNOWN and column != own:
                rows[column] &= place.is_needless(column)
        if not place.steps[own] or not rows.any(axis=1).all():
            continue
        chosen = [row if length > 1 else [True] for row, length in zip(rows, place.joint.shape, strict=True)]
        can_be = np.moveaxis(place.joint[np.ix_(*chosen)], own, 0)
        before = np.flatnonzero(rows[own])
        before = before[np.broadcast_to(can_be.reshape(len(can_be), -1).any(axis=1), len(before))]
        edges.append(np.array([before, before + place.steps[own]])[:: -1 if backwards else 1])
    source, target = np.hstack(edges)
    into = sparse.csr_array((np.ones(len(source)), (target, source)), shape=(size, size))
    if aim == _FREE:
        return connected_components(into, connection="strong")[0] == 1
    return len(breadth_first_order(into, 0, return_predecessors=False)) == size


def undoing(chain: Chain) -> tuple[bool, bool]:
    """Whether every move is shown to be undone, and whether besides all placements of n particles lead to one another.

    A move is undone by a reverse that nothing but the capacity can prevent, and a hop also by a cycle of such hops.
    """
    made, sure = set[frozenset](), set[frozenset]()
    for place in _places(chain):
        made.add(move := frozenset(pair for pair in zip(place.sites, place.steps, strict=True) if pair[1]))
        if place.is_unconditional:
            sure.add(move)
    ordered = {move: tuple(zip(*sorted(move, key=lambda pair: pair[1]), strict=True)) for move in made}
    hops = {move: sites for move, (sites, steps) in ordered.items() if steps == (-1, 1)}
    tail, head = np.array([hops[move] for move in sure & hops.keys()], dtype=int).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(len(tail)), (tail, head)), shape=(chain.N, chain.N))
    parts, part = connected_components(graph, connection="strong")
    rest = made - {move for move, (start, end) in hops.items() if part[start] == part[end]}
    undone = all(frozenset((site, -step) for site, step in move) in sure for move in rest)
    return undone, parts == 1 and not rest
