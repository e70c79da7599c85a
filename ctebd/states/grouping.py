"""The same vector with a tensor for each site, and with one for each cell."""

import numpy as np

from ctebd.models.cells import Cells
from ctebd.states.mps import MPS


def can_group(state: MPS, cells: Cells) -> bool:
    """Whether `on_cells` can do without the whole vector."""
    return cells.in_order or state.bond_dimension == 1


def on_cells(state: MPS, cells: Cells) -> MPS:
    """Configurations that the cells cannot hold are left out."""
    if cells.are_sites:
        return state
    if not can_group(state, cells):
        vector = state.to_dense().reshape((state.d,) * state.N).transpose(cells.order)
        state, order = MPS.from_dense(vector.ravel(), state.d), np.arange(state.N)
    else:
        order = cells.order
    tensors = []
    for cell in range(len(cells)):
        sites, table = order[cells.starts[cell] : cells.starts[cell + 1]], cells.table(cell)
        joined = np.eye(len(state.tensors[sites[0]]))[None]
        for site, states in zip(sites, table.T, strict=True):
            joined = joined @ state.tensors[site][:, states].swapaxes(0, 1)  # s a b, s b c -> s a c
        tensors.append(np.pad(joined.swapaxes(0, 1), [(0, 0), (0, cells.d - len(table)), (0, 0)]))
    return MPS(tensors, state.log_scale)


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
