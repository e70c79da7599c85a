"""Steps of sweeps over the chain.

A sweep back is a sweep right along the mirrored chain, so "left" here is where the sweep came from. A site is stored as
the sweep left it: rows (state, left bond padded to whole vectors), columns the right bond. For the next sweep, which
comes from the other side, that is the guide as it stands and the right factor when transposed.
"""

import math
from typing import NamedTuple

import numpy as np

from ctebd.solvers.tebd.engine import ROUNDOFF
from ctebd.solvers.tebd.kernel.cut import Cut, Scratch, cut_block
from ctebd.solvers.tebd.kernel.jit import compiled, inlined
from ctebd.solvers.tebd.kernel.matrix import Matrix, clear, copy, matrix, padded, part, scale, transposed_copy, view
from ctebd.solvers.tebd.kernel.multiply import product
from ctebd.solvers.tebd.kernel.simd import LANES, Pointer, load, pointer_at, shifted, splat, store
from ctebd.solvers.tebd.kernel.weights import reweigh, weighted_gate

# The entries of Memory.totals.
LOG_SCALE, BOUND, BOUND_ABOVE_ROUNDOFF, DISCARDED, DRIFT = range(5)
# Weights are chosen anew once the gates have moved this much probability.
_DRIFT_PER_REWEIGHING = 0.02


class Memory(NamedTuple):
    """All that the kernel writes to."""

    sites: np.ndarray
    offsets: np.ndarray  # where each site starts
    bonds: np.ndarray  # N + 1 dimensions, with 1 at both ends
    roots: np.ndarray  # (site, state)
    totals: np.ndarray
    scratch: np.ndarray  # a row for each buffer of Scratch


class Settings(NamedTuple):
    chi: int
    cutoff: float
    floor: float  # the least weight of a state; 0 keeps the weights as they are


@compiled
def take_steps(
    memory: Memory, settings: Settings, gates: np.ndarray, index: np.ndarray, drifts: np.ndarray, steps: int
) -> None:
    """`gates` is shaped (direction, gate, to, from), and `drifts` has an entry for each row of `index`."""
    totals = memory.totals
    for step in range(steps):
        row = step % len(index)
        totals[DRIFT] += drifts[row]
        floor = 0.0
        if totals[DRIFT] >= _DRIFT_PER_REWEIGHING:
            floor, totals[DRIFT] = settings.floor, 0.0
        for turn in range(2):
            _sweep(memory, Settings(settings.chi, settings.cutoff, floor), gates[turn], index[row], 1 - 2 * turn)


@compiled
def _sweep(memory: Memory, settings: Settings, gates: np.ndarray, index: np.ndarray, direction: int) -> None:
    N, d = memory.roots.shape
    scratch = _scratch(memory.scratch)
    bonds = memory.bonds
    site, bond = (0, 1) if direction > 0 else (N - 1, N - 1)
    centre = transposed_copy(scratch.centre, _stored(memory, site, bonds[bond], 1))
    size = math.exp(memory.totals[LOG_SCALE])
    for _ in range(N - 1):
        left, middle, right = bonds[bond - direction], bonds[bond], bonds[bond + direction]
        guide = _stored(memory, site + direction, right, middle)
        left_roots, right_roots = _row(memory.roots, site), _row(memory.roots, site + direction)
        pair = product(scratch.residual, matrix(centre.data, left * d, middle), transposed_copy(scratch.guide, guide))
        block = _apply_gate(_row(gates, index[bond - 1]), pair, left_roots, right_roots, d, scratch)
        if settings.floor > 0:
            reweigh(block, left_roots, right_roots, d, settings.floor, scratch.spare)
        cut = cut_block(block, guide, d * min(left, right), settings.chi, settings.cutoff, scratch)
        size = _account(cut, size, memory.totals)
        _store(memory, site, cut.basis, left)
        centre, bonds[bond] = cut.centre, cut.centre.rows
        site, bond = site + direction, bond + direction
    _store(memory, site, matrix(centre.data, centre.rows * d, 1), centre.rows)


@inlined
def _apply_gate(
    gate: Pointer, pair: Matrix, left_roots: Pointer, right_roots: Pointer, d: int, scratch: Scratch
) -> Matrix:
    # With a constant, the compiler unrolls every loop over states.
    if d == 2:
        _multiply_two_states(scratch.block, weighted_gate(gate, left_roots, right_roots, 2, scratch.spare).data, pair)
    else:
        _multiply_states(scratch.block, weighted_gate(gate, left_roots, right_roots, d, scratch.spare), pair, d)
    return matrix(scratch.block, pair.rows, pair.columns)


@inlined
def _multiply_states(target: Pointer, gate: Matrix, pair: Matrix, d: int) -> None:
    """For each index of the left bond, the rows (s) by columns (t, right bond) are a matrix (s, t) by (right bond)."""
    width = pair.columns // d
    for left in range(pair.rows // d):
        start = left * d * pair.columns
        product(shifted(target, start), gate, matrix(shifted(pair.data, start), d * d, width))


@inlined
def _multiply_two_states(target: Pointer, gate: Pointer, pair: Matrix) -> None:
    """The same for d = 2, where setting up a product would cost more than its sixteen multiplications."""
    width = pair.columns // 2
    for start in range(0, pair.rows * pair.columns, 4 * width):
        for at in range(start, start + width, LANES):
            a, b = load(pair.data, at), load(pair.data, at + width)
            c, e = load(pair.data, at + 2 * width), load(pair.data, at + 3 * width)
            for to in range(4):
                row = shifted(gate, 4 * to)
                total = splat(row[0]) * a + splat(row[1]) * b + splat(row[2]) * c + splat(row[3]) * e
                store(target, at + to * width, total)


@inlined
def _account(cut: Cut, size: float, totals: np.ndarray) -> float:
    """Add what was lost to the bound. Q is `size` times what is stored, which is kept near 1; returns the new size."""
    if cut.lost > 0:
        error = math.sqrt(cut.lost) * size
        totals[BOUND] += error
        if cut.lost > ROUNDOFF**2 * cut.largest:
            totals[BOUND_ABOVE_ROUNDOFF] += error
            totals[DISCARDED] += math.sqrt(cut.lost / cut.largest)
    if 1e-4 < cut.largest < 1e4:
        return size
    scale(cut.centre, 1.0 / math.sqrt(cut.largest))
    totals[LOG_SCALE] += 0.5 * math.log(cut.largest)
    return math.exp(totals[LOG_SCALE])


@inlined
def _stored(memory: Memory, site: int, left: int, right: int) -> Matrix:
    start = shifted(pointer_at(memory.sites.ctypes.data), memory.offsets[site])
    return matrix(start, memory.roots.shape[1] * padded(left), right)


@inlined
def _store(memory: Memory, site: int, tensor: Matrix, left: int) -> None:
    """Store a tensor that has rows (left bond, state)."""
    d, stored = memory.roots.shape[1], _stored(memory, site, left, tensor.columns)
    for state in range(d):
        rows = part(stored, state * padded(left), 0, padded(left), tensor.columns)
        clear(part(rows, rows.rows - LANES, 0, LANES, rows.columns))
        copy(rows, view(shifted(tensor.data, state * tensor.stride), left, tensor.columns, d * tensor.stride, 1))


@inlined
def _row(array: np.ndarray, row: int) -> Pointer:
    return pointer_at(array.ctypes.data + np.uintp(row * array.strides[0]))


@inlined
def _scratch(rows: np.ndarray) -> Scratch:
    return Scratch(
        _row(rows, 0), _row(rows, 1), _row(rows, 2), _row(rows, 3),
        _row(rows, 4), _row(rows, 5), _row(rows, 6), _row(rows, 7),
    )  # fmt: skip
