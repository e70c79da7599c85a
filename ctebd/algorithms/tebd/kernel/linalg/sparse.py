"""A square matrix with many zeros, applied to the middle index of a tensor.

It is packed in tiles of four rows. A tile is the number of its columns that are not all zero, and then for each of
those its position and its four entries. So the inner loop is that of a dense product, and only shorter.
"""

from typing import Any

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.simd import LANES, Pointer, integers, load, shifted, splat, store

TILE = 4


def packed_length(size: int) -> int:
    """The most room that a matrix needs."""
    return -(-size // TILE) * (1 + size * (1 + TILE))


@compiled
def pack(target: Pointer, source: Pointer, stride: int, chosen: Any, size: int) -> None:
    """Pack the rows and columns `chosen[:size]` of a matrix."""
    at = 0
    for first in range(0, size, TILE):
        head, count = at, 0
        at += 1
        for column in range(size):
            needed = False
            for row in range(TILE):
                entry = source[chosen[first + row] * stride + chosen[column]] if first + row < size else 0.0
                target[at + 1 + row] = entry
                needed |= entry != 0
            if needed:
                integers(target)[at] = column
                at, count = at + 1 + TILE, count + 1
        integers(target)[head] = count


@compiled
def apply_packed(packed: Pointer, size: int, target: Pointer, source: Pointer, outer: int, inner: int) -> None:
    """For tensors (outer, size, inner), whose last size is in whole vectors. Three vectors go at once."""
    end, start, offset = outer * size * inner, 0, 0
    while start < end:
        places, start, offset = next_three(start, offset, end, size, inner)
        first, second, third = places
        entries = packed
        for row in range(0, size, TILE):
            count, entries = integers(entries)[0], shifted(entries, 1)
            a = b = c = d = splat(0.0), splat(0.0), splat(0.0)
            for _ in range(count):
                data = shifted(source, integers(entries)[0] * inner)
                vectors = load(data, first), load(data, second), load(data, third)
                a, b = plus_three(a, entries[1], vectors), plus_three(b, entries[2], vectors)
                c, d = plus_three(c, entries[3], vectors), plus_three(d, entries[4], vectors)
                entries = shifted(entries, 1 + TILE)
            store_three(shifted(target, row * inner), places, a)
            if row + 1 < size:
                store_three(shifted(target, (row + 1) * inner), places, b)
            if row + 2 < size:
                store_three(shifted(target, (row + 2) * inner), places, c)
            if row + 3 < size:
                store_three(shifted(target, (row + 3) * inner), places, d)


@inlined
def next_three(start: int, offset: int, end: int, size: int, inner: int) -> tuple[tuple[int, int, int], int, int]:
    """Where the next three vectors of the first state are, and where to go on. Past the end, the first is repeated."""
    first = start + offset
    start, offset = _next_vector(start, offset, size, inner)
    second = start + offset if start < end else first
    start, offset = _next_vector(start, offset, size, inner)
    third = start + offset if start < end else first
    start, offset = _next_vector(start, offset, size, inner)
    return (first, second, third), start, offset


@inlined
def _next_vector(start: int, offset: int, size: int, inner: int) -> tuple[int, int]:
    if offset + LANES < inner:
        return start, offset + LANES
    return start + size * inner, 0


@inlined
def plus_three(sums: Any, entry: float, vectors: Any) -> Any:
    factor = splat(entry)
    return sums[0] + factor * vectors[0], sums[1] + factor * vectors[1], sums[2] + factor * vectors[2]


@inlined
def store_three(target: Pointer, places: tuple[int, int, int], vectors: Any) -> None:
    store(target, places[0], vectors[0])
    store(target, places[1], vectors[1])
    store(target, places[2], vectors[2])
