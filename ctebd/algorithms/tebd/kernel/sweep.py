"""Steps of sweeps over the chain.

A sweep back is a sweep right along the mirrored chain, so "left" here is where the sweep came from. A site is stored as
the sweep left it: rows (state, left bond padded to whole vectors), columns the right bond. For the next sweep, which
comes from the other side, that is the guide as it stands and the right factor when transposed.
"""

import math
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.tebd.engine import ROUNDOFF
from ctebd.algorithms.tebd.kernel.bound import extend_gram, weighted_loss
from ctebd.algorithms.tebd.kernel.cut import POOR_CUT, POOR_DAMPED_CUT, Cut, Limits, Scratch, cut_block, residual_of
from ctebd.algorithms.tebd.kernel.gate import gated_block, pack_gate
from ctebd.algorithms.tebd.kernel.linalg.jit import compiled, inlined
from ctebd.algorithms.tebd.kernel.linalg.matrix import (
    Matrix,
    matrix,
    padded,
    scale,
    transposed_copy,
)
from ctebd.algorithms.tebd.kernel.linalg.simd import LANES, Pointer, integers, load, pointer_at, shifted, splat, store
from ctebd.algorithms.tebd.kernel.weights import Basis

# The entries of Memory.totals.
LOG_SCALE, BOUND, BOUND_ABOVE_ROUNDOFF, DISCARDED, DRIFT = range(5)
# Weights are chosen anew once the gates have moved this much probability.
_DRIFT_PER_REWEIGHING = 0.02


class Memory(NamedTuple):
    """The state, and room to work."""

    sites: np.ndarray
    offsets: np.ndarray  # where each site starts
    bonds: np.ndarray  # N + 1 dimensions, with 1 at both ends
    sizes: np.ndarray  # the number of states of each site
    roots: np.ndarray  # (site, state)
    majorants: np.ndarray  # (bond, index), of the side that the last sweep came from
    totals: np.ndarray
    scratch: np.ndarray  # a row for each buffer of Scratch


class Settings(NamedTuple):
    chi: int
    cutoff: float
    floor: float  # the least weight of a state; 0 keeps the weights as they are
    damping: float
    grams: bool  # whether the bound is measured as in bound.py, or in the norm of the cut


class Schedule(NamedTuple):
    """Which gate goes where."""

    gates: np.ndarray  # (gate, to, from)
    shapes: np.ndarray  # for each packed gate: its gate, and the sizes of its left and its right site
    packed: np.ndarray  # (direction, packed gate, entries), which the kernel fills in
    is_packed: np.ndarray  # one flag
    order: np.ndarray  # (step, bond) -> packed gate. Its rows repeat.
    drifts: np.ndarray  # the probability that each of those rows can move


@compiled
def take_steps(memory: Memory, settings: Settings, schedule: Schedule, steps: int) -> None:
    if not schedule.is_packed[0]:
        _pack_gates(schedule, memory.roots.shape[1], _row(memory.scratch, 0))
    totals = memory.totals
    for step in range(steps):
        row = step % len(schedule.order)
        totals[DRIFT] += schedule.drifts[row]
        floor = 0.0
        if totals[DRIFT] >= _DRIFT_PER_REWEIGHING:
            floor, totals[DRIFT] = settings.floor, 0.0
        for turn in range(2):
            _sweep(memory, settings, floor, schedule.packed[turn], schedule.order[row], 1 - 2 * turn)


@inlined
def _pack_gates(schedule: Schedule, d: int, spare: Pointer) -> None:
    chosen = integers(spare)
    for number in range(len(schedule.shapes)):
        gate, left, right = schedule.shapes[number, 0], schedule.shapes[number, 1], schedule.shapes[number, 2]
        for turn in range(2):
            for s in range(left):
                for t in range(right):
                    chosen[t * left + s if turn else s * right + t] = s * d + t
            pack_gate(_row(schedule.packed[turn], number), _row(schedule.gates, gate), d * d, chosen, left, right)
    schedule.is_packed[0] = 1


@compiled
def _sweep(
    memory: Memory, settings: Settings, floor: float, gates: np.ndarray, index: np.ndarray, direction: int
) -> None:
    N, scratch, bonds = len(memory.sizes), _scratch(memory.scratch), memory.bonds
    site, bond = (0, 1) if direction > 0 else (N - 1, N - 1)
    centre = transposed_copy(scratch.centre, _stored(memory, site, bonds[bond], 1))
    size = math.exp(memory.totals[LOG_SCALE])
    poor_cut = POOR_CUT if settings.damping == 1 else POOR_DAMPED_CUT
    scratch.gram[0] = 1.0
    for _ in range(N - 1):
        left, middle, right = bonds[bond - direction], bonds[bond], bonds[bond + direction]
        here, there = _basis(memory, site, settings), _basis(memory, site + direction, settings)
        guide = _stored(memory, site + direction, right, middle)
        centre = matrix(centre.data, left * here.size, middle)
        block, columns = gated_block(_row(gates, index[bond - 1]), centre, guide, here, there, floor, scratch)
        full_rank = min(left * here.size, right * there.size)
        limits = Limits(full_rank, settings.chi, settings.cutoff, poor_cut, padded(right))
        cut = cut_block(block, columns, limits, scratch)
        _store(memory, site, cut.basis, left)
        lost = cut.lost
        if settings.grams:
            before, after = _row(memory.majorants, bond - direction), _row(memory.majorants, bond + direction)
            lost = weighted_loss(residual_of(block, cut, scratch), here, there, before, after, scratch.spare)
            extend_gram(scratch.gram, _row(memory.majorants, bond), cut.basis, here, scratch.columns)
        size = _account(cut, lost, size, memory.totals)
        centre, bonds[bond] = cut.centre, cut.centre.rows
        site, bond = site + direction, bond + direction
    _store(memory, site, matrix(centre.data, centre.rows * memory.sizes[site], 1), centre.rows)


@inlined
def _basis(memory: Memory, site: int, settings: Settings) -> Basis:
    return Basis(_row(memory.roots, site), memory.sizes[site], settings.damping)


@inlined
def _account(cut: Cut, lost: float, size: float, totals: np.ndarray) -> float:
    """Add to the bound, which counts `lost`. Q is `size` times what is stored, which is kept near 1.

    Returns the new size.
    """
    if cut.lost > 0:
        error = math.sqrt(lost) * size
        totals[BOUND] += error
        if cut.lost > ROUNDOFF**2 * cut.largest:
            totals[BOUND_ABOVE_ROUNDOFF] += error
            totals[DISCARDED] += math.sqrt(cut.lost / cut.largest)
    if 1e-4 < cut.largest < 1e4 or cut.largest == 0:
        return size
    scale(cut.centre, 1.0 / math.sqrt(cut.largest))
    totals[LOG_SCALE] += 0.5 * math.log(cut.largest)
    return math.exp(totals[LOG_SCALE])


@inlined
def _stored(memory: Memory, site: int, left: int, right: int) -> Matrix:
    start = shifted(pointer_at(memory.sites.ctypes.data), memory.offsets[site])
    return matrix(start, memory.sizes[site] * padded(left), right)


@inlined
def _store(memory: Memory, site: int, tensor: Matrix, left: int) -> None:
    """Store a tensor that has rows (left bond, state). At small bonds `copy` and `clear` take longer to set up."""
    d, stored = memory.sizes[site], _stored(memory, site, left, tensor.columns)
    for state in range(d):
        target = shifted(stored.data, state * padded(left) * stored.stride)
        source = shifted(tensor.data, state * tensor.stride)
        column = 0
        while column < tensor.columns:
            for row in range(LANES):
                store(target, (padded(left) - LANES + row) * stored.stride + column, splat(0.0))
            column += LANES
        for _ in range(left):
            column = 0
            while column < tensor.columns:
                store(target, column, load(source, column))
                column += LANES
            target, source = shifted(target, stored.stride), shifted(source, d * tensor.stride)


@inlined
def _row(array: np.ndarray, row: int) -> Pointer:
    return pointer_at(array.ctypes.data + np.uintp(row * array.strides[0]))


@inlined
def _scratch(rows: np.ndarray) -> Scratch:
    return Scratch(
        _row(rows, 0), _row(rows, 1), _row(rows, 2), _row(rows, 3), _row(rows, 4),
        _row(rows, 5), _row(rows, 6), _row(rows, 7), _row(rows, 8),
    )  # fmt: skip
