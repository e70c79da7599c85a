"""Moves a state in and out of the kernel's memory."""

import math
from collections.abc import Sequence

import numpy as np

from ctebd.algorithms.tebd.engine import Engine
from ctebd.algorithms.tebd.kernel.compiled import ensure_compiled
from ctebd.algorithms.tebd.kernel.cut import Scratch
from ctebd.algorithms.tebd.kernel.gate import gate_length
from ctebd.algorithms.tebd.kernel.linalg.matrix import padded
from ctebd.algorithms.tebd.kernel.linalg.simd import LANES
from ctebd.algorithms.tebd.kernel.loading import canonical
from ctebd.algorithms.tebd.kernel.sweep import (
    BOUND,
    BOUND_ABOVE_ROUNDOFF,
    DISCARDED,
    LOG_SCALE,
    Memory,
    Schedule,
    Settings,
)
from ctebd.states.mps import MPS
from ctebd.states.weights import bases, best_weights, inverse_bases, weight_floor


class KernelEngine(Engine):
    """Cuts in the L2 norm, or if `weighted` in the weighted norm, with correlations damped by `damping`.

    With a `damping` below 1 the bound costs time, and is NaN unless `bounded`.
    Site i uses only its first `sizes[i]` states. The others must have no probability, and no gate may lead to them.
    """

    kept = ("contents",)

    def __init__(
        self,
        initial: MPS,
        chi: int,
        cutoff: float,
        weighted: bool,
        damping: float = 1.0,
        bounded: bool = True,
        sizes: Sequence[int] | np.ndarray | None = None,
    ) -> None:
        N, d = initial.N, initial.d
        self.memory = _allocate(np.full(N, d) if sizes is None else np.array(sizes, np.int64), d, chi)
        self._used = np.arange(d) < self.memory.sizes[:, None]
        self._has_bound = bounded or damping == 1
        floor = weight_floor(N, d) if weighted else 0.0
        self.settings = Settings(int(chi), float(cutoff), floor, float(damping), bool(bounded and damping < 1))
        weights = self._used * (best_weights(initial, floor, damping) if weighted else 1.0)
        self.memory.roots[:] = np.sqrt(weights / weights.sum(axis=1, keepdims=True))
        self._schedule: Schedule | None = None
        self._scheduled = np.empty(0), np.empty(0)
        self.load(initial)

    @property
    def truncation_bound(self) -> float:
        return float(self.memory.totals[BOUND]) if self._has_bound else math.nan

    @property
    def bound_above_roundoff(self) -> float:
        return float(self.memory.totals[BOUND_ABOVE_ROUNDOFF]) if self._has_bound else math.nan

    @property
    def discarded(self) -> float:
        return float(self.memory.totals[DISCARDED])

    def load(self, state: MPS) -> None:
        roots, sizes, damping = self.memory.roots, self.memory.sizes.tolist(), self.settings.damping
        if not self._used.all() and any(t[:, size:].any() for t, size in zip(state.tensors, sizes, strict=True)):
            raise ValueError("the vector has entries on states that its sites do not use")
        tensors = [w[:size] @ t for w, size, t in zip(bases(roots, damping), sizes, state.tensors, strict=True)]
        undamping = None
        if self.settings.grams:
            inverses = bases(roots, 1.0) @ inverse_bases(roots, damping)
            undamping = [inverse[:size, :size] for inverse, size in zip(inverses, sizes, strict=True)]
        loaded = canonical(tensors, state.log_scale, self.settings.chi, undamping)
        self._write(loaded.tensors, loaded.log_scale)
        self.memory.majorants[:] = 0.0
        for row, majorants in zip(self.memory.majorants, loaded.majorants, strict=True):
            row[: len(majorants)] = majorants
        self.memory.totals[[BOUND, BOUND_ABOVE_ROUNDOFF, DISCARDED]] += loaded.losses

    def advance(self, gates: np.ndarray, index: np.ndarray, steps: int) -> None:
        # Packing large gates costs as much as a step, and constant rates bring the same ones every time.
        if self._schedule is None or not all(map(np.array_equal, self._scheduled, (gates, index))):
            self._scheduled = np.array(gates, float, order="C"), np.array(index, np.int64, order="C")
            self._schedule = _schedule(*self._scheduled, self.memory.sizes)
        ensure_compiled()(self.memory, self.settings, self._schedule, steps)

    def state(self) -> MPS:
        inverses = inverse_bases(self.memory.roots, self.settings.damping)
        tensors = [w[:, : t.shape[1]] @ t for w, t in zip(inverses, self._read(), strict=True)]
        return MPS(tensors, float(self.memory.totals[LOG_SCALE]))

    @property
    def contents(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        """The part of the kernel's memory that outlasts a step."""
        memory = self.memory
        return self._read(), memory.roots, memory.totals, memory.majorants[:, : memory.bonds.max()]

    @contents.setter
    def contents(self, contents: tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]) -> None:
        tensors, self.memory.roots[:], totals, majorants = contents
        self._write(tensors, totals[LOG_SCALE])
        self.memory.totals[:], self.memory.majorants[:] = totals, 0.0
        self.memory.majorants[:, : majorants.shape[1]] = majorants

    def _read(self) -> list[np.ndarray]:
        bonds = self.memory.bonds.tolist()
        return [self._site(site)[: bonds[site], :, : bonds[site + 1]] for site in range(len(bonds) - 1)]

    def _write(self, tensors: list[np.ndarray], log_scale: float) -> None:
        self.memory.bonds[1:] = [tensor.shape[2] for tensor in tensors]
        self.memory.totals[LOG_SCALE] = log_scale
        for site, tensor in enumerate(tensors):
            stored = self._site(site)
            stored[:] = 0.0
            stored[: tensor.shape[0], :, : tensor.shape[2]] = tensor

    def _site(self, site: int) -> np.ndarray:
        """A padded view (left bond, state, right bond) of a site as a sweep back leaves it."""
        sites, offsets, bonds, sizes, *_ = self.memory
        d, left, right = int(sizes[site]), padded(int(bonds[site])), padded(int(bonds[site + 1]))
        return sites[offsets[site] :][: d * right * left].reshape(d, right, left).transpose(2, 0, 1)


def _schedule(gates: np.ndarray, index: np.ndarray, sizes: np.ndarray) -> Schedule:
    drifts = 2 * np.abs(1 - np.einsum("gii->gi", gates)).max(axis=1)[index].max(axis=1)
    if sizes.min() == sizes.max():
        shapes = np.column_stack([np.arange(len(gates)), np.full((len(gates), 2), sizes[0])])
    else:
        # A gate is packed once for each pair of sizes that it meets.
        limits = len(gates), sizes.max() + 1, sizes.max() + 1
        codes, places = np.unique(np.ravel_multi_index((index, sizes[:-1], sizes[1:]), limits), return_inverse=True)
        shapes, index = np.column_stack(np.unravel_index(codes, limits)), places.reshape(index.shape)
    packed = np.zeros((2, len(shapes), gate_length(int((sizes[:-1] * sizes[1:]).max()))))
    return Schedule(gates, shapes, packed, np.zeros(1, np.int64), index, drifts)


def _allocate(sizes: np.ndarray, d: int, chi: int) -> Memory:
    """Room for the bonds that this chain can reach, whatever chi says."""
    if not 1 <= sizes.min() <= sizes.max() <= d:
        raise ValueError(f"each site must use between 1 and {d} states")
    reached = np.minimum(_reach(sizes, chi), _reach(sizes[::-1], chi)[::-1])
    widths = np.array([padded(bond) for bond in reached.tolist()])
    ends = np.cumsum(sizes * widths[:-1] * widths[1:])
    side = int(sizes.max() * widths.max())
    # The odd extra length keeps the buffers from falling on the same cache lines.
    length = max(side**2, 3 * LANES * side, padded(d * d + 3 * d)) + 9 * LANES
    return Memory(
        sites=_aligned(int(ends[-1])),
        offsets=np.concatenate([[0], ends[:-1]]).astype(np.int64),
        bonds=np.ones(len(sizes) + 1, np.int64),
        sizes=sizes,
        roots=np.empty((len(sizes), d)),
        majorants=np.zeros((len(widths), widths.max())),
        totals=np.zeros(5),
        scratch=_aligned(len(Scratch._fields) * length).reshape(-1, length),
    )


def _reach(sizes: np.ndarray, chi: int) -> list[int]:
    """For each bond, the number of configurations before it, or chi if that is less."""
    counts = [1]
    for size in sizes.tolist():
        counts.append(min(chi, counts[-1] * size))
    return counts


def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    array = np.zeros(size + 8)
    return array[-array.ctypes.data % 64 // 8 :][:size]
