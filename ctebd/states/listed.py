"""A vector that is given by its entries on a list of configurations, and is zero on all others."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import chain as concatenated
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ctebd.models.chain import Chain
from ctebd.states.grouping import Grouped, on_sites
from ctebd.states.marginals import Marginals
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.states.scattered import Scattered

_ENTRIES_AT_ONCE = 2**18  # of the table, as doubles, so that they stay in the cache
_FEW_STATES = 16  # up to which a pass for each state is quicker than one for each site
_ROUND_OFF = 1e-14  # of the largest entry of an MPS whose tensors have both signs


class Listing(NamedTuple):
    table: np.ndarray  # (configuration, site)
    values: np.ndarray

    def whole(self, d: int) -> np.ndarray:
        """All d^N entries. Site 1 is the most significant digit of the index."""
        vector = np.zeros(d ** self.table.shape[1])
        vector[np.ravel_multi_index(tuple(self.table.T), (d,) * self.table.shape[1])] = self.values
        return vector


def listing_of(chain: Chain, start: MPS | Particles, most: int) -> Listing | None:
    """The entries of a start that are not zero, or None as soon as they are seen to be more than `most`."""
    if isinstance(start, Scattered):
        return Listing(*found) if (found := start.listed(chain, most)) else None
    if isinstance(start, Grouped):
        in_row = _entries(on_sites(start.row, start.cells), most, chain.state_type)
        return Listing(in_row.table.take(start.cells.position, axis=1), in_row.values) if in_row else None
    return _placements(chain, start, most) if isinstance(start, Particles) else _entries(start, most, chain.state_type)


def _entries(state: MPS, most: int, state_type: type) -> Listing | None:
    """Extend every beginning of a configuration by one site after another, and drop those that come to nothing."""
    if state.bond_dimension == 1 and sum(math.log(np.count_nonzero(t)) for t in state.tensors) > math.log(most + 0.5):
        return None
    signed = any((tensor < 0).any() for tensor in state.tensors)
    rows, log_scale, steps = np.ones((1, 1)), state.log_scale, []
    for tensor in state.tensors:
        rows = (rows @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])  # p a, a (s b) -> (p s) b
        kept = np.flatnonzero(rows.any(axis=1))
        if len(kept) > most:
            return None
        size = np.abs(rows).max()
        rows, log_scale = rows[kept] / size, log_scale + math.log(size)
        steps.append(kept)
    (index,) = np.nonzero(np.abs(rows[:, 0]) > (_ROUND_OFF if signed else 0.0))
    listing = Listing(np.empty((len(index), state.N), state_type), rows[index, 0] * math.exp(log_scale))
    for site in reversed(range(state.N)):
        index, listing.table[:, site] = np.divmod(steps[site][index], state.d)
    return listing


def _placements(chain: Chain, start: Particles, most: int) -> Listing | None:
    """Particles are placed as if each covered one site, and then grow to their footprint."""
    number, kinds = start.count, np.flatnonzero(start.shares)
    room = chain.N - (chain.footprint - 1) * max(0, number - 1)
    if math.comb(room, number) * len(kinds) ** number > most:
        return None
    chosen = np.fromiter(concatenated.from_iterable(combinations(range(room), number)), np.int32)
    sites = chosen.reshape(math.comb(room, number), number) + (chain.footprint - 1) * np.arange(number, dtype=np.int32)
    if chain.lattice.periodic and number > 1:
        sites = sites[chain.N + sites[:, 0] - sites[:, -1] >= chain.footprint]
    states = np.zeros((1, 0), np.uint8)  # (choice of kinds, particle)
    for _ in range(number):
        states = np.column_stack([np.repeat(states, len(kinds), axis=0), np.tile(kinds + 1, len(states))])
    table = np.zeros((len(sites), len(states), chain.N), np.uint8)
    np.put_along_axis(table, sites[:, None], states[None], axis=2)
    values = np.tile(np.append(0.0, start.shares)[states].prod(axis=1), len(sites))
    return Listing(table.reshape(-1, chain.N), values / values.sum())


class ListedMarginals(Marginals):
    """Sums over a list, which are probabilities if its total is 1. A rare event keeps its digits."""

    def __init__(self, listing: Listing, d: int) -> None:
        self.table, self.weights = listing.table, listing.values
        self.N, self.d = self.table.shape[1], d

    def _parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        rows = max(1, _ENTRIES_AT_ONCE // self.N)
        for first in range(0, len(self.table), rows):
            yield self.weights[first : first + rows], self.table[first : first + rows]

    @cached_property
    def occupation(self) -> np.ndarray:
        result = np.zeros((self.d, self.N))
        for weights, table in self._parts():
            if self.d > _FEW_STATES:
                result += np.transpose([np.bincount(states, weights, self.d) for states in table.T])
            else:
                result += [weights @ (table == state).astype(float) for state in range(self.d)]
        return result.T

    def joint(self, sites: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        result = np.zeros(len(sites))
        for weights, table in self._parts():
            met = np.ones((len(table), len(sites)), dtype=bool)
            for column, values in zip(sites.T, allowed, strict=True):
                own, marked = table[:, column], np.flatnonzero(values).tolist()
                met = met * (own == marked[0] if values[marked].tolist() == [1] else values[own])
            result += weights @ met.astype(float)
        return result

    def covariance(self, contents: np.ndarray) -> np.ndarray:
        result, density = np.zeros((self.N, self.N)), self.occupation @ contents
        for weights, table in self._parts():
            held = contents.astype(float)[table]
            result += (held - density).T * weights @ held  # i c, c j -> i j
        return result

    def totals(self, contents: np.ndarray) -> np.ndarray:
        length = self.N * contents.max() + 1
        parts = (np.bincount(contents[table].sum(axis=1), weights, length) for weights, table in self._parts())
        return sum(parts, np.zeros(length))
