"""A generator as a matrix product operator (MPO), with a tensor for each cell, shaped (left, to, from, right).

An event is a rate times a product of one-cell matrices: one product for its gain and one for its loss. Nothing is
factorised or rounded, so a rate is kept however far it lies below the others.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ctebd.models.cells import Cells
from ctebd.operators.operator import Operator

MPO = list[np.ndarray]


class Product(NamedTuple):
    """A number times a matrix on each of a few cells, and the identity on all others."""

    coefficient: float
    factors: dict[int, np.ndarray]


def mpo_of(operator: Operator, cells: Cells) -> MPO:
    """With the rates of time 0. It does not need the events to lie within neighbouring cells."""
    if operator.target:
        raise NotImplementedError("an operator with a target has no MPO")
    tensors = summed(_gains_and_losses(operator, cells), cells.sizes.tolist())
    return adjoint(tensors) if operator.transposed else tensors


def adjoint(operator: MPO) -> MPO:
    return [tensor.transpose(0, 2, 1, 3) for tensor in operator]


def shifted(operator: MPO, shift: float) -> MPO:
    """The operator minus `shift` times the identity."""
    first = operator[0].copy()
    first[0, :, :, -1] -= shift * np.eye(first.shape[1])
    return [first, *operator[1:]]


def applied(operator: MPO, tensors: list[np.ndarray]) -> list[np.ndarray]:
    """The operator times an MPS. Its bonds are the products of theirs."""
    products = []
    for own, tensor in zip(operator, tensors, strict=True):
        product = np.tensordot(own, tensor, (2, 1)).transpose(0, 3, 1, 2, 4)  # l s t r, a t b -> l a s r b
        products.append(product.reshape(len(own) * len(tensor), own.shape[1], -1))
    return products


def summed(products: Iterable[Product], sizes: list[int]) -> MPO:
    """The sum of products, on cells with these numbers of states.

    A bond's index says what is still to come on its right: a whole product (the first index), nothing (the last), or
    the rest of a product that has begun. Products that end alike share an index.
    """
    rests: list[dict[tuple, int]] = [{} for _ in range(len(sizes) + 1)]  # for each bond
    entries: list[list[tuple[int, int, np.ndarray]]] = [[] for _ in sizes]  # for each cell: left, right, matrix
    for coefficient, factors in products:
        first, right = min(factors), -1
        rest: tuple = ()
        for cell in range(max(factors), first, -1):
            matrix = factors[cell] if cell in factors else np.eye(sizes[cell])
            rest = (matrix.tobytes(), rest)
            if rest not in rests[cell]:
                rests[cell][rest] = len(rests[cell]) + 1
                entries[cell].append((rests[cell][rest], right, matrix))
            right = rests[cell][rest]
        entries[first].append((0, right, coefficient * factors[first]))
    tensors = []
    for cell, size in enumerate(sizes):
        tensor = np.zeros((len(rests[cell]) + 2, size, size, len(rests[cell + 1]) + 2))
        tensor[0, :, :, 0] = tensor[-1, :, :, -1] = np.eye(size)
        for left, right, matrix in entries[cell]:
            tensor[left, :, :, right] += matrix
        tensors.append(tensor)
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][..., -1:]
    return tensors


def _gains_and_losses(operator: Operator, cells: Cells) -> Iterator[Product]:
    chain = operator.chain
    for event in chain.events:
        weight = float(np.exp(operator.log_weight(event)))
        for sites, rate in zip(chain.sites(event), chain.rates(event, 0.0).tolist(), strict=True):
            gain, loss = {}, {}
            for cell in set(cells.cell_of[sites].tolist()):
                own = cells.cell_of[sites] == cell
                members = cells.position[sites[own]] - cells.starts[cell]
                gain[cell] = _move(cells.table(cell), members, np.array(event.source)[own], np.array(event.target)[own])
                loss[cell] = np.diag(gain[cell].sum(axis=0))
            yield Product(rate * weight, gain)
            yield Product(-rate, loss)


def _move(table: np.ndarray, members: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Shaped (to, from): 1 where a cell's state has `source` on these members, and becomes one with `target` there."""
    ready = (table[:, members] == source).all(axis=1)
    after = table.copy()
    after[:, members] = target
    return ((table[:, None] == after).all(axis=2) & ready).astype(float)
