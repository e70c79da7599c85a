"""Frames for sites of many states. They keep only a few directions of each site, as a bond keeps only a few.

A site that feels only the mean of all others has a generator M of its own. It tells where the site's probability may
go next, which sets the weights, and what becomes of a push by any event, which sets the directions. Those in which the
vector lies now, and those in which it may come to lie, compete by their sizes.

Indices: a, b are bonds of a vector; l, r those of the operator; s, t are states; j, k count directions.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ctebd.algorithms.variational.sweeps.frames import Frames
from ctebd.algorithms.variational.sweeps.vectors import Tensors
from ctebd.operators.mpo import MPO
from ctebd.operators.sparse_mpo import SparseTensor
from ctebd.states.linalg import rescaled, svd

SparseMPO = list[SparseTensor]
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # of a matrix: values, rows, columns

EXACT_BOND = 4  # up to which a site's equations are factorised
_FEW_JUMPS = 5
_TO_A_STEADY_STATE = (3, 30, 300, 1e5)  # steps, in jumps. A site relaxes in about as many as its variance.
_NOISE = 1e-13  # of the size of a direction, relative to the largest


def directions_for(chi: int) -> int:
    """How many a site keeps. They grow with chi, so that the change from one chi to the next shows their error too."""
    return min(chi, 4 + round(3 * math.sqrt(chi)))


def frame_seconds(sizes: list[int], chi: int) -> float:
    return sum(2e-3 + 3e-6 * size * directions_for(chi) for size in sizes)


class CutFrames(Frames):
    """They are rectangular, and take a sparse operator."""

    def operator(self, operator: Any) -> MPO:
        of_sites = zip(self.into, operator, self.back, strict=True)
        return [(into @ tensor.applied(back)).transpose(0, 2, 3, 1) for into, tensor, back in of_sites]


def weights_ahead(generator: SparseMPO, distributions: Tensors, floor: float, time: float | None = None) -> Tensors:
    """Each site's distribution, mixed with what M makes of it in this time or a few jumps. That smooths their tails.

    The `floor` is spread over all its states first.
    """
    floored = [np.maximum(own / own.sum(), 0.0) + floor / len(own) for own in distributions]
    now = [own / own.sum() for own in floored]
    of_sites = zip(now, _Sites(generator, now, 1.0, is_function=False).alone(), strict=True)
    return [(own + later(alone, own, _FEW_JUMPS, time)) / 2 for own, alone in of_sites]


def blurred(tensor: SparseTensor, distribution: np.ndarray, steps: float) -> np.ndarray:
    """After about so many random steps to states that some event joins, however rarely."""
    to, source = tensor.neighbours
    return later((np.ones(len(to)), to, source), np.maximum(distribution / distribution.sum(), 0.0), 0.0, steps)


def later(alone: Entries, distribution: np.ndarray, jumps: float, time: float | None = None) -> np.ndarray:
    """After an implicit step of this time or so many jumps, without a tilt's growth or a target's loss."""
    rates, to, source = alone
    rates = np.where(to == source, 0.0, rates)
    alone = np.append(rates, -rates), np.append(to, source), np.append(source, source)
    length = jumps * _between_jumps(alone, distribution) if time is None else time
    later = np.abs(_implicit_step(alone, len(distribution), length)(distribution))
    return later / later.sum()


def cut_frames(
    operator: SparseMPO,
    vectors: Sequence[Tensors],
    weights: Tensors,
    damping: float,
    most: int,
    numbers: Tensors,
    steps: Sequence[float] = (),
    is_function: bool = False,
    least: float = 0.0,
) -> CutFrames:
    """With at most so many directions for each site: those that these vectors need, now and after these steps in time.

    Without steps, they look as far ahead as a steady state. The first vector's marginals are kept exactly, and so are
    the sites' `numbers`, shaped (kind, state): otherwise particles would leak, faster than a long chain relaxes.
    No other direction is kept whose part of the vector is below `least`.
    """
    sites, directions = _Sites(operator, weights, damping, is_function), []
    if max(map(len, weights)) <= most:
        return sites.frames([np.eye(len(own))[:, 1:] for own in weights])
    parts = [sites.parts(vector) for vector in vectors]
    for site, (rates, to, source) in enumerate(sites.alone()):
        root, scale = sites.roots[site], sites.scales[site]
        if len(root) <= most:
            directions.append(np.eye(len(root))[:, 1:])
            continue
        alone = scale[to] * rates / scale[source], to, source
        held = _largest(np.hstack([own[site] for own in parts]), most)
        lengths = steps or [jumps * _between_jumps(alone, weights[site]) for jumps in _TO_A_STEADY_STATE]
        wanted = np.hstack([held, *_ahead(alone, held, sites.pushes(site, held), lengths)])
        first = np.linalg.qr(np.column_stack([root, *(root * numbers[site]), parts[0][site][:, 0]]))[0]
        directions.append(
            np.hstack([first[:, 1:], _largest(wanted - first @ (first.T @ wanted), most - first.shape[1], least)])
        )
    return sites.frames(directions)


def frames_around(
    operator: SparseMPO, vectors: Sequence[Tensors], weights: Tensors, damping: float, is_function: bool = False
) -> CutFrames:
    """Those that hold these vectors whole, and the operator times the first."""
    sites, directions = _Sites(operator, weights, damping, is_function), []
    for tensor, scale, *parts in zip(operator, sites.scales, *map(sites.parts, vectors), strict=True):
        held = [_largest(own, len(own)) for own in parts]
        moved = (
            (tensor.applied(held[0] / scale[:, None]) * scale[:, None]).transpose(2, 0, 1, 3).reshape(len(scale), -1)
        )
        moved = moved[:, moved.any(axis=0)]
        directions.append(_largest(np.hstack([*held, moved / np.abs(moved).max(initial=1e-300)]), len(scale)))
    return sites.frames(directions)


def _between_jumps(alone: Entries, weights: np.ndarray) -> float:
    """The mean time. M has the same diagonal in any frames."""
    rates, to, source = alone
    return 1 / max(float(-(rates * weights[source]) @ (to == source)), _NOISE * np.abs(rates).max(initial=0.0), 1e-100)


def _ahead(alone: Entries, held: np.ndarray, pushes: np.ndarray, steps: Sequence[float]) -> Iterator[np.ndarray]:
    """After each implicit step under M: what has become of the directions held, and what steady pushes have made."""
    columns, source = np.hstack([held, 0 * pushes]), np.hstack([0 * held, pushes])
    solvers = {step: _implicit_step(alone, len(held), step) for step in set(steps)}
    for step in steps:
        columns = solvers[step](columns + step * source)
        yield columns


def _implicit_step(alone: Entries, size: int, length: float) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of 1 - length M. Raises LinAlgError."""
    rates, to, source = alone
    entries = (
        np.append(-length * rates, np.ones(size)),
        (np.append(to, np.arange(size)), np.append(source, np.arange(size))),
    )
    try:
        return splu(sparse.csc_array(entries, shape=(size, size)), permc_spec="MMD_AT_PLUS_A").solve
    except RuntimeError:
        raise np.linalg.LinAlgError("the implicit step of a site is singular") from None


def _largest(columns: np.ndarray, most: int, least: float = 0.0) -> np.ndarray:
    """The leading directions of these columns, each with its size."""
    if columns.shape[1] > len(columns):
        columns = np.asarray(np.linalg.qr(columns.T, mode="r")).T
    directions, sizes, _ = svd(columns)
    count = max(1, int((sizes[:most] > max(least, _NOISE * sizes[0])).sum()))
    return directions[:, :count] * sizes[:count]


@dataclass(frozen=True, eq=False)
class _Sites:
    """A direction is a vector over a site's states, times `scales`. The vacuum is then the root of the weights."""

    operator: SparseMPO
    weights: list[np.ndarray]
    damping: float
    is_function: bool

    @cached_property
    def roots(self) -> list[np.ndarray]:
        return [np.sqrt(own) for own in self.weights]

    @cached_property
    def scales(self) -> list[np.ndarray]:
        return self.roots if self.is_function else [1 / root for root in self.roots]

    def frames(self, directions: Tensors) -> CutFrames:
        """With the vacuum, and then these."""
        into, back = [], []
        for root, scale, columns in zip(self.roots, self.scales, directions, strict=True):
            basis = np.linalg.qr(np.column_stack([root, columns]))[0]
            basis[:, 0], damped = root, np.append(1.0, np.full(basis.shape[1] - 1, self.damping))
            into.append(damped[:, None] * basis.T * scale)
            back.append(basis / scale[:, None] / damped)
        return CutFrames(into, back)

    def alone(self) -> Iterator[Entries]:
        """The M of each site, in the plain basis."""
        for tensor, left, right in zip(self.operator, *self._sides, strict=True):
            yield tensor.between(left[0], right[0])

    def parts(self, vector: Tensors) -> Tensors:
        """For each site, columns that hold as much of each direction as the vector does, at a length of 1.

        The first is the vector with all other sites in their vacuum.
        """
        tensors = [scale[:, None] * tensor for scale, tensor in zip(self.scales, vector, strict=True)]
        parts = []
        for tensor, left, right in zip(tensors, *self._factors(tensors, rescales=True), strict=True):
            centre = (left @ (tensor @ right.T).transpose(1, 0, 2)).reshape(tensor.shape[1], -1)  # s (a b)
            parts.append(centre / (np.linalg.norm(centre) or 1.0))
        return parts

    def pushes(self, site: int, held: np.ndarray) -> np.ndarray:
        """What events add to M, as the other sites fluctuate, does to these directions: some random sums of those."""
        (left, right), scale = (side[site] for side in self._sides), self.scales[site][:, None]
        tensor, root = self.operator[site], self.roots[site]
        sides = np.kron(left, right)[1:]  # (j j') (l r). The first row gives M itself.
        moved = tensor.applied(held / scale).transpose(2, 0, 1, 3).reshape(len(root), -1)  # s (l r k)
        mixture = _mixture(len(sides) * held.shape[1], held.shape[1] + 4)
        pushes = (
            scale
            * moved
            @ (sides.T @ mixture.reshape(len(sides), held.shape[1] * mixture.shape[1])).reshape(moved.shape[1], -1)
        )
        return pushes - np.outer(root, root @ pushes)

    @cached_property
    def _sides(self) -> tuple[Tensors, Tensors]:
        """The `_factors` of what the operator makes of the vacuum. Their first rows are its means."""
        of_sites = zip(self.operator, self.roots, self.scales, strict=True)
        made = [(own.applied(root / scale)[..., 0] * scale).swapaxes(1, 2) for own, root, scale in of_sites]
        return self._factors(made, rescales=False)

    def _factors(self, tensors: Tensors, rescales: bool) -> tuple[Tensors, Tensors]:
        """For each site, a vector's part on either side in a damped, orthonormal basis that begins with the vacuum."""
        sides = []
        for order in (slice(None), slice(None, None, -1)):
            factors = [np.ones((1, 1))]
            for tensor, root in zip(tensors[order][:-1], self.roots[order], strict=False):
                opened = np.tensordot(factors[-1], tensor.T if order.step else tensor, 1)  # k s b
                along = root @ opened
                beside = self.damping * (opened - root[:, None] * along[:, None]).reshape(-1, along.shape[1])
                factor = np.vstack([along[:1], np.linalg.qr(np.vstack([along[1:], beside]), mode="r")])
                factors.append(rescaled(factor)[0] if rescales else factor)
            sides.append(factors[order])
        return sides[0], sides[1]


@lru_cache(maxsize=64)
def _mixture(count: int, mixed: int) -> np.ndarray:
    """It takes so many columns to fewer, which hold about as much of each direction."""
    if count <= mixed:
        return np.eye(count)
    return np.random.default_rng(0).normal(size=(count, mixed)) / math.sqrt(mixed)
