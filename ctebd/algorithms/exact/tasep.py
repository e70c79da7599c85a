"""The steady state of the uniform TASEP at any N (Derrida, Evans, Hakim and Pasquier, 1993).

A configuration weighs <W| X1 ... XN |V>, with X = D on a particle and E on a hole, where DE = D + E,
<W|E = <W| / alpha and D|V> = |V> / beta. In the basis <W|D^k neither matrix has a negative entry: D raises k by one,
and E leads from k to each of 1 ... k with weight 1, and to 0 with weight 1 / alpha.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctebd.models.cells import single_sites
from ctebd.operators.operator import Operator
from ctebd.states.factorising import require_room
from ctebd.states.marginals import Marginals
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.states.spectra import Spectra
from ctebd.states.state import Listed, OnCells, State

_ENTRY, _EXIT, _HOP = ((0,), (1,)), ((1,), (0,)), ((1, 0), (0, 1))


class Tasep(NamedTuple):
    """Rates in units of the hop rate, as the decimals that were typed: 0.3 + 0.7 = 1 gives a product state."""

    N: int
    alpha: Fraction
    beta: Fraction


def recognise(operator: Operator) -> Tasep | None:
    """The operator as a uniform TASEP, however its events were written, or None."""
    chain = operator.chain
    if not operator.conserves:
        return None
    if chain.d != 2 or chain.time_dependent or not chain.lattice.is_open:
        return None
    if any(event.offsets or event.listed is not None for event in chain.events):
        return None
    rates: dict[tuple, np.ndarray] = {_ENTRY: np.zeros(chain.N), _EXIT: np.zeros(chain.N), _HOP: np.zeros(chain.N - 1)}
    for event in chain.events:
        values = event.rates_at(np.zeros(1))[0]
        if (event.source, event.target) in rates:
            rates[event.source, event.target] += values
        elif values.any():
            return None
    entry, leave, hop = rates.values()
    if entry[1:].any() or leave[:-1].any() or hop[0] <= 0 or (hop != hop[0]).any():
        return None
    alpha, beta, unit = (Fraction(repr(float(rate))) for rate in (entry[0], leave[-1], hop[0]))
    return Tasep(chain.N, alpha / unit, beta / unit)


def steady_state(tasep: Tasep, start: MPS | Particles | State) -> State:
    """Only a closed chain remembers its start: the particles pile up on the right."""
    if tasep.alpha and tasep.beta:
        return _Flowing(tasep)
    if tasep.alpha or tasep.beta:
        return OnCells.of_sites(MPS.product(np.tile([0, 1] if tasep.alpha else [1, 0], (tasep.N, 1))))
    if isinstance(start, Particles):
        numbers = np.eye(1, tasep.N + 1, start.count)[0]
    else:
        numbers = (Marginals(start) if isinstance(start, MPS) else start.marginals()).particle_number()
    tensors = np.zeros((tasep.N, 2, 2, 2))  # the bond says whether the pile has begun
    tensors[:, 0, 0, 0] = tensors[:, 1, 1, 1] = 1.0
    tensors[:, 0, 1, 1] = numbers[:0:-1]
    return OnCells.of_sites(MPS([tensors[0, :1], *tensors[1:-1], tensors[-1] @ [[numbers[0]], [1.0]]]))


@dataclass(frozen=True)
class _Flowing(State):
    """The steady state with both ends open, times exp(log_scale)."""

    tasep: Tasep
    log_scale: float = 0.0

    def marginals(self) -> "_FlowingMarginals":
        return _FlowingMarginals(self.tasep)

    def spectra(self) -> Spectra:
        from ctebd.algorithms.exact.tasep_precise import log_spectra

        return Spectra(log_spectra(*self.tasep), 2)

    def vector(self) -> np.ndarray:
        return self.marginals().vector() * self.total()

    def total(self) -> float:
        return math.exp(self.log_scale)

    def log_total(self) -> float:
        return self.log_scale

    def site_sums(self) -> np.ndarray:
        return self.marginals().occupation * self.total()

    def scaled(self, log_factor: float) -> "_Flowing":
        return _Flowing(self.tasep, self.log_scale + log_factor)

    def weighted(self, site: int, factors: np.ndarray) -> State:
        return Listed.of_vector(self.vector(), self.tasep.N, 2).weighted(site, factors)

    def factorised(self) -> OnCells:
        require_room(entries_as_mps(self.tasep.N))
        return OnCells.of_sites(MPS(self.marginals().chances(), self.log_scale))


def entries_as_mps(N: int) -> int:
    """Of the steady state with both ends open. The bond after l sites has l + 1 values."""
    return 2 * N * (N + 1) * (N + 2) // 3


class _FlowingMarginals(Marginals):
    """Vectors over k, on the last axis, are held as logarithms: they span far more than a double does."""

    def __init__(self, tasep: Tasep) -> None:
        self.tasep, self.N, self.d, self.cells = tasep, tasep.N, 2, single_sites(tasep.N, 2)
        self.log_alpha, self.log_beta = (math.log(r.numerator) - math.log(r.denominator) for r in tasep[1:])

    @cached_property
    def pairs(self) -> np.ndarray:
        from ctebd.algorithms.exact.tasep_precise import pair_probabilities

        return pair_probabilities(*self.tasep)

    def _joint_by_sweep(self, sites: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """For every run of sites in turn, which is all that an open chain asks for."""
        result, left = np.empty(len(sites)), np.zeros(1)
        for first in range(len(sites)):
            row = left
            for site, states in enumerate(allowed, first):
                row = np.logaddexp.reduce(self._forward(row, site)[states > 0])
            result[first] = self._close(row, first + len(allowed))
            left = np.logaddexp(*self._forward(left, first))
        return result

    def correlation(self) -> np.ndarray:
        density = self.density
        result = np.diag(density * self.occupation[:, 0])
        rows = np.zeros((1, 1))  # row 0 sums over all; row l + 1 has a particle on site l
        for site in range(self.N):
            hole, particle = self._forward(rows, site)
            joint = self._close(particle[1:], site + 1)
            result[site, :site] = result[:site, site] = joint - density[:site] * density[site]
            rows = np.vstack([np.logaddexp(hole, particle), particle[0]])
        return result

    def particle_number(self) -> np.ndarray:
        rows = np.zeros((1, 1))
        for site in range(self.N):
            hole, particle = self._forward(rows, site)
            rows = np.vstack([hole[0], np.logaddexp(hole[1:], particle[:-1]), particle[-1]])
        return self._close(rows, self.N)

    def vector(self) -> np.ndarray:
        left, right = np.zeros((1, 1)), self._rights[0][-1][None]
        for site in range(self.N // 2):
            left = self._forward(left, site).swapaxes(0, 1).reshape(-1, site + 2)
        for site in reversed(range(self.N // 2, self.N)):
            right = self._backward(right).reshape(-1, site + 1) - self._rights[1][site]
        return sum(np.exp(np.add.outer(a, b)) for a, b in zip(left.T, right.T, strict=True)).ravel()  # type: ignore[union-attr]

    def chances(self) -> list[np.ndarray]:
        """The tensors in the gauge in which each holds the chances of a state and the next k, given the last k."""
        rights, tensors = self._rights[0], []
        for site in range(self.N):
            before = np.where(np.eye(site + 1), -rights[site][:, None], -np.inf)
            tensors.append(np.exp(self._forward(before, site) + rights[site + 1]).swapaxes(0, 1))
        return [*tensors[:-1], tensors[-1].sum(axis=2, keepdims=True)]

    @cached_property
    def _rights(self) -> tuple[list[np.ndarray], list[float]]:
        """For each l, the sum over the sites from l on, with 1 at k = 0; and the factor taken out at each site."""
        rights, scales = [-self.log_beta * np.arange(self.N + 1)], []
        for _ in range(self.N):
            right = np.logaddexp(*self._backward(rights[-1]))
            rights.append(right - right[0])
            scales.append(right[0])
        return rights[::-1], scales[::-1]

    def _forward(self, rows: np.ndarray, site: int) -> np.ndarray:
        """The rows times E and times D, on a new first axis."""
        result = np.full((2, *rows.shape[:-1], rows.shape[-1] + 1), -np.inf)
        result[0, ..., :-1] = np.logaddexp.accumulate(rows[..., ::-1], axis=-1)[..., ::-1]
        result[0, ..., 0] -= self.log_alpha
        result[1, ..., 1:] = rows
        return result - self._rights[1][site]

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        """E and D times the columns, on a new first axis."""
        hole = columns[..., :-1].copy()
        hole[..., 0] -= self.log_alpha
        return np.stack([np.logaddexp.accumulate(hole, axis=-1), columns[..., 1:]])

    def _close(self, rows: np.ndarray, site: int) -> np.ndarray:
        return np.exp(rows + self._rights[0][site]).sum(axis=-1)
