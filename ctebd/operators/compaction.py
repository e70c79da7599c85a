"""An MPO with the fewest indices on its bonds: none is a linear combination of the others.

Gaussian elimination finds the combinations. An entry counts as zero only if it is round-off beside the very terms that
cancelled in it. So a rate is kept however far it lies below those of other events, which a cut by singular values would
not do. The indices that stay are unchanged, and with them the tensors' zeros.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ROUND_OFF = 1e-13  # of the terms that cancelled: some hundred roundings


class Entry(NamedTuple):
    """A matrix that a cell's tensor holds between two indices."""

    left: int
    right: int
    matrix: np.ndarray


def compacted(entries: Sequence[Sequence[Entry]], bonds: Sequence[int]) -> list[np.ndarray]:
    """The tensors of an MPO with these entries and sizes of bonds, which is never held at its full size.

    The first and the last index of each bond stay as they are. They hold the identity, and to write a projector as the
    identity less another would spoil the zeros that make a state absorbing.
    """
    tensors, expansion = [], np.eye(bonds[-1])
    for own, size in zip(entries[::-1], bonds[-2::-1], strict=True):
        tensor, terms = np.zeros((2, size, *own[0].matrix.shape, expansion.shape[1]))
        for left, right, matrix in own:
            term = matrix[..., None] * expansion[right]
            tensor[left] += term
            terms[left] += np.abs(term)
        tensor, expansion = _independent(tensor, terms)
        tensors.append(tensor)
    # Now the same from the other end.
    expansion = np.eye(bonds[0])
    for cell, mirrored in reversed(list(enumerate(map(_mirrored, tensors)))):
        tensor, expansion = _independent(mirrored @ expansion, np.abs(mirrored) @ np.abs(expansion))
        tensors[cell] = _mirrored(tensor).copy()
    return tensors[::-1]


def _mirrored(tensor: np.ndarray) -> np.ndarray:
    return tensor.transpose(3, 1, 2, 0)[::-1, :, :, ::-1]


def _independent(tensor: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of its left indices that are needed, and each old index in terms of them.

    `terms` has, for each entry, the summed sizes of what was added up in it.
    """
    tensor = np.where(np.abs(tensor) > _ROUND_OFF * terms, tensor, 0.0)
    rows, terms = (part[1:-1].reshape(-1, tensor[0].size) for part in (tensor, terms))
    used = rows.any(axis=0)
    kept, combinations = _eliminated(rows[:, used], terms[:, used])
    expansion = np.zeros((len(tensor), len(kept) + 2))
    expansion[0, 0], expansion[1:-1, 1:-1], expansion[-1, -1] = 1.0, combinations, 1.0
    return tensor[[0, *(kept + 1), -1]], expansion


def _eliminated(rows: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are independent, and the matrix that takes them to all rows."""
    count, width = rows.shape
    # Beside what is left of each row stands what has been taken from it, as a multiple of each row that is kept.
    rest, terms = (np.hstack([part, np.zeros((count, min(count, width)))]) for part in (rows, terms))
    largest, kept = np.abs(rows).max(axis=1, initial=0.0), list[int]()
    while largest.any():
        pivot = int(largest.argmax())
        row, row_terms = rest[pivot].copy(), terms[pivot].copy()
        row[width + len(kept)], row_terms[width + len(kept)] = -1.0, 1.0
        column = np.abs(row[:width]).argmax()
        others, columns = np.flatnonzero(rest[:, column]), np.flatnonzero(row)
        block, multiples = np.ix_(others, columns), rest[others, column, None] / row[column]
        terms[block] += np.abs(multiples) * row_terms[columns]
        left = rest[block] - multiples * row[columns]
        rest[block] = np.where(np.abs(left) > _ROUND_OFF * terms[block], left, 0.0)
        largest[others] = np.abs(rest[others, :width]).max(axis=1)
        kept.append(pivot)
    return np.array(kept, dtype=int), rest[:, width : width + len(kept)]
