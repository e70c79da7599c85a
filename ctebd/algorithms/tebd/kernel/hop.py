"""T V at half the cost, for a gate that is the identity plus a matrix u v^T of rank one, on two states a site.

A hop is such a gate, in either direction and with any tilt, and so is the East model's flip. With C the centre,
B = V^T the right site, and s, t their states,

    T[s, t] = C[s] B[t] + u[s, t] X        X = sum of v[s, t] C[s] B[t]
    (T V)[s] = C[s] + X sum of u[s, t] V[t]

T V only guides the cut. The block itself comes from the whole gate, so the bound does not rest on any of this.
"""

from ctebd.algorithms.tebd.kernel.linalg.jit import compiled
from ctebd.algorithms.tebd.kernel.linalg.matrix import Matrix, matrix
from ctebd.algorithms.tebd.kernel.linalg.multiply import subtract_product
from ctebd.algorithms.tebd.kernel.linalg.simd import LANES, Pointer, Vector, lane, load, shifted, splat, store

# What follows a packed gate: whether it has this form, then u and v.
IS_HOP, U, V, HOP_LENGTH = 0, 1, 5, 5 + LANES
_TOLERANCE = 1e-15  # on the entries of a gate, which are good to a few times the round-off of 1


@compiled
def factorise(target: Pointer, columns: Pointer, stride: int) -> None:
    """Find u and v, by one step of elimination on the largest entry."""
    pivot, row, column = 0.0, 0, 0
    for i in range(4):
        for j in range(4):
            entry = columns[j * stride + i] - (i == j)
            if abs(entry) > abs(pivot):
                pivot, row, column = entry, i, j
    for i in range(4):
        target[U + i] = (columns[column * stride + i] - (i == column)) / pivot if pivot else 0.0
        target[V + i] = columns[i * stride + row] - (i == row)
    target[IS_HOP] = 1.0
    for i in range(4):
        for j in range(4):
            if not abs(columns[j * stride + i] - (i == j) - target[U + i] * target[V + j]) <= _TOLERANCE:
                target[IS_HOP] = 0.0


@compiled
def guided_columns(
    target: Pointer, centre: Matrix, pair: Matrix, guide: Matrix, u: Vector, v: Vector, work: tuple[Pointer, Pointer]
) -> Matrix:
    """T V, from `pair` = C B. Here u and v are in the bases of the two sites."""
    left, width, stride = pair.rows // 2, pair.columns // 2, guide.stride
    moved, mixed = matrix(work[0], left, width), matrix(work[1], width, 2 * stride)
    v0, v1, v2, v3 = splat(lane(v, 0)), splat(lane(v, 1)), splat(lane(v, 2)), splat(lane(v, 3))
    for row in range(left):
        data = shifted(pair.data, 4 * row * width)
        for at in range(0, width, LANES):
            first = v0 * load(data, at) + v1 * load(data, at + width)
            store(
                moved.data, row * width + at, first + v2 * load(data, at + 2 * width) + v3 * load(data, at + 3 * width)
            )
    u0, u1, u2, u3 = splat(-lane(u, 0)), splat(-lane(u, 1)), splat(-lane(u, 2)), splat(-lane(u, 3))
    for row in range(width):
        for at in range(row * stride, (row + 1) * stride, LANES):
            first, second = load(guide.data, at), load(guide.data, at + width * stride)
            store(mixed.data, at + row * stride, u0 * first + u1 * second)
            store(mixed.data, at + (row + 1) * stride, u2 * first + u3 * second)
    # a b, b (s c) -> a (s c)
    subtract_product(matrix(target, left, 2 * stride), matrix(centre.data, left, 2 * stride), moved, mixed)
    return matrix(target, centre.rows, centre.columns)
