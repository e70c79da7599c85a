"""The weighted norm. The kernel holds Q = P / sqrt(pi) for a product distribution pi, because |dP|_1 <= |dQ|_2.

Each site's `roots` are its sqrt(pi). The two sites of the current block may change theirs freely, because no
isometry elsewhere depends on them.
"""

import math

from ctebd.solvers.tebd.kernel.jit import compiled, inlined
from ctebd.solvers.tebd.kernel.matrix import Matrix, scale, squared_norm, view
from ctebd.solvers.tebd.kernel.simd import Pointer, shifted


@inlined
def weighted_gate(gate: Pointer, left_roots: Pointer, right_roots: Pointer, d: int, spare: Pointer) -> Matrix:
    """The gate as it acts on Q."""
    size = d * d
    roots, entries = spare, shifted(spare, size)
    for s in range(d):
        for t in range(d):
            roots[s * d + t] = left_roots[s] * right_roots[t]
    for to in range(size):
        inverse = 1.0 / roots[to]
        for source in range(size):
            entries[to * size + source] = gate[to * size + source] * (roots[source] * inverse)
    return view(entries, size, size, size, 1)


@compiled
def reweigh(block: Matrix, left_roots: Pointer, right_roots: Pointer, d: int, floor: float, spare: Pointer) -> None:
    """Choose both sites' weights to make |Q| small, and express the block in them."""
    mass, left_change, right_change = spare, shifted(spare, d * d), shifted(spare, d * d + d)
    for s in range(d):
        for t in range(d):
            mass[s * d + t] = squared_norm(_with_states(block, d, s, t))
    _improve(left_roots, left_change, view(mass, d, d, d, 1), floor)
    _improve(right_roots, right_change, view(mass, d, d, 1, d), floor)
    for s in range(d):
        for t in range(d):
            scale(_with_states(block, d, s, t), left_change[s] * right_change[t])


@inlined
def _with_states(block: Matrix, d: int, s: int, t: int) -> Matrix:
    width = block.columns // d
    return view(shifted(block.data, (s * d + t) * width), block.rows // d, width, d * block.stride, 1)


@compiled
def _improve(roots: Pointer, change: Pointer, mass: Matrix, floor: float) -> None:
    """Minimise |Q| over one site's weights, given Q's squared norm for each of its states (the rows of `mass`).

    The one-site marginals would not do: they fail once the state is a mixture of shock positions.
    """
    d, total = mass.rows, 0.0
    for s in range(d):
        of_state = 0.0
        for t in range(d):
            of_state += mass.data[s * mass.stride + t * mass.step]
        change[s] = roots[s] * math.sqrt(of_state)
        total += change[s]
    floored = 0.0
    for s in range(d):
        change[s] = max(change[s] / total, floor)
        floored += change[s]
    for s in range(d):
        root = math.sqrt(change[s] / floored)
        change[s], roots[s] = roots[s] / root, root
        for t in range(d):
            mass.data[s * mass.stride + t * mass.step] *= change[s] ** 2
