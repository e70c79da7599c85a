"""Probabilities of events in an MPS, divided by its total.

Only products and sums of tensor entries are used, never a difference or a transform, so a rare event is as accurate
as the tensors allow. Partial products are rescaled at every site.
"""

from functools import cached_property

import numpy as np

from ctebd.models.cells import Cells, single_sites
from ctebd.states.linalg import length
from ctebd.states.mps import MPS


def by_site(pairs: np.ndarray, cells: Cells) -> np.ndarray:
    """From sums shaped (bond, left state, right state), those shaped (site, state)."""
    of_cells = np.concatenate([pairs.sum(axis=2), pairs[-1:].sum(axis=1)])
    return np.einsum("is,isk->ik", of_cells[cells.cell_of], np.eye(cells.site_states)[cells.local])


class Marginals:
    """Sums a state over the cells to the left and to the right of each bond, once, for all that is asked of it.

    The state has a tensor for each cell. Answers are about sites, which are the cells unless `cells` says otherwise.
    """

    def __init__(self, state: MPS, cells: Cells | None = None) -> None:
        self.tensors, self.cells = state.tensors, cells or single_sites(state.N, state.d)
        self.N, self.d = len(self.cells.order), self.cells.site_states
        # left[l] sums the cells before cell l (from 0) and has length 1. open_left[l] goes on over cell l, unsummed.
        self.left, self.open_left, self.sizes = [np.ones(1)], [], []
        ones = np.ones(state.d)
        for tensor in self.tensors:
            opened = self.left[-1].dot(tensor.reshape(len(tensor), -1)).reshape(state.d, -1)  # a, a s b -> s b
            summed = ones.dot(opened)
            size = length(summed) or np.nan
            self.left.append(summed / size)
            self.open_left.append(opened)
            self.sizes.append(size)
        # right[l] sums the cells from l on, scaled so that left[l] . right[l] = 1. No positive total, no probabilities.
        self.right, self.open_right = [np.array([1.0 if self.left[-1][0] > 0 else np.nan])], []
        for tensor, size in zip(reversed(self.tensors), reversed(self.sizes), strict=True):
            opened = (
                tensor.reshape(-1, tensor.shape[2]).dot(self.right[-1] / size).reshape(-1, state.d)
            )  # a s b, b -> a s
            self.right.append(opened.dot(ones))
            self.open_right.append(opened)
        self.right.reverse()
        self.open_right.reverse()

    @cached_property
    def pairs(self) -> np.ndarray:
        """Shaped (bond, left state, right state), for the bonds between cells."""
        joint = np.array([a.dot(b) for a, b in zip(self.open_left[:-1], self.open_right[1:], strict=True)])
        return joint / joint.sum(axis=(1, 2), keepdims=True)

    @cached_property
    def occupation(self) -> np.ndarray:
        """Shaped (site, state)."""
        return self.open_right[0] if self.N == 1 else by_site(self.pairs, self.cells)

    @property
    def density(self) -> np.ndarray:
        return self.occupation[:, 1:].sum(axis=1)

    def joint(self, sites: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """For each row of `sites`, the probability that they are in states marked in `allowed` (column, state).

        With other values than 0 and 1, it is the mean of their product.
        """
        cells = self.cells.cell_of[sites]
        first, last = cells.min(axis=1), cells.max(axis=1)
        if not len(sites) or self.N == 1 or (last - first).max() > 1:
            return self._joint_by_sweep(sites, allowed)
        bond = np.minimum(first, len(self.cells) - 2)
        left, right = (self._masks(sites, allowed, cell[:, None]) for cell in (bond, bond + 1))
        return np.einsum("ps,pst,pt->p", left, self.pairs[bond], right)

    def _masks(self, sites: np.ndarray, allowed: np.ndarray, cell: np.ndarray | int) -> np.ndarray:
        """Shaped (row, state of the cell): whether it agrees with what is asked of the row's sites in that cell."""
        agrees = allowed[np.arange(len(allowed))[:, None], self.cells.local[sites]]
        return np.where((self.cells.cell_of[sites] == cell)[..., None], agrees, 1.0).prod(axis=1)

    def _joint_by_sweep(self, sites: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        cells = self.cells.cell_of[sites]
        first, last = cells.min(axis=1), cells.max(axis=1)
        result, under_way, rows = np.empty(len(sites)), np.empty(0, dtype=int), np.empty((0, 1))
        for cell, tensor in enumerate(self.tensors):
            starting = np.flatnonzero(first == cell)
            under_way = np.concatenate([under_way, starting])
            rows = np.vstack([rows, np.tile(self.left[cell], (len(starting), 1))])
            opened = (rows @ tensor.reshape(len(tensor), -1)).reshape(len(rows), *tensor.shape[1:])  # p a, a s b
            masks = self._masks(sites[under_way], allowed, cell)
            rows = (masks[:, None, :] @ opened)[:, 0] / self.sizes[cell]  # p s, p s b -> p b
            ending = last[under_way] == cell
            result[under_way[ending]] = rows[ending] @ self.right[cell + 1]
            under_way, rows = under_way[~ending], rows[~ending]
        return result

    def correlation(self) -> np.ndarray:
        """The connected density correlation, shaped (site, other site)."""
        result = self.covariance(np.minimum(np.arange(self.d), 1))
        np.fill_diagonal(result, self.density * self.occupation[:, 0])
        return result

    def covariance(self, contents: np.ndarray) -> np.ndarray:
        """Of the numbers of particles on each two sites, if each state has so many."""
        order, density, occupied = self.cells.order, self.occupation @ contents, contents[self.cells.local] + 0.0
        result = np.empty((self.N, self.N))
        rows = np.empty((0, 1))  # one for each site passed, carrying (occupied - density) there
        for cell, tensor in enumerate(self.tensors):
            own, passed = self.cells.members(cell), order[: len(rows)]
            fluctuation = occupied[own] - density[own, None]  # i s
            result[passed[:, None], own] = rows @ self.open_right[cell] @ occupied[own].T  # j a, a s, i s -> j i
            result[own[:, None], passed] = result[passed[:, None], own].T
            result[own[:, None], own] = fluctuation * (self.left[cell] @ self.open_right[cell]) @ occupied[own].T
            rows = np.vstack([rows @ tensor.sum(axis=1), fluctuation @ self.open_left[cell]]) / self.sizes[cell]
        return result

    def particle_number(self) -> np.ndarray:
        """The probability that 0, 1, ... N sites are not empty."""
        return self.totals(np.minimum(np.arange(self.d), 1))

    def totals(self, contents: np.ndarray) -> np.ndarray:
        """The probability of each number of particles in all, up to N times the most that a state has."""
        rows = np.ones((1, 1))  # row n sums the configurations so far that hold n particles
        for cell, (tensor, size) in enumerate(zip(self.tensors, self.sizes, strict=True)):
            members = self.cells.members(cell)
            counts = contents[self.cells.local[members]].sum(axis=0)
            grown = np.zeros((len(rows) + len(members) * contents.max(), tensor.shape[2]))
            for count in range(counts.max() + 1):
                grown[count : count + len(rows)] += rows @ (tensor[:, counts == count].sum(axis=1) / size)
            grown[np.abs(grown) < np.finfo(float).tiny] = 0.0  # subnormal numbers are very slow
            rows = grown
        return rows @ self.right[-1]
