"""A vector over the configurations, in whatever form an algorithm holds it. Questions see only this."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctebd.models.cells import Cells, single_sites
from ctebd.states import signed
from ctebd.states.factorising import mps_of_list
from ctebd.states.grouping import on_cells, on_sites, whole_vector
from ctebd.states.listed import ListedMarginals, Listing
from ctebd.states.marginals import Marginals, by_site
from ctebd.states.mps import MPS, embed_dense, scaled
from ctebd.states.spectra import Spectra


class State(ABC):
    """Its total need not be 1, or even positive. A state is never changed."""

    @abstractmethod
    def marginals(self) -> Marginals:
        """Probabilities of events, after dividing by the total."""

    @abstractmethod
    def spectra(self) -> Spectra:
        """Singular values at each bond, after dividing by the total."""

    @abstractmethod
    def vector(self) -> np.ndarray:
        """All d^N entries. Site 1 is the most significant digit of the index."""

    @abstractmethod
    def total(self) -> float:
        """The sum of all entries."""

    @abstractmethod
    def log_total(self) -> float:
        """Its logarithm, which cannot overflow. NaN unless the total is positive."""

    @abstractmethod
    def site_sums(self) -> np.ndarray:
        """Shaped (site, state): the sum of the entries in which the site is in the state."""

    @abstractmethod
    def scaled(self, log_factor: float) -> "State":
        """The vector times exp(log_factor)."""

    @abstractmethod
    def weighted(self, site: int, factors: np.ndarray) -> "State":
        """Each entry times the factor that belongs to its state on this site, which is counted from 0."""

    @abstractmethod
    def factorised(self) -> "OnCells":
        """The same vector as a product of matrices. Raises MemoryError."""

    def normalised(self) -> "State":
        """With a total of 1, if its total is positive."""
        return self.scaled(-float(np.nan_to_num(self.log_total())))


@dataclass(frozen=True, eq=False)
class OnCells(State):
    """A matrix product state with a tensor for each cell."""

    mps: MPS
    cells: Cells

    @classmethod
    def of_sites(cls, mps: MPS) -> "OnCells":
        return cls(mps, single_sites(mps.N, mps.d))

    def on(self, cells: Cells) -> "OnCells":
        """The same vector on other cells. Raises TooCorrelated."""
        return OnCells(on_cells(self.mps, cells, self.cells), cells)

    def marginals(self) -> Marginals:
        return Marginals(self.mps, self.cells)

    def spectra(self) -> Spectra:
        return Spectra.of(on_sites(self.mps, self.cells))

    def vector(self) -> np.ndarray:
        return whole_vector(self.mps, self.cells)

    def total(self) -> float:
        return signed.total(self.mps)

    def log_total(self) -> float:
        return self._log_total

    @cached_property
    def _log_total(self) -> float:
        return self.mps.log_total()

    def site_sums(self) -> np.ndarray:
        return by_site(signed.pair_sums(self.mps), self.cells)

    def scaled(self, log_factor: float) -> "OnCells":
        return OnCells(scaled(self.mps, log_factor), self.cells)

    def weighted(self, site: int, factors: np.ndarray) -> "OnCells":
        tensors, cell = list(self.mps.tensors), self.cells.cell_of[site]
        tensors[cell] = tensors[cell] * factors[self.cells.local[site], None]  # a s b, s -> a s b
        return OnCells(MPS(tensors, self.mps.log_scale), self.cells)

    def factorised(self) -> "OnCells":
        return self


@dataclass(frozen=True, eq=False)
class Listed(State):
    """The entries on a list of configurations, times exp(log_scale). All others are zero."""

    table: np.ndarray  # (configuration, site)
    values: np.ndarray
    d: int
    log_scale: float = 0.0

    @classmethod
    def of_vector(cls, vector: np.ndarray, N: int, d: int) -> "Listed":
        (index,) = np.nonzero(vector)
        table = np.column_stack([(index // d**power % d).astype(np.min_scalar_type(d)) for power in reversed(range(N))])
        return cls(table, vector[index], d)

    def marginals(self) -> Marginals:
        return ListedMarginals(Listing(self.table, self.values / self.values.sum()), self.d)

    def spectra(self) -> Spectra:
        return Spectra.of(embed_dense(Listing(self.table, self.values).whole(self.d), self.d))

    def vector(self) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return Listing(self.table, self.values).whole(self.d) * np.exp(self.log_scale)

    def total(self) -> float:
        return float(self.values.sum() * np.exp(self.log_scale))

    def log_total(self) -> float:
        return self.log_scale + math.log(total) if (total := self.values.sum()) > 0 else math.nan

    def site_sums(self) -> np.ndarray:
        return ListedMarginals(Listing(self.table, self.values), self.d).occupation * np.exp(self.log_scale)

    def scaled(self, log_factor: float) -> "Listed":
        return replace(self, log_scale=self.log_scale + log_factor)

    def weighted(self, site: int, factors: np.ndarray) -> "Listed":
        return replace(self, values=self.values * factors[self.table[:, site]])

    def factorised(self) -> OnCells:
        return OnCells.of_sites(mps_of_list(self.table, self.values, self.d, self.log_scale))
