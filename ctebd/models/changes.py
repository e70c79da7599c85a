"""An event that adds to the numbers of particles on its sites, at a rate that depends on those numbers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_ROUND_OFF = 1e-14  # of a singular value of a joint factor, relative to the largest


@dataclass(frozen=True, eq=False)
class Change:
    """Its rate is the event's own, times a factor for the number on each site, times a joint factor of several.

    A column is one of its sites. Places of one kind have the same factors, which lie between 0 and 1.
    """

    steps: tuple[int, ...]  # what it adds to each column
    kinds: np.ndarray  # (place,)
    factors: np.ndarray  # (kind, column, number): 0 where the step would lead below 0, or the site cannot hold it
    joint: np.ndarray  # (kind, number of column 1, of column 2, ...), of length 1 along a column that it ignores
    room: np.ndarray  # (kind, column, number): whether the step stays within the capacity

    def factor(self, kinds: np.ndarray | int, numbers: list[np.ndarray]) -> np.ndarray:
        """With these numbers on the columns, whether or not there is room."""
        index = (own if length > 1 else 0 for own, length in zip(numbers, self.joint.shape[1:], strict=True))
        factor = self.joint[(kinds, *index)]
        for column, own in enumerate(numbers):
            factor = factor * self.factors[kinds, column, own]
        return factor

    def fits(self, kinds: np.ndarray | int, numbers: list[np.ndarray]) -> np.ndarray:
        return np.all([self.room[kinds, column, own] for column, own in enumerate(numbers)], axis=0)

    def terms(self, kind: int) -> np.ndarray:
        """The factor where there is room, as a sum of products of functions of one site: (term, column, number)."""
        return self._terms[kind] * self.room[kind]

    @property
    def most_terms(self) -> int:
        return max(map(len, self._terms))

    def starts_from_nothing(self, kinds: np.ndarray) -> np.ndarray:
        """Whether it can happen while its sites are all empty."""
        empty = [np.zeros_like(kinds)] * len(self.steps)
        return (self.factor(kinds, empty) != 0) & self.fits(kinds, empty)

    def matrices(self, term: np.ndarray) -> np.ndarray:
        """The gain of one of the `terms`, shaped (column, to, from)."""
        return np.array([np.eye(len(own), k=-step) * own for own, step in zip(term, self.steps, strict=True)])

    def blocked_terms(self, column: int, kind: int) -> np.ndarray:
        """As `terms`, where this column is the first that has no room."""
        room = self.room[kind]
        return self._terms[kind] * np.vstack([room[:column], ~room[column], np.ones_like(room[column + 1 :])])

    @cached_property
    def _terms(self) -> list[np.ndarray]:
        d = self.factors.shape[2]
        return [
            factors * np.array([[np.broadcast_to(own, d) for own in term] for term in _as_products(joint)])
            for factors, joint in zip(self.factors, self.joint, strict=True)
        ]

    @cached_property
    def tables(self) -> tuple[np.ndarray, ...]:
        """All that defines it, besides its steps."""
        return self.kinds, self.factors, self.joint, self.room


def _as_products(table: np.ndarray, least: float | None = None) -> Iterator[list[np.ndarray]]:
    """A table as a sum of products of one vector for each axis. Terms below `least` are round-off."""
    if table.ndim == 1:
        yield [table]
        return
    if len(table) == 1:
        yield from ([np.ones(1), *rest] for rest in _as_products(table[0], least))
        return
    firsts, values, rests = np.linalg.svd(table.reshape(len(table), -1), full_matrices=False)
    least = _ROUND_OFF * values[0] if least is None else least
    for term in range(max(1, int((values > least).sum()))):
        for rest in _as_products(values[term] * rests[term].reshape(table.shape[1:]), least):
            yield [firsts[:, term], *rest]
