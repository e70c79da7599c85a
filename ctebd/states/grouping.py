"""The same vector with a tensor for each site, and with one for each cell."""

import math
from functools import cached_property

import numpy as np

from ctebd.models.cells import Cells, single_sites
from ctebd.states.distribution import Distribution
from ctebd.states.linalg import rescaled, svd
from ctebd.states.mps import MPS, normalised
from ctebd.states.weights import best_weights, weight_floor

_NOISE = 1e-15  # of a singular value, relative to the largest
_MOST_REORDERED = 2048  # rows of a matrix that is factorised to swap two sites: a few seconds
_MOST_FOR_A_LOOK = 256  # the same, for someone who only reads `tensors` and waits for the answer


class TooCorrelated(ValueError):
    """A state would have too large a bond in another order of its sites."""


class Grouped(MPS):
    """An MPS of the user's sites that is held as it was solved, with a tensor for each cell. Its total is 1.

    In the order of the sites, the bonds of a ring or a graph can be exponentially larger. So `tensors` is worked out
    only if it is asked for, and may raise TooCorrelated.
    """

    def __init__(self, row: MPS, cells: Cells) -> None:
        self.row, self.cells, self.log_scale = normalised(row), cells, 0.0

    @cached_property
    def tensors(self) -> list[np.ndarray]:  # type: ignore[override]
        try:
            state = on_cells(self, single_sites(self.N, self.d), most_rows=_MOST_FOR_A_LOOK)
        except TooCorrelated as error:
            raise TooCorrelated(f"tensors: {error}; use marginal, mean, probability or sample") from None
        return [tensor * math.exp(state.log_scale / self.N) for tensor in state.tensors]

    @property
    def N(self) -> int:
        return len(self.cells.order)

    @property
    def d(self) -> int:
        return self.cells.site_states

    @property
    def bond_dimension(self) -> int:
        """With the sites in the cells' order, as `on_sites` has them."""
        beginnings = np.array([len(set(map(bytes, table[:, :-1].copy()))) for table in self.cells.tables])
        return int(max(beginnings[self.cells.kinds] * [len(tensor) for tensor in self.row.tensors]))

    def to_dense(self) -> np.ndarray:
        return whole_vector(self.row, self.cells)

    def log_total(self) -> float:
        return self.row.log_total()

    def _distribution(self) -> Distribution:
        return Distribution(self.row.tensors, self.cells)


def of_the_sites(state: MPS, cells: Cells) -> MPS:
    """From a tensor for each cell, the MPS that a user is given. Its total is 1."""
    return normalised(state) if cells.are_sites else Grouped(state, cells)


def as_held(state: MPS) -> tuple[MPS, Cells]:
    """Its tensors as they stand, and the cells that they belong to."""
    return (state.row, state.cells) if isinstance(state, Grouped) else (state, single_sites(state.N, state.d))


def distribution_of(state: MPS) -> Distribution:
    return state._distribution()


def can_group(state: MPS, cells: Cells) -> bool:
    """Whether `on_cells` can do without reordering correlated sites, or starts from an order that suits a lattice."""
    return cells.in_order or state.bond_dimension == 1 or (isinstance(state, Grouped) and not state.cells.in_order)


def on_cells(state: MPS, cells: Cells, given_on: Cells | None = None, most_rows: int = _MOST_REORDERED) -> MPS:
    """From a tensor for each site, or for each of other cells. Raises TooCorrelated.

    Configurations that the cells cannot hold are left out.
    """
    if isinstance(state, Grouped):
        state, given_on = as_held(state)
    if given_on and _are_the_same(given_on, cells):
        return state
    order = given_on.position[cells.order] if given_on else cells.order  # of the state's tensors
    state = on_sites(state, given_on)
    if not (in_order := (np.diff(order) == 1).all()) and state.bond_dimension > 1:
        state, order = _reordered(state, order, most_rows), np.arange(state.N)
    elif in_order and len(cells) == state.N:
        return state
    tensors = []
    for cell in range(len(cells)):
        sites, table = order[cells.starts[cell] : cells.starts[cell + 1]], cells.table(cell)
        joined = np.eye(len(state.tensors[sites[0]]))[None]
        for site, states in zip(sites, table.T, strict=True):
            joined = joined @ state.tensors[site][:, states].swapaxes(0, 1)  # s a b, s b c -> s a c
        tensors.append(np.pad(joined.swapaxes(0, 1), [(0, 0), (0, cells.d - len(table)), (0, 0)]))
    return MPS(tensors, state.log_scale)


def _are_the_same(one: Cells, other: Cells) -> bool:
    parts = ([own.order, own.starts, own.kinds, *own.tables] for own in (one, other))
    return one is other or all(map(np.array_equal, *parts))


def _reordered(state: MPS, order: np.ndarray, most_rows: int) -> MPS:
    """With the tensors in this order, by swaps of neighbours. Only round-off is dropped, in the weighted norm."""
    roots = np.sqrt(best_weights(state, weight_floor(state.N, state.d)))[:, :, None]
    tensors, logs = [tensor / root for tensor, root in zip(state.tensors, roots, strict=True)], [state.log_scale]
    places = np.argsort(order).tolist()

    def move_on(site: int, swaps: bool, noise: float = _NOISE) -> None:
        pair = np.tensordot(tensors[site], tensors[site + 1], 1)  # a s b, b t c -> a s t c
        if min(len(pair), pair.shape[3]) * state.d > most_rows:
            raise TooCorrelated("it is too correlated to be put into another order of its sites")
        pair, log_factor = rescaled(pair.swapaxes(1, 2) if swaps else pair)
        u, values, vt = svd(pair.reshape(len(pair) * state.d, -1))
        kept = max(1, int(np.count_nonzero(values > noise * values[0])))
        tensors[site] = u[:, :kept].reshape(-1, state.d, kept)
        tensors[site + 1] = (values[:kept, None] * vt[:kept]).reshape(kept, state.d, -1)
        logs.append(log_factor)

    for site in range(state.N - 1):  # until the tensors are isometries, a small value may matter
        move_on(site, swaps=False, noise=0.0)
    while places != sorted(places):
        for sign in (-1, 1):  # back and there again, each time along the mirrored chain
            tensors, places = [tensor.T for tensor in tensors[::-1]], places[::-1]
            for site in range(state.N - 1):
                swaps = sign * places[site] > sign * places[site + 1]
                move_on(site, swaps)
                if swaps:
                    places[site], places[site + 1] = places[site + 1], places[site]
    return MPS([tensor * root for tensor, root in zip(tensors, roots[order], strict=True)], math.fsum(logs))


def on_sites(state: MPS, cells: Cells | None) -> MPS:
    """With the sites in the cells' order. Nothing is factorised, so the new bonds are larger than they need be."""
    if cells is None or cells.are_sites:
        return state
    d, tensors = cells.site_states, []
    for cell, tensor in enumerate(state.tensors):
        # A new bond carries the cell's left bond, and the states of its sites so far.
        table, (left, _, right) = cells.table(cell), tensor.shape
        before = np.zeros(len(table), dtype=int)
        for states in table.T[:-1]:
            after = np.unique(before * d + states, return_inverse=True)[1]
            step = np.zeros((before.max() + 1, d, after.max() + 1))
            step[before, states, after] = 1.0
            tensors.append(np.einsum("psq,ab->pasqb", step, np.eye(left)).reshape(-1, d, step.shape[2] * left))
            before = after
        last = np.zeros((before.max() + 1, left, d, right))
        last[before, :, table[:, -1]] = tensor[:, : len(table)].swapaxes(0, 1)
        tensors.append(last.reshape(-1, d, right))
    return MPS(tensors, state.log_scale)


def whole_vector(state: MPS, cells: Cells | None) -> np.ndarray:
    """Site 1 is the most significant digit of its index."""
    vector = on_sites(state, cells).to_dense()
    if cells is None or cells.in_order:
        return vector
    return vector.reshape((cells.site_states,) * len(cells.order)).transpose(cells.position).ravel()
