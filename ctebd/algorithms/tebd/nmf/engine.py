"""The paper's non-negative MPS, in its column-stochastic form.

A tensor left of the centre sums to 1 over its left bond and state, and one to the right over its state and right bond.
The centre sums to 1 as a whole. So the L1 error of a two-site block bounds that of the whole vector.

Indices: a, b and c are bonds from left to right, and s and t the states of two neighbouring sites.
"""

import math

import numpy as np

from ctebd.algorithms.tebd.engine import ROUNDOFF, Engine
from ctebd.algorithms.tebd.nmf.factorise import COSTS, factorise
from ctebd.states.mps import MPS

_LARGEST_SIGNED_START = 2**20  # entries of the dense vector
_LARGEST_LOG = 700.0  # exp overflows a little above; only a tilt, which voids the bound, grows so far


class NmfEngine(Engine):
    """Cuts each block by a non-negative factorisation. Between steps the centre is the first site."""

    kept = ("tensors", "log_scale", "cuts", "truncation_bound", "bound_above_roundoff", "discarded")

    def __init__(self, initial: MPS, chi: int, cost: str, seed: int = 0, restarts: int = 4) -> None:
        if cost not in COSTS:
            raise ValueError(f"the cost must be one of {', '.join(COSTS)}, not {cost!r}")
        self.chi, self.cost, self.seed, self.restarts = chi, cost, seed, max(1, restarts)
        self.truncation_bound = self.bound_above_roundoff = self.discarded = 0.0
        self.cuts = 0  # with the seed, this fixes the random starts of the next cut
        self.log_scale = initial.log_scale
        signed = any((tensor < 0).any() for tensor in initial.tensors)
        self.tensors = self._factorise_dense(initial) if signed else list(initial.tensors)
        self._centre_on_first_site()
        if initial.bond_dimension > chi and not signed:
            for bond in range(initial.N - 1):
                self._update(bond, None, rightwards=True)
            self._centre_on_first_site()

    def advance(self, gates: np.ndarray, index: np.ndarray, steps: int) -> None:
        bonds = range(len(self.tensors) - 1)
        for step in range(steps):
            chosen = index[step % len(index)]
            for bond in bonds:
                self._update(bond, gates[chosen[bond]], rightwards=True)
            for bond in reversed(bonds):
                self._update(bond, gates[chosen[bond]], rightwards=False)

    def state(self) -> MPS:
        return MPS(self.tensors, self.log_scale)

    def diagnostics(self) -> dict[str, np.ndarray]:
        """The entropy of the weights that each bond mixes, over bonds 0 to N: at least the paper's entropy cost."""
        weights, entropies = np.ones(1), []
        for tensor in self.tensors[:-1]:
            weights = weights @ tensor.sum(axis=1)  # [a] [a b] -> [b]
            present = weights[weights > 0]
            entropies.append(max(0.0, -present @ np.log(present)))
        return {"entropy_cost": np.array([np.nan, *entropies, np.nan])}

    def _update(self, bond: int, gate: np.ndarray | None, rightwards: bool) -> None:
        left, right = self.tensors[bond : bond + 2]
        size, d, _ = left.shape
        block = left.reshape(size * d, -1) @ right.reshape(len(right), -1)  # [(a s) b] [b (t c)] -> [(a s) (t c)]
        if gate is not None:
            block = (gate @ block.reshape(size, d * d, -1)).reshape(block.shape)  # [(s' t') (s t)] [a (s t) c]
        u, weights, v = self._cut(block)
        u, v = (u, weights[:, None] * v) if rightwards else (weights[:, None] * u, v)
        self.tensors[bond : bond + 2] = np.ascontiguousarray(u.T).reshape(size, d, -1), v.reshape(len(v), d, -1)

    def _cut(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """block ~ u.T @ diag(weights) @ v, where the weights and each row of u and v sum to 1."""
        positive = np.maximum(block, 0.0)
        total = positive.sum()
        self.log_scale += math.log(total)
        self.cuts += 1
        rng = np.random.default_rng([self.seed, self.cuts])
        w, h = factorise(positive / total, self.chi, self.cost, self.restarts, rng)
        error = float(np.abs(block / total - w.T @ h).sum())  # [(a s) b] [b (t c)]
        scale = math.exp(min(self.log_scale, _LARGEST_LOG))
        self.truncation_bound += error * scale
        self.discarded += error
        self.bound_above_roundoff += error * scale if error > ROUNDOFF else 0.0
        w_sums, h_sums = w.sum(axis=1), h.sum(axis=1)
        return w / w_sums[:, None], w_sums * h_sums, np.ascontiguousarray(h / h_sums[:, None])

    def _factorise_dense(self, state: MPS) -> list[np.ndarray]:
        if state.d**state.N > _LARGEST_SIGNED_START:
            raise ValueError("on a chain this long, the nmf methods need an initial MPS with no negative entry")
        tensors, rest = [], MPS(state.tensors).to_dense().reshape(1, -1)
        for _ in range(state.N - 1):
            u, weights, v = self._cut(rest.reshape(len(rest) * state.d, -1))
            tensors.append(u.T.reshape(-1, state.d, len(u)))
            rest = weights[:, None] * v
        return [*tensors, rest.reshape(-1, state.d, 1)]

    def _centre_on_first_site(self) -> None:
        sums = np.ones(1)
        for site in reversed(range(len(self.tensors))):
            tensor = self.tensors[site] * sums  # [a s b] [b] -> [a s b]
            sums = tensor.sum(axis=(1, 2))
            self.tensors[site] = np.ascontiguousarray(tensor / np.where(sums > 0, sums, 1.0)[:, None, None])
            self.log_scale += math.log(sums.max())
            sums = sums / sums.max()
