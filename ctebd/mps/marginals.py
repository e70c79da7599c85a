"""Probabilities of events in an MPS, divided by its total.

Only products and sums of tensor entries are used, never a difference or a transform, so a rare event is as accurate
as the tensors allow. Partial products are rescaled at every site.
"""

from functools import cached_property

import numpy as np

from ctebd.mps.linalg import length
from ctebd.mps.state import MPS


class Marginals:
    """Sums a state over the sites to the left and to the right of each bond, once, for all that is asked of it."""

    def __init__(self, state: MPS) -> None:
        self.tensors, self.N, self.d = state.tensors, state.N, state.d
        # left[l] sums the sites before site l (from 0) and has length 1. open_left[l] goes on over site l, unsummed.
        self.left, self.open_left, self.sizes = [np.ones(1)], [], []
        ones = np.ones(self.d)
        for tensor in self.tensors:
            opened = self.left[-1].dot(tensor.reshape(len(tensor), -1)).reshape(self.d, -1)
            summed = ones.dot(opened)
            size = length(summed) or np.nan
            self.left.append(summed / size)
            self.open_left.append(opened)
            self.sizes.append(size)
        # right[l] sums the sites from l on, scaled so that left[l] . right[l] = 1. No positive total, no probabilities.
        self.right, self.open_right = [np.array([1.0 if self.left[-1][0] > 0 else np.nan])], []
        for tensor, size in zip(reversed(self.tensors), reversed(self.sizes), strict=True):
            opened = tensor.reshape(-1, tensor.shape[2]).dot(self.right[-1] / size).reshape(-1, self.d)
            self.right.append(opened.dot(ones))
            self.open_right.append(opened)
        self.right.reverse()
        self.open_right.reverse()

    @cached_property
    def pairs(self) -> np.ndarray:
        """Shaped (bond, left state, right state), for the N - 1 inner bonds."""
        joint = np.array([a.dot(b) for a, b in zip(self.open_left[:-1], self.open_right[1:], strict=True)])
        return joint / joint.sum(axis=(1, 2), keepdims=True)

    @cached_property
    def occupation(self) -> np.ndarray:
        """Shaped (site, state)."""
        if self.N == 1:
            return self.open_right[0]
        return np.concatenate([self.pairs.sum(axis=2), self.pairs[-1:].sum(axis=1)])

    @property
    def density(self) -> np.ndarray:
        return self.occupation[:, 1:].sum(axis=1)

    def window(self, allowed: np.ndarray) -> np.ndarray:
        """The probability, for each first site, that successive sites are in the states marked in `allowed`.

        `allowed` is shaped (offset, state). NaN where the window passes the end of the chain.
        """
        width, result = len(allowed), np.full(self.N, np.nan)
        if width > self.N:
            return result
        rows = np.empty((0, 1))  # one for each window under way, the oldest first
        for site, tensor in enumerate(self.tensors):
            if site + width <= self.N:
                rows = np.vstack([rows, self.left[site]])
            first = max(0, site - width + 1)
            opened = (rows @ tensor.reshape(len(tensor), -1)).reshape(len(rows), self.d, -1)
            masks = allowed[site - first - np.arange(len(rows))]
            rows = (masks[:, None, :] @ opened)[:, 0] / self.sizes[site]
            if site >= width - 1:
                result[first], rows = rows[0] @ self.right[site + 1], rows[1:]
        return result

    def correlation(self) -> np.ndarray:
        """The connected density correlation, shaped (site, other site)."""
        density = self.density
        result = np.diag(density * self.occupation[:, 0])
        rows = np.empty((0, 1))  # row l carries (occupied - density) at site l
        for site, tensor in enumerate(self.tensors):
            result[site, :site] = result[:site, site] = rows @ self.open_right[site][:, 1:].sum(axis=1)
            opened = self.open_left[site]
            fluctuation = opened[1:].sum(axis=0) - density[site] * opened.sum(axis=0)
            rows = np.vstack([rows @ tensor.sum(axis=1), fluctuation]) / self.sizes[site]
        return result

    def particle_number(self) -> np.ndarray:
        """The probability that 0, 1, ... N sites are not empty."""
        rows = np.ones((1, 1))  # row n sums the configurations so far that hold n particles
        for tensor, size in zip(self.tensors, self.sizes, strict=True):
            grown = np.zeros((len(rows) + 1, tensor.shape[2]))
            grown[:-1] = rows @ (tensor[:, 0] / size)
            grown[1:] += rows @ (tensor[:, 1:].sum(axis=1) / size)
            grown[np.abs(grown) < np.finfo(float).tiny] = 0.0  # subnormal numbers are very slow
            rows = grown
        return rows @ self.right[-1]
