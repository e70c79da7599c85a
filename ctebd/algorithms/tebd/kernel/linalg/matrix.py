"""A view of memory as a matrix. Rows are whole vectors: the lanes past the last column hold zeros."""

from typing import NamedTuple

import numpy as np

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.simd import (
    LANES,
    Pointer,
    lane_sum,
    load,
    shifted,
    splat,
    store,
    transpose_square,
)


class Matrix(NamedTuple):
    data: Pointer
    rows: int
    columns: int
    stride: int  # from one row to the next
    step: int  # from one column to the next: 1, except in the left factor of a product


@inlined
def padded(size: int) -> int:
    return (size + LANES - 1) & -LANES


@inlined
def view(data: Pointer, rows: int, columns: int, stride: int, step: int) -> Matrix:
    return Matrix(data, rows, columns, stride, step)


@inlined
def matrix(data: Pointer, rows: int, columns: int) -> Matrix:
    return view(data, rows, columns, padded(columns), 1)


@inlined
def part(a: Matrix, row: int, column: int, rows: int, columns: int) -> Matrix:
    return view(shifted(a.data, row * a.stride + column), rows, columns, a.stride, 1)


@inlined
def transposed(a: Matrix) -> Matrix:
    """The same memory, for use as a left factor."""
    return view(a.data, a.columns, a.rows, a.step, a.stride)


@inlined
def transposed_copy(target: Pointer, a: Matrix) -> Matrix:
    """For a matrix whose number of rows is a multiple of LANES."""
    for row in range(0, a.rows, LANES):
        for column in range(0, a.columns, LANES):
            source = shifted(a.data, row * a.stride + column)
            transpose_square(shifted(target, column * a.rows + row), a.rows, source, a.stride)
    return matrix(target, a.columns, a.rows)


@inlined
def copy(target: Matrix, source: Matrix) -> None:
    for column in range(0, source.columns, LANES):
        for row in range(source.rows):
            store(target.data, row * target.stride + column, load(source.data, row * source.stride + column))


@inlined
def clear(a: Matrix) -> None:
    for column in range(0, a.columns, LANES):
        for row in range(a.rows):
            store(a.data, row * a.stride + column, splat(0.0))


@inlined
def scale(a: Matrix, factor: float) -> None:
    for column in range(0, a.columns, LANES):
        for row in range(a.rows):
            store(a.data, row * a.stride + column, splat(factor) * load(a.data, row * a.stride + column))


@inlined
def squared_norm(a: Matrix) -> float:
    total = splat(0.0)
    for row in range(a.rows):
        of_row = splat(0.0)
        for column in range(0, a.columns, LANES):
            entries = load(a.data, row * a.stride + column)
            of_row += entries * entries
        total += of_row
    return lane_sum(total)


@inlined
def squared_row_norms(norms: Pointer, a: Matrix) -> None:
    for row in range(a.rows):
        norms[row] = squared_norm(part(a, row, 0, 1, a.columns))


@compiled
def squared_column_norms(norms: Pointer, a: Matrix) -> None:
    """Four vectors at once, so that no sum waits for another. Past the end, the last is done again."""
    last = padded(a.columns) - LANES
    for i in range(0, a.columns, 4 * LANES):
        j, k, m = min(i + LANES, last), min(i + 2 * LANES, last), min(i + 3 * LANES, last)
        first = second = third = fourth = splat(0.0)
        row = a.data
        for _ in range(a.rows):
            w, x, y, z = load(row, i), load(row, j), load(row, k), load(row, m)
            first, second, third, fourth = first + w * w, second + x * x, third + y * y, fourth + z * z
            row = shifted(row, a.stride)
        store(norms, i, first)
        store(norms, j, second)
        store(norms, k, third)
        store(norms, m, fourth)


@inlined
def sum_of_vectors(data: Pointer, stop: int, stride: int) -> float:
    total, at = load(data, 0), stride
    while at < stop:
        total, at = total + load(data, at), at + stride
    return lane_sum(total)


@inlined
def extreme(values: Pointer, count: int, sign: float) -> int:
    """Where the largest value is, or with sign = -1 the smallest."""
    best = np.intp(0)
    for index in range(1, count):
        if sign * values[index] > sign * values[best]:
            best = np.intp(index)
    return int(best)
