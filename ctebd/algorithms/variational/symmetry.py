"""A tilted generator made symmetric, where its weighted rates are in detailed balance with some pi.

G = H with each entry H[y, x] times sqrt(pi(x) / pi(y)) has the eigenvalues of H. If psi is its leading vector, those of
H are sqrt(pi) psi and psi / sqrt(pi). Sweeps on G have a variational principle, so they cannot diverge.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.variational.balance import potential_of
from ctebd.algorithms.variational.modes import Modes, Tensors, between
from ctebd.models.cells import Cells
from ctebd.operators.mpo import MPO, Product, adjoint, products_of, summed
from ctebd.operators.operator import Operator

_ROUND_OFF = 1e-11  # between two entries that should be equal


class Symmetric(NamedTuple):
    operator: MPO
    halves: list[np.ndarray]  # for each cell, its part of log sqrt(pi): (state of the cell before, its own state)

    def right(self, psi: Tensors) -> Tensors:
        return self._times(psi, 1.0)

    def left(self, psi: Tensors) -> Tensors:
        return self._times(psi, -1.0)

    def _times(self, psi: Tensors, power: float) -> Tensors:
        """A bond remembers the state of the cell before it, if the next one feels that."""
        result = []
        for cell, (tensor, logs) in enumerate(zip(psi, self.halves, strict=True)):
            remembers = cell + 1 < len(psi) and len(self.halves[cell + 1]) > 1
            memory = np.eye(tensor.shape[1]) if remembers else np.ones((tensor.shape[1], 1))
            joined = np.einsum("asb,us,sv->ausbv", tensor, np.exp(power * (logs - logs.mean())), memory)
            result.append(joined.reshape(len(tensor) * len(logs), tensor.shape[1], -1))
        return result


def symmetric(operator: Operator, cells: Cells) -> Symmetric | None:
    """None unless there is such a pi, in which only neighbouring cells are coupled."""
    chain = operator.chain
    weighted = [
        replace(own, rates=own.rates_at(np.zeros(1))[0] * math.exp(operator.log_weight(own))) for own in chain.events
    ]
    if not (potential := potential_of(replace(chain, events=tuple(weighted)))):
        return None
    sizes = cells.sizes.tolist()
    halves: list[np.ndarray] = [np.zeros((1, size)) for size in sizes]
    for term, value in potential.terms.items():
        last = max(cells.cell_of[site] for site, _ in term)
        holds = [np.ones(1), np.ones(sizes[last])]
        for site, state in term:
            if (cell := cells.cell_of[site]) < last - 1:
                return None
            holds[cell - last + 1] = holds[cell - last + 1] * (cells.local[site, : sizes[cell]] == state)
        halves[last] = halves[last] + value / 2 * np.outer(*holds)
    coupled = any(len(own) > 1 for own in halves)
    products = [similar for own in products_of(operator, cells) for similar in _similar(own, halves, coupled)]
    tensors = summed(products, sizes, compact=coupled or not chain.lattice.is_open)
    return Symmetric(tensors, halves) if is_symmetric(tensors) else None


def is_symmetric(operator: MPO) -> bool:
    """Judged between two random products that are nearly alike, so that they overlap on any length."""
    rng, spread = np.random.default_rng(0), 1 / math.sqrt(len(operator))
    common = [rng.uniform(0.5, 1, tensor.shape[1:2]) for tensor in operator]
    one, other = (Modes.product([own * rng.lognormal(0, spread, own.shape) for own in common]) for _ in range(2))
    overlap = between(one.tensors, other.tensors)
    forth, back = (between(one.tensors, other.tensors, own).over(overlap) for own in (operator, adjoint(operator)))
    return abs(forth - back) <= _ROUND_OFF * spread * max(np.abs(tensor).max() for tensor in operator)


def _similar(term: Product, halves: list[np.ndarray], coupled: bool) -> Iterator[Product]:
    """One of H's products as it stands in G. With couplings, each of its entries becomes a product of its own."""
    factors = term.factors
    if not coupled or not any(np.count_nonzero(own) > np.count_nonzero(own.diagonal()) for own in factors.values()):
        scales = {cell: np.exp(halves[cell][0] - halves[cell][0][:, None]) for cell in factors}
        yield Product(term.coefficient, {cell: own * scales[cell] for cell, own in factors.items()})
        return
    for entries in product(*(np.argwhere(own).tolist() for own in factors.values())):
        moves, coefficient = dict(zip(factors, entries, strict=True)), term.coefficient
        single, beside = {}, dict[int, np.ndarray]()  # the second: logarithms, for the cells that only look on
        for cell, (new, old) in moves.items():
            single[cell] = np.zeros_like(factors[cell])
            single[cell][new, old] = 1.0
            logs = halves[cell]
            if len(logs) > 1 and cell - 1 not in moves:
                beside[cell - 1] = beside.get(cell - 1, 0.0) + logs[:, old] - logs[:, new]
            else:
                new_before, old_before = moves[cell - 1] if len(logs) > 1 else (0, 0)
                coefficient *= math.exp(logs[old_before, old] - logs[new_before, new])
            coefficient *= factors[cell][new, old]
            if cell + 1 < len(halves) and len(after := halves[cell + 1]) > 1 and cell + 1 not in moves:
                beside[cell + 1] = beside.get(cell + 1, 0.0) + after[old] - after[new]
        yield Product(coefficient, single | {cell: np.diag(np.exp(own)) for cell, own in beside.items() if own.any()})
