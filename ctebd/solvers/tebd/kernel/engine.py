"""Moves a state in and out of the kernel's memory."""

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.weights import best_weights, weight_floor
from ctebd.solvers.problem import Snapshot
from ctebd.solvers.tebd.engine import pack_state, unpack_state
from ctebd.solvers.tebd.kernel.compiled import ensure_compiled
from ctebd.solvers.tebd.kernel.cut import Scratch
from ctebd.solvers.tebd.kernel.matrix import padded
from ctebd.solvers.tebd.kernel.simd import LANES
from ctebd.solvers.tebd.kernel.sweep import BOUND, BOUND_ABOVE_ROUNDOFF, DISCARDED, LOG_SCALE, Memory, Settings
from ctebd.solvers.tebd.svd import SvdEngine


class KernelEngine:
    def __init__(self, initial: MPS, chi: int, cutoff: float, weighted: bool) -> None:
        N, d = initial.N, initial.d
        floor = weight_floor(N, d) if weighted else 0.0
        self.settings = Settings(int(chi), float(cutoff), floor)
        self.memory = _allocate(N, d, chi)
        self.memory.roots[:] = np.sqrt(best_weights(initial, floor) if weighted else 1 / d)
        self.load(initial)

    @property
    def truncation_bound(self) -> float:
        return float(self.memory.totals[BOUND])

    @property
    def bound_above_roundoff(self) -> float:
        return float(self.memory.totals[BOUND_ABOVE_ROUNDOFF])

    @property
    def discarded(self) -> float:
        return float(self.memory.totals[DISCARDED])

    def load(self, state: MPS) -> None:
        # The SVD engine counts its cuts against uniform weights, so it is given Q as a vector with those weights.
        cut = SvdEngine(self._times_roots(state, -1, np.sqrt(1 / state.d)), self.settings.chi, 0.0)
        self._write(MPS(cut.tensors, cut.log_scale + cut.log_prefactor))
        losses = cut.truncation_bound, cut.bound_above_roundoff, cut.discarded
        self.memory.totals[[BOUND, BOUND_ABOVE_ROUNDOFF, DISCARDED]] += losses

    def advance(self, gates: np.ndarray, index: np.ndarray, steps: int) -> None:
        d = self.memory.roots.shape[1]
        mirrored = gates.reshape(-1, d, d, d, d).transpose(0, 2, 1, 4, 3).reshape(gates.shape)
        drifts = 2 * np.abs(1 - np.einsum("gii->gi", gates)).max(axis=1)[index].max(axis=1)
        both = np.ascontiguousarray([gates, mirrored])
        ensure_compiled()(self.memory, self.settings, both, np.ascontiguousarray(index, np.int64), drifts, steps)

    def state(self) -> MPS:
        return self._times_roots(self._read(), 1)

    def snapshot(self) -> Snapshot:
        return {**pack_state(self._read()), "roots": self.memory.roots.copy(), "totals": self.memory.totals.copy()}

    def restore(self, snapshot: Snapshot) -> None:
        self._write(unpack_state(snapshot))
        self.memory.roots[:], self.memory.totals[:] = snapshot["roots"], snapshot["totals"]

    def _times_roots(self, state: MPS, power: int, factor: float = 1.0) -> MPS:
        roots = factor * self.memory.roots[:, :, None] ** power
        return MPS([tensor * root for tensor, root in zip(state.tensors, roots, strict=True)], state.log_scale)

    def _read(self) -> MPS:
        bonds = self.memory.bonds.tolist()
        tensors = [self._site(site)[: bonds[site], :, : bonds[site + 1]] for site in range(len(bonds) - 1)]
        return MPS(tensors, float(self.memory.totals[LOG_SCALE]))

    def _write(self, state: MPS) -> None:
        self.memory.bonds[1:] = [tensor.shape[2] for tensor in state.tensors]
        self.memory.totals[LOG_SCALE] = state.log_scale
        for site, tensor in enumerate(state.tensors):
            stored = self._site(site)
            stored[:] = 0.0
            stored[: tensor.shape[0], :, : tensor.shape[2]] = tensor

    def _site(self, site: int) -> np.ndarray:
        """A padded view (left bond, state, right bond) of a site as a sweep back leaves it."""
        sites, offsets, bonds, roots, *_ = self.memory
        d, left, right = roots.shape[1], padded(int(bonds[site])), padded(int(bonds[site + 1]))
        return sites[offsets[site] :][: d * right * left].reshape(d, right, left).transpose(2, 0, 1)


def _allocate(N: int, d: int, chi: int) -> Memory:
    """Room for the bonds that this chain can reach, whatever chi says."""
    widths = np.array([padded(min(chi, d ** min(bond, N - bond, 40))) for bond in range(N + 1)])
    ends = np.cumsum(d * widths[:-1] * widths[1:])
    block = (d * int(widths.max())) ** 2
    # The odd extra length keeps the buffers from falling on the same cache lines.
    length = max(block, 3 * LANES * d * int(widths.max()), padded(d**4 + d * d)) + 9 * LANES
    return Memory(
        sites=_aligned(int(ends[-1])),
        offsets=np.concatenate([[0], ends[:-1]]).astype(np.int64),
        bonds=np.ones(N + 1, np.int64),
        roots=np.empty((N, d)),
        totals=np.zeros(5),
        scratch=_aligned(len(Scratch._fields) * length).reshape(-1, length),
    )


def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    array = np.zeros(size + 8)
    return array[-array.ctypes.data % 64 // 8 :][:size]
