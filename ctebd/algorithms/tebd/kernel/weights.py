"""The basis of a site, and the choice of its weights pi.

The kernel holds Q = W P, with W = S / r on each site. Here r = sqrt(pi) are the site's `roots`, and

    S = g + (1 - g) r r^T

keeps the direction r, which sums over the site, and damps all others by g. So a correlation of k sites counts g^k.
With g = 1 this is the weighted norm, for which |dP|_1 <= |dQ|_2.

The two sites of the current block may change their weights freely, because no isometry elsewhere depends on them.
"""

import math
from typing import NamedTuple

from ctebd.algorithms.tebd.kernel.linalg.diagonal import apply_diagonal, apply_diagonal_and_rank_one
from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.matrix import (
    Matrix,
    matrix,
    padded,
    squared_column_norms,
    sum_of_vectors,
    view,
)
from ctebd.algorithms.tebd.kernel.linalg.simd import LANES, Pointer, lane_sum, load, shifted, splat


class Basis(NamedTuple):
    roots: Pointer
    size: int  # the number of states
    damping: float  # g


@inlined
def to_stored(data: Pointer, outer: int, basis: Basis, inner: int, spare: Pointer) -> None:
    """Apply W to the middle index of a tensor (outer, state, inner), whose last size is in whole vectors."""
    roots, d, g = basis
    for s in range(d):
        spare[s], spare[d + s], spare[2 * d + s] = g / roots[s], (1 - g) * roots[s], 1.0
    _mix(data, outer, basis, inner, spare)


@inlined
def to_probabilities(data: Pointer, outer: int, basis: Basis, inner: int, spare: Pointer) -> None:
    """Likewise, the inverse of W."""
    roots, d, inverse = basis.roots, basis.size, 1 / basis.damping
    for s in range(d):
        spare[s], spare[d + s], spare[2 * d + s] = inverse * roots[s], (1 - inverse) * roots[s] * roots[s], roots[s]
    _mix(data, outer, basis, inner, spare)


@inlined
def to_weighted(data: Pointer, outer: int, basis: Basis, inner: int, spare: Pointer) -> None:
    """Likewise, the inverse of S."""
    roots, d, inverse = basis.roots, basis.size, 1 / basis.damping
    for s in range(d):
        spare[s], spare[d + s], spare[2 * d + s] = inverse, (1 - inverse) * roots[s], roots[s]
    _mix(data, outer, basis, inner, spare)


@inlined
def _mix(data: Pointer, outer: int, basis: Basis, inner: int, terms: Pointer) -> None:
    """Apply diag(a) + b c^T, where `terms` holds a, b and c in turn. Without damping b is zero."""
    if basis.damping == 1:
        apply_diagonal(terms, basis.size, data, outer, inner)
    else:
        apply_diagonal_and_rank_one(terms, basis.size, data, outer, inner)


@compiled
def reweigh(block: Matrix, left: Basis, right: Basis, floor: float, spare: Pointer) -> None:
    """Choose both sites' weights to make |Q| small. `block` has rows (bond, s), and s and t are plain states."""
    pairs, width = left.size * right.size, block.columns // right.size
    squared_column_norms(spare, matrix(block.data, block.rows // left.size, pairs * width))
    for pair in range(pairs):
        spare[pair] = sum_of_vectors(shifted(spare, pair * width), width, LANES)
    work = shifted(spare, padded(pairs))
    _improve(left, right, view(spare, left.size, right.size, right.size, 1), floor, work)
    _improve(right, left, view(spare, right.size, left.size, 1, right.size), floor, work)


@inlined
def reweigh_two_states(block: Matrix, left: Basis, right: Basis, floor: float) -> None:
    """The same in registers. At small bonds the wait for each root and quotient in turn is much of a coarse gate."""
    width = block.columns // 2
    first = second = third = fourth = splat(0.0)
    for bond in range(block.rows // 2):
        for at in range(0, width, LANES):
            data = shifted(block.data, 4 * bond * width + at)
            w, x, y, z = load(data, 0), load(data, width), load(data, 2 * width), load(data, 3 * width)
            first, second, third, fourth = first + w * w, second + x * x, third + y * y, fourth + z * z
    m00, m01, m10, m11 = lane_sum(first), lane_sum(second), lane_sum(third), lane_sum(fourth)
    # Only ratios count, so to divide by one weight is to multiply by the other.
    right0, right1 = right.roots[0] * right.roots[0], right.roots[1] * right.roots[1]
    left0, left1 = _improve_two(left, m00 * right1 + m01 * right0, m10 * right1 + m11 * right0, floor)
    _improve_two(right, m00 * left1 + m10 * left0, m01 * left1 + m11 * left0, floor)


@inlined
def _improve_two(site: Basis, mass0: float, mass1: float, floor: float) -> tuple[float, float]:
    """Returns the weights, not normalised."""
    first, second = math.sqrt(mass0), math.sqrt(mass1)
    total = first + second
    first, second = max(first, floor * total), max(second, floor * total)
    if total > 0:
        site.roots[0], site.roots[1] = math.sqrt(first / (first + second)), math.sqrt(second / (first + second))
    return first, second


@compiled
def _improve(site: Basis, other: Basis, mass: Matrix, floor: float, work: Pointer) -> None:
    """Minimise the sum over s and t of mass[s, t] / (pi[s] other pi[t]).

    The one-site marginals would not do: they fail once the state is a mixture of shock positions.
    """
    inverses, best, total = work, shifted(work, other.size), 0.0
    for t in range(other.size):
        inverses[t] = 1.0 / (other.roots[t] * other.roots[t])
    for s in range(site.size):
        of_state = 0.0
        for t in range(other.size):
            of_state += mass.data[s * mass.stride + t * mass.step] * inverses[t]
        best[s] = math.sqrt(of_state)
        total += best[s]
    if not total > 0:
        return
    floored = 0.0
    for s in range(site.size):
        best[s] = max(best[s], floor * total)
        floored += best[s]
    for s in range(site.size):
        site.roots[s] = math.sqrt(best[s] / floored)
