"""The kernel's short cuts, each against the long way."""

import dense
import numba
import numpy as np
import pytest
from scipy.linalg import expm

from ctebd.algorithms.snapshots import restore, snapshot
from ctebd.algorithms.tebd.kernel import KernelEngine
from ctebd.algorithms.tebd.kernel.linalg.householder import orthonormal_basis
from ctebd.algorithms.tebd.kernel.linalg.matrix import matrix, padded, transposed
from ctebd.algorithms.tebd.kernel.linalg.multiply import product
from ctebd.algorithms.tebd.kernel.linalg.simd import pointer_at
from ctebd.algorithms.tebd.kernel.residual import loss
from ctebd.states.mps import MPS


@numba.njit
def cut(block, columns, rank, width, basis, centre, spare):
    whole, work = matrix(pointer_at(block.ctypes.data), *block.shape), pointer_at(spare.ctypes.data)
    guide = matrix(pointer_at(columns.ctypes.data), len(block), rank)
    isometry = orthonormal_basis(pointer_at(basis.ctypes.data), guide, work)
    kept = product(pointer_at(centre.ctypes.data), transposed(isometry), whole)
    return loss(whole, isometry, kept, width, work)[0]


@pytest.mark.parametrize("seed", range(60))
def test_the_inferred_loss_is_no_less_than_the_true_one_and_little_more(seed):
    rng = np.random.default_rng(seed)
    d, bond, decades = int(rng.choice([2, 3, 10])), int(rng.integers(5, 41)), rng.uniform(1, 12)
    rows, width, strengths = d * bond, padded(bond), np.logspace(0, -decades, bond)
    # Like a real block: nearly of rank `bond`, with columns that fall off along the right bond.
    kept = rng.normal(size=(rows, bond)) * strengths
    entries = kept @ rng.normal(size=(bond, d * bond)) + 0.1 * strengths[-1] * rng.normal(size=(rows, d * bond))
    block = np.zeros((rows, d, width))
    block[:, :, :bond] = entries.reshape(rows, d, bond) * strengths
    block = block.reshape(rows, -1)
    basis, centre, columns = (
        np.zeros((rows, width)),
        np.zeros((bond, d * width)),
        np.pad(kept, ((0, 0), (0, width - bond))),
    )
    lost = cut(block, columns, bond, width, basis, centre, np.zeros(block.size + 64 * width))
    basis = basis[:, :bond]
    assert np.abs(basis.T @ basis - np.eye(bond)).max() < 1e-14
    true = float(((block - basis.astype(np.longdouble) @ centre) ** 2).sum())
    noise = 1e-15 * np.linalg.norm(block)
    assert np.sqrt(true) - noise <= np.sqrt(lost) <= 1.03 * np.sqrt(true) + noise


@pytest.mark.parametrize("norm", [(False,), (True,), (True, 0.4)])
@pytest.mark.parametrize(("dt", "tilt"), [(0.004, 0.0), (0.3, 0.5)])
def test_a_hop_is_cut_as_any_other_gate_would_be(norm, dt, tilt):
    gates = expm(dense.bond_terms(dense.tasep(14, 0.4, 0.7), tilt=tilt) * dt / 2)
    start, index = MPS.product(np.random.default_rng(0).dirichlet([2, 2], 14)), np.arange(13)[None]
    engine = KernelEngine(start, 13, 0.0, *norm)
    engine.advance(expm(dense.bond_terms(dense.tasep(14, 0.4, 0.7)) / 4), index, 20)
    stored, uncut, ends = snapshot(engine), engine.state().to_dense(), []
    for chosen in gates, gates + np.diag([1e-14, 0, 0, 0]):  # which spoils the rank of one
        restore(engine, stored)
        engine.advance(chosen, index, 5)
        ends.append(engine.state().to_dense())
    for _ in range(5):
        uncut = dense.sweep(gates, uncut)
    assert engine.state().bond_dimension == 13
    # New weights make the two guides differ a little.
    assert np.abs(ends[0] - ends[1]).sum() < (0.1 if norm[0] else 1e-3) * np.abs(ends[1] - uncut).sum()
