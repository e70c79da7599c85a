"""The paper's algorithm to the letter: a full SVD after every gate.

Between steps site 1 holds the orthogonality centre, and every other tensor is a right isometry.
Indices: a, b, c are bonds; s, t are the states of the left and right site.
"""

import numpy as np

from ctebd.algorithms.tebd.engine import ROUNDOFF, Engine
from ctebd.states.linalg import svd
from ctebd.states.mps import MPS


class SvdEngine(Engine):
    """Keeps the chi largest singular values of each block, as far as they are above the cutoff."""

    kept = ("tensors", "log_scale", "truncation_bound", "bound_above_roundoff", "discarded")

    def __init__(self, initial: MPS, chi: int, cutoff: float, sizes: np.ndarray | None = None) -> None:
        """Site i uses only its first `sizes[i]` states."""
        self.chi, self.cutoff = chi, cutoff
        self._padded = [] if sizes is None else [(site, s) for site, s in enumerate(sizes.tolist()) if s < initial.d]
        self.truncation_bound = self.bound_above_roundoff = self.discarded = 0.0
        self.log_prefactor = initial.N / 2 * np.log(initial.d)  # |x|_1 <= d^(N/2) |x|_2
        self.load(initial)

    def advance(self, gates: np.ndarray, index: np.ndarray, steps: int) -> None:
        bonds = range(len(self.tensors) - 1)
        for step in range(steps):
            chosen = index[step % len(index)]
            for bond in bonds:
                self._apply(gates[chosen[bond]], bond, rightwards=True)
            for bond in reversed(bonds):
                self._apply(gates[chosen[bond]], bond, rightwards=False)
            # Round-off on a state that is not used would never decay, and so outlast all that does.
            for site, size in self._padded:
                self.tensors[site][:, size:] = 0.0

    def _apply(self, gate: np.ndarray, bond: int, rightwards: bool) -> None:
        left, right = self.tensors[bond : bond + 2]
        (a, d, b), c = left.shape, right.shape[2]
        block = left.reshape(a * d, b) @ right.reshape(b, d * c)  # (a s) b, b (t c) -> (a s) (t c)
        block = gate @ block.reshape(a, d * d, c)  # (s t) (s' t'), a (s' t') c -> a (s t) c
        u, values, vt = self._cut(block.reshape(a * d, d * c))
        u, vt = (u, values[:, None] * vt) if rightwards else (u * values, vt)
        self.tensors[bond : bond + 2] = u.reshape(a, d, -1), vt.reshape(-1, d, c)

    def _cut(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Factorise a block that holds the centre, add what is dropped to the bound, and move its size to the scale."""
        u, values, vt = svd(block)
        self.log_scale += np.log(values[0])
        values = values / values[0]
        kept = max(1, np.count_nonzero(values[: self.chi] >= self.cutoff))
        dropped = np.linalg.norm(values[kept:])
        if dropped > 0:
            with np.errstate(over="ignore"):
                error = np.exp(np.log(dropped) + self.log_scale + self.log_prefactor)
            self.truncation_bound += error
            if dropped > ROUNDOFF:
                self.bound_above_roundoff += error
                self.discarded += dropped
        return u[:, :kept], values[:kept], vt[:kept]

    def load(self, state: MPS) -> None:
        """Carry the centre to the last site without loss, then back to the first, cutting each bond."""
        self.tensors = tensors = list(state.tensors)
        self.log_scale = state.log_scale
        for site in range(len(tensors) - 1):
            a, d, b = tensors[site].shape
            q, r = np.linalg.qr(tensors[site].reshape(a * d, b))
            size = np.abs(r).max()
            self.log_scale += np.log(size)
            tensors[site : site + 2] = q.reshape(a, d, -1), np.tensordot(r / size, tensors[site + 1], 1)
        for site in range(len(tensors) - 1, 0, -1):
            b, d, c = tensors[site].shape
            u, values, vt = self._cut(tensors[site].reshape(b, d * c))
            tensors[site - 1 : site + 1] = tensors[site - 1] @ (u * values), vt.reshape(-1, d, c)

    def state(self) -> MPS:
        return MPS(self.tensors, self.log_scale)
