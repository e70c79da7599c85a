"""A probability vector as a product of matrices."""

import math
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ctebd.errors import ResultWarning
from ctebd.models.cells import single_sites
from ctebd.states.distribution import NEGLIGIBLE_CLIPPING, Distribution
from ctebd.states.linalg import length, rescaled, svd

_LARGEST_DENSE = 2**27  # entries: 1 GB


class MPS:
    """Arrays shaped (left bond, state, right bond) whose product, times exp(log_scale), is the probability vector.

    `marginal`, `mean`, `probability` and `sample` divide by its total. Sites are counted from 1, and states from 0, in
    the order of the model's `states`. With a capacity, a state is the number of particles.
    """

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

    def marginal(self, sites: ArrayLike) -> np.ndarray:
        """The joint distribution of these sites, with an axis for each in the order given.

        `marginal([3, 10])[1, 0]` is the probability that site 3 is in state 1 and site 10 in state 0.
        """
        chosen = self._sites(sites)
        if self.d ** len(chosen) > _LARGEST_DENSE or self.d ** (len(chosen) - 1) * self.bond_dimension > _LARGEST_DENSE:
            raise ValueError(f"a marginal of {self.d}^{len(chosen)} probabilities is too large; use mean or sample")
        return self._distribution().marginal(chosen)

    def mean(self, functions: Mapping[int, ArrayLike]) -> float:
        """The mean of a product of functions of single sites. Each is given by its value in every state.

        `mean({3: [0, 1], 10: [-1, 1]})` is that of the occupation of site 3 times the spin on site 10.
        """
        if not isinstance(functions, Mapping):
            raise ValueError("mean takes a mapping from sites to values, such as {3: [0, 1]}")
        by_site = {}
        for site, given in zip(self._sites(list(functions)), functions.values(), strict=True):
            by_site[site] = _real_array(given, f"the function of site {site + 1}")
            if by_site[site].shape != (self.d,):
                raise ValueError(f"the function of site {site + 1} needs one value for each of the {self.d} states")
        return self._distribution().mean(by_site)

    def probability(self, configuration: ArrayLike) -> float | np.ndarray:
        """That of one configuration, which has the state of every site; or of each row of an array of them."""
        table = _whole_numbers(configuration, "a state", 0, self.d - 1)
        if table.ndim not in (1, 2) or table.shape[-1] != self.N:
            raise ValueError(f"a configuration has a state for each of the {self.N} sites, not the shape {table.shape}")
        found = self._distribution().probabilities(table.reshape(-1, self.N))
        return found if table.ndim == 2 else float(found[0])

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Independent configurations, shaped (count, N). The same seed gives the same ones.

        Sites are drawn in turn, given those before. Where truncation has left such a chance negative, it counts as 0
        and the others are scaled to add up to 1. A ResultWarning says if more than 1e-4 is dropped in that way.
        """
        number = _whole_numbers(count, "the number of samples", 0, _LARGEST_DENSE // self.N)
        if number.ndim:
            raise ValueError("the number of samples must be one number")
        configurations, clipped = self._distribution().draw(int(number), np.random.default_rng(seed))
        if clipped > NEGLIGIBLE_CLIPPING:
            message = f"negative probabilities of about {clipped:.1g} in all were taken as 0, which biases the samples"
            warnings.warn(f"{message}; raise chi, or use method: weighted", ResultWarning, stacklevel=2)
        return configurations

    def _distribution(self) -> Distribution:
        return Distribution(self.tensors, single_sites(self.N, self.d))

    def _sites(self, given: ArrayLike) -> list[int]:
        """Counted from 0."""
        sites = _whole_numbers(given, "a site", 1, self.N)
        if sites.ndim > 1 or len(np.unique(sites)) < sites.size:
            raise ValueError("the sites must be a list, with none repeated")
        return (sites.ravel() - 1).tolist()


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


def _whole_numbers(values: ArrayLike, what: str, least: int, most: int) -> np.ndarray:
    rule = f"{what} must be a whole number from {least} to {most:,}"
    try:
        array = _real_array(values, what)
    except ValueError:
        raise ValueError(rule) from None
    for wrong in array[(array != array.round()) | (array < least) | (array > most)][:1]:
        raise ValueError(f"{rule}, not {wrong:g}")
    return array.astype(int)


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
