"""A chain's events as tables that the compiled loops read. A move is an event at one of its places."""

from typing import NamedTuple

import numpy as np

from ctebd.models.chain import Chain
from ctebd.models.target import Target

# All that an event needs of a move is in one record, since on a long lattice each further array is a miss of the cache.
# The loop keeps the first three fields: how many of its sites are in the wrong state, where it is listed, its group.
MISSING, POSITION, GROUP, END, CHANGES = range(5)
# From CHANGES to END, for each site that it changes: the site, its new state, and the ranges of `watchers` that need
# its old state and its new one.
CHANGE = 6


class Tables(NamedTuple):
    """A key is site * d + state. After the moves come sentinels: one for each place of the target of `until`."""

    needs: np.ndarray  # (move,): how many sites it speaks of
    records: np.ndarray  # (move, field)
    watch_start: np.ndarray  # (key + 1,): where its entries of `watchers` begin
    watchers: np.ndarray  # the moves that need a site to be in a state


class Crossings(NamedTuple):
    """Each entry is a move that carries particles over a bond. They are sorted by bond."""

    bond: np.ndarray
    move: np.ndarray
    particles: np.ndarray


class Moves:
    """Numbered event by event, in the order of each event's `places`."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        counts = np.array([len(event.places) for event in chain.events], dtype=np.int64)
        self.starts = np.concatenate([[0], np.cumsum(counts)])  # of each event's moves
        self.event = np.repeat(np.arange(len(counts)), counts)
        self.counts = np.array([event.count for event in chain.events], dtype=float)[self.event]
        self.needs = np.array([len(event.source) for event in chain.events], dtype=np.uint32)[self.event]
        # The keys that the moves need, one move after another.
        self.keys = _joined([(chain.sites(event) * chain.d + event.source).ravel() for event in chain.events])

    def __len__(self) -> int:
        return len(self.event)

    def rates(self, time: float) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(self.chain.rates(event, time) for event in self.chain.events)])

    def tables(self, target: Target | None) -> Tables:
        chain = self.chain
        differ = [np.flatnonzero(np.not_equal(event.source, event.target)) for event in chain.events]
        needs, keys = self.needs, self.keys
        counts = needs  # of each move's keys
        if target:
            needs = np.append(needs, np.full(len(target.sites), len(target.states), np.uint32))
            columns, states = np.nonzero(target.allowed(chain.d))
            keys = np.append(keys, target.sites[:, columns] * chain.d + states)
            counts = np.append(counts, np.full(len(target.sites), len(columns)))
        watch_start = np.concatenate([[0], np.bincount(keys, minlength=chain.N * chain.d).cumsum()])
        watchers = np.repeat(np.arange(len(needs), dtype=np.uint32), counts)[np.argsort(keys, kind="stable")]
        records = np.zeros((len(needs), CHANGES + CHANGE * max(map(len, differ), default=0)), dtype=np.uint32)
        for event, columns, start in zip(chain.events, differ, self.starts, strict=False):
            sites, states = chain.sites(event)[:, columns], np.take(event.target, columns)
            old, new = sites * chain.d + np.take(event.source, columns), sites * chain.d + states
            ranges = (watch_start[key] for key in (old, old + 1, new, new + 1))
            fields = np.stack(np.broadcast_arrays(sites, states, *ranges), axis=-1)
            own, end = slice(start, start + len(sites)), CHANGES + CHANGE * len(columns)
            records[own, END], records[own, CHANGES:end] = end, fields.reshape(len(sites), end - CHANGES)
        return Tables(needs, records, watch_start.astype(np.uint32), watchers)

    def crossings(self) -> Crossings:
        found = [
            (bonds[particles != 0], start + np.flatnonzero(particles), particles[particles != 0])
            for event, start in zip(self.chain.events, self.starts, strict=False)
            for bonds, particles in self.chain.crossings(event)
        ]
        bond, move, particles = (_joined([entry[field] for entry in found]) for field in range(3))
        order = np.argsort(bond, kind="stable")
        return Crossings(bond[order], move[order], particles[order].astype(float))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])
