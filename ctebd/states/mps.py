"""A probability vector as a product of matrices."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ctebd.states.linalg import length, rescaled, svd

_LARGEST_DENSE = 2**27  # entries: 1 GB


class MPS:
    """Arrays shaped (left bond, state, right bond) whose product, times exp(log_scale), is the probability vector."""

    def __init__(self, tensors: Iterable[ArrayLike], log_scale: float = 0.0) -> None:
        self.tensors = _real_tensors(list(tensors))
        self.log_scale = float(log_scale)
        self._check()

    def _check(self) -> None:
        if not self.tensors:
            raise ValueError("an MPS needs at least one tensor")
        if not math.isfinite(self.log_scale):
            raise ValueError(f"log_scale must be finite, not {self.log_scale}")
        bond = 1
        for site, tensor in enumerate(self.tensors, 1):
            if tensor.ndim != 3 or tensor.size == 0:
                raise ValueError(
                    f"the tensor of site {site} has shape {tensor.shape}; it must be (left bond, state, right bond)"
                )
            if tensor.shape[0] != bond:
                raise ValueError(f"the left bond of site {site} has size {tensor.shape[0]}; it must be {bond}")
            if tensor.shape[1] != self.d:
                raise ValueError(f"site {site} has {tensor.shape[1]} states, but site 1 has {self.d}")
            bond = tensor.shape[2]
        if bond != 1:
            raise ValueError(f"the right bond of the last site has size {bond}; it must be 1")

    def __repr__(self) -> str:
        return f"MPS(N={self.N}, d={self.d}, bond_dimension={self.bond_dimension})"

    @property
    def N(self) -> int:
        return len(self.tensors)

    @property
    def d(self) -> int:
        return self.tensors[0].shape[1]

    @property
    def bond_dimension(self) -> int:
        return max(tensor.shape[2] for tensor in self.tensors)

    @classmethod
    def product(cls, probabilities: ArrayLike) -> "MPS":
        """Independent sites, from their probabilities shaped (site, state)."""
        table = _real_array(probabilities, "the table of probabilities")
        if table.ndim != 2:
            raise ValueError(f"the table of probabilities has shape {table.shape}; it must be (site, state)")
        return cls(table[:, None, :, None])

    @classmethod
    def from_dense(cls, vector: ArrayLike, d: int = 2, chi: int | None = None) -> "MPS":
        """Factorise a whole vector by repeated SVDs. Site 1 is the most significant digit of its index."""
        if chi is not None and chi < 1:
            raise ValueError(f"chi must be at least 1, not {chi}")
        rest = _real_array(vector, "the vector").reshape(1, -1)
        tensors = []
        for _ in range(_count_sites(rest.size, d) - 1):
            u, s, vt = svd(rest.reshape(len(rest) * d, -1))
            rank = max(1, int(np.count_nonzero(s > np.finfo(float).eps * s[0])))
            kept = min(rank, chi or rank)
            tensors.append(u[:, :kept].reshape(-1, d, kept))
            rest = s[:kept, None] * vt[:kept]
        return cls([*tensors, rest.reshape(-1, d, 1)])

    def to_dense(self) -> np.ndarray:
        """The whole vector. Site 1 is the most significant digit of its index."""
        if self.d**self.N > _LARGEST_DENSE:
            raise ValueError(f"a vector of {self.d}^{self.N} probabilities is too large to write out")
        # Meeting in the middle keeps the partial products small.
        left, right, log_scale = np.ones((1, 1)), np.ones((1, 1)), self.log_scale
        for tensor in self.tensors[: self.N // 2]:
            left, log_factor = rescaled((left @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2]))
            log_scale += log_factor
        for tensor in reversed(self.tensors[self.N // 2 :]):
            right, log_factor = rescaled((tensor.reshape(-1, len(right)) @ right).reshape(len(tensor), -1))
            log_scale += log_factor
        with np.errstate(over="ignore", invalid="ignore"):
            return (left @ right).ravel() * np.exp(log_scale)

    def log_total(self) -> float:
        """The logarithm of the sum of all entries; NaN if that sum is not positive."""
        left, logs = np.ones(1), [self.log_scale]
        for tensor in self.tensors:
            left = left.dot(tensor.sum(axis=1))
            size = length(left)
            if not 0 < size < math.inf:
                return math.nan
            left /= size
            logs.append(math.log(size))
        return math.fsum(logs) if left[0] > 0 else math.nan


def scaled(state: MPS, log_factor: float) -> MPS:
    """The same vector times exp(log_factor)."""
    return MPS(state.tensors, state.log_scale + log_factor)


def normalised(state: MPS) -> MPS:
    """With a total of 1, if its total is positive."""
    return scaled(state, -float(np.nan_to_num(state.log_total())))


def embed_dense(vector: np.ndarray, d: int, log_scale: float = 0.0) -> MPS:
    """A whole vector on the middle site, between tensors that only pass indices along.

    Nothing is factorised, so signs and the relative accuracy of every entry are kept.
    """
    sites = _count_sites(vector.size, d)
    middle = sites // 2
    left = [np.eye(d ** (site + 1)).reshape(d**site, d, -1) for site in range(middle)]
    right = [np.eye(d ** (site + 1)).reshape(-1, d, d**site) for site in range(sites - middle - 1)]
    return MPS([*left, vector.reshape(d**middle, d, -1), *reversed(right)], log_scale)


def _count_sites(size: int, d: int) -> int:
    sites = round(math.log(size, d)) if size > 1 and d > 1 else 0
    if sites == 0 or d**sites != size:
        raise ValueError(f"a vector of length {size} does not describe sites of {d} states each")
    return sites


def _real_tensors(tensors: list[ArrayLike]) -> list[np.ndarray]:
    # A solver makes many states, and checking all tensors at once is several times quicker.
    copies = [tensor.copy() for tensor in tensors if type(tensor) is np.ndarray and tensor.dtype == float]
    if copies and len(copies) == len(tensors) and np.isfinite(np.concatenate(copies, axis=None)).all():
        return copies
    return [_real_array(tensor, f"the tensor of site {site}") for site, tensor in enumerate(tensors, 1)]


def _real_array(values: ArrayLike, what: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{what} must be a rectangular array") from None
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{what} must hold real numbers")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds NaN or infinity")
    return np.array(array, dtype=float, order="C")
