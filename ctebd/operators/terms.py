"""The bond terms h of dP/dt = sum(h) P on a row of cells, shaped (bond, to, from) with the left cell as major index."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctebd.models.cells import Cells
from ctebd.models.chain import Event
from ctebd.models.rates import DrivenRate
from ctebd.models.target import Target
from ctebd.operators.operator import Operator


class _Entries(NamedTuple):
    """What one event adds to the terms at unit rate."""

    place: np.ndarray
    position: np.ndarray  # into the flattened terms
    value: np.ndarray


class Terms:
    """An operator as a sum of terms on neighbouring cells. They leave a target that is not local alone."""

    def __init__(self, operator: Operator, merge: int = 1) -> None:
        self.cells = operator.cells(merge)
        # For a target that is not local, shaped (cell, state): whether all its sites are as the target asks.
        self.sunk = _sunk(operator.target, self.cells) if operator.target and not operator.target.local else None
        self.shape = len(self.cells) - 1, self.cells.d**2, self.cells.d**2
        self.constant = np.zeros(self.shape)
        # Shaped (bond, state of its cells): whether that is outside a local target, and its constant rate of entering.
        self.alive = _alive(operator.target, self.cells)
        self.lethal = np.zeros(self.shape[:2])
        self._driven: list[tuple[DrivenRate, _Entries]] = []
        for event in operator.chain.events:
            if not event.places.size:
                continue
            entries = entries_of(event, operator, self.cells)
            if not self.alive.all():
                entries = self._surviving(event, entries)
            if operator.transposed:
                bond, to, source = np.unravel_index(entries.position, self.shape)
                entries = entries._replace(position=np.ravel_multi_index((bond, source, to), self.shape))
            if isinstance(event.rates, DrivenRate):
                self._driven.append((event.rates, entries))
            else:
                np.add.at(self.constant.reshape(-1), entries.position, entries.value * event.rates[entries.place])

    def _surviving(self, event: Event, entries: _Entries) -> _Entries:
        """A move into the target keeps its loss on the diagonal, and arrives nowhere."""
        bond, to, source = np.unravel_index(entries.position, self.shape)
        lost = self.alive[bond, source] & ~self.alive[bond, to]
        if not isinstance(event.rates, DrivenRate):
            np.add.at(self.lethal, (bond[lost], source[lost]), (entries.value * event.rates[entries.place])[lost])
        return _Entries(*(field[self.alive[bond, source] & ~lost] for field in entries))

    @cached_property
    def constant_rate(self) -> float:
        """The largest constant rate of leaving a state of two cells, with or without the tilt's weights."""
        leaving = -np.einsum("bii->bi", self.constant)
        fastest = max(leaving.max(), (self.constant.sum(axis=1) + leaving).max())
        if self.sunk is None:
            return float(fastest)
        # A visit to the target that is shorter than a step would be missed.
        outward = np.einsum("bt,bts->bs", ~self._sunk_pairs, self.constant) * self._sunk_pairs
        return float(max(fastest, outward.max(axis=1).sum()))

    @cached_property
    def _sunk_pairs(self) -> np.ndarray:
        assert self.sunk is not None
        return (self.sunk[:-1, :, None] & self.sunk[1:, None]).reshape(self.shape[:2])

    @cached_property
    def sinking(self) -> np.ndarray:
        """Shaped (bond, state of its cells): the constant rate of entering that target, if all others are in it."""
        return np.einsum("bt,bts->bs", self._sunk_pairs, self.constant) * ~self._sunk_pairs

    @property
    def fastest_rate(self) -> float:
        """It sets the scale of time."""
        return self.constant_rate or 1.0

    def at(self, time: float) -> np.ndarray:
        if not self._driven:
            return self.constant
        terms = self.constant.copy()
        terms[self.driven_bonds] = self.driven_at(np.array([time]))[..., 0]
        return terms

    @cached_property
    def driven_bonds(self) -> np.ndarray:
        """Those whose terms depend on time."""
        indices = [np.zeros(0, dtype=int), *(entries.position for _, entries in self._driven)]
        return np.unique(np.concatenate(indices) // self.constant[0].size)

    def driven_at(self, times: np.ndarray) -> np.ndarray:
        """Their terms, shaped (driven bond, to, from, time)."""
        parts = sum(matrix @ rate(times).T for (rate, _), matrix in zip(self._driven, self._matrices, strict=True))
        return self.constant[self.driven_bonds][..., None] + np.reshape(parts, (-1, *self.shape[1:], len(times)))

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        size, matrices = self.constant[0].size, []
        for rate, (place, index, value) in self._driven:
            rows = np.searchsorted(self.driven_bonds, index // size) * size + index % size
            shape = len(self.driven_bonds) * size, rate.places.total
            matrices.append(sparse.csr_array((value, (rows, place)), shape=shape))
        return matrices


@lru_cache(maxsize=2)
def terms_of(operator: Operator, merge: int) -> Terms:
    """The runs of one point share them."""
    return Terms(operator, merge)


def _sunk(target: Target, cells: Cells) -> np.ndarray:
    sunk, allowed = np.zeros((len(cells), cells.d), dtype=bool), target.allowed(cells.site_states)[0]
    for cell, own in enumerate(sunk):
        own[: cells.sizes[cell]] = allowed[cells.table(cell)].all(axis=1)
    return sunk


def _alive(target: Target | None, cells: Cells) -> np.ndarray:
    alive = np.ones((len(cells) - 1, cells.d, cells.d), dtype=bool)
    for condition in target.conditions if target and target.local else ():
        own = [cells.cell_of[site] for site, _ in condition]
        for bond in range(max(0, max(own) - 1), min(min(own) + 1, len(alive))):
            met = np.arange(cells.d) < cells.sizes[bond : bond + 2, None]
            for (site, state), cell in zip(condition, own, strict=True):
                met[cell - bond] &= cells.local[site] == state
            alive[bond] &= ~np.outer(*met)
    return alive.reshape(len(alive), -1)


def entries_of(event: Event, operator: Operator, cells: Cells) -> _Entries:
    """What acts inside one cell is shared equally by the bonds beside it."""
    sites = operator.chain.sites(event)
    first, last, bonds = cells.cell_of[sites].min(axis=1), cells.cell_of[sites].max(axis=1), len(cells) - 1
    for row, seen in operator.watched(event).items():
        first[row], last[row] = cells.cell_of[list(seen)].min(), cells.cell_of[list(seen)].max()
    right, left = np.flatnonzero(first < bonds), np.flatnonzero((first == last) & (first > 0))
    rows, bond = np.concatenate([right, left]), np.concatenate([first[right], first[left] - 1])
    share = 1 / np.bincount(rows)[rows]
    # Bonds with like cells, and the event at the same spot in them, have the same moves.
    spots = np.column_stack([cells.kinds[bond], cells.kinds[bond + 1], cells.position[sites[rows]]])
    spots[:, 2:] -= cells.starts[bond, None]
    codes = spots[:, 0]
    for column in spots.T[1:]:
        codes = np.unique(codes * (column.max() + 1) + column, return_inverse=True)[1]
    size, parts = cells.d**2, []
    for code in range(codes.max() + 1):
        alike = np.flatnonzero(codes == code)
        kind, other_kind, *slots = spots[alike[0]]
        to, source = _moves(event, slots, cells.tables[kind], cells.tables[other_kind], cells.d)
        index = bond[alike, None] * size**2 + np.concatenate([to * size + source, source * (size + 1)])
        value = share[alike, None] * np.repeat([np.exp(operator.log_weight(event)), -1.0], len(to))
        parts.append((np.repeat(event.places[rows[alike]], 2 * len(to)), index.ravel(), value.ravel()))
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _moves(event: Event, slots: list[int], left: np.ndarray, right: np.ndarray, d: int) -> tuple[np.ndarray, ...]:
    """The states of a pair of cells after the event, and before it."""
    s, t = np.divmod(np.arange(len(left) * len(right)), len(right))
    pairs = np.hstack([left[s], right[t]])
    (source,) = np.nonzero((pairs[:, slots] == event.source).all(axis=1))
    after = pairs[source]
    after[:, slots] = event.target
    # Only a pair that cannot occur, with particles that overlap across the bond, can lead out of the tables.
    found, to = np.nonzero((after[:, None] == pairs).all(axis=2))
    return (s * d + t)[to], (s * d + t)[source[found]]
