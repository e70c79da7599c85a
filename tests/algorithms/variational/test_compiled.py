"""The compiled loops against their plain NumPy twins."""

import numpy as np
import pytest

from ctebd.algorithms.variational.sweeps.local import LocalSystem, loops, opened
from ctebd.algorithms.variational.sweeps.walk import kept


def drawn(seed):
    """The sides and the operator of a cell, with bonds that all differ, and with zeros as an operator has them."""
    rng = np.random.default_rng(seed)
    a, b, left, right, d = rng.integers(2, 7, 5)
    operator = rng.normal(size=(left, d, d, right)) * (rng.random((left, d, d, right)) < 0.7)
    return rng, rng.normal(size=(a, left, a)), operator, rng.normal(size=(b, right, b))


def plain_matrix(left, operator, right):
    matrix = np.einsum("pla,lstr,qrb->psqatb", left, operator, right, optimize=True)
    return matrix.reshape(np.prod(matrix.shape[:3]), -1)


@pytest.mark.parametrize("seed", range(8))
def test_the_products(seed):
    rng, left, operator, right = drawn(seed)
    system = LocalSystem(left, operator, right)
    vector = rng.normal(size=system.shape)
    tensor = vector.reshape(len(left), -1, len(right))
    plain = np.einsum("pla,lstr,atb->psrb", left, operator, tensor)
    np.testing.assert_allclose(opened(left, operator, tensor).ravel(), plain.ravel(), atol=1e-12)
    np.testing.assert_allclose(
        system.apply(vector).ravel(), plain_matrix(left, operator, right) @ vector.ravel(), atol=1e-11
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_solve_leaves_out_the_vacuum(seed):
    rng, left, operator, right = drawn(seed)
    system = LocalSystem(left, operator, right)
    residual = rng.normal(size=system.shape)
    plain = np.linalg.solve(plain_matrix(left, operator, right)[1:, 1:], -residual.ravel()[1:])
    np.testing.assert_allclose(system.correction(residual, exact_bond=8).ravel(), [0, *plain], atol=1e-8)


@pytest.mark.parametrize("rank", [3, 9])
def test_a_cut_keeps_the_marginals_and_then_the_largest_singular_vectors(rank):
    rng = np.random.default_rng(rank)
    matrix = rng.normal(size=(20, rank)) @ rng.normal(size=(rank, 10))
    basis = kept(matrix, 6)
    first = np.linalg.qr(np.column_stack([np.eye(20, 1), matrix[:, 0]]))[0]
    values = np.linalg.svd(matrix - first @ first.T @ matrix, compute_uv=False)
    lost = matrix - basis @ basis.T @ matrix
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-14)
    np.testing.assert_array_equal(basis[:, 0], np.eye(20)[0])
    assert max(np.abs(lost[0]).max(), np.abs(lost[:, 0]).max()) < 1e-13
    assert np.linalg.norm(lost) == pytest.approx(np.linalg.norm(values[4:]), abs=1e-12)


def test_a_basis_is_widened_by_the_largest_new_directions():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    candidates = rng.normal(size=(16, 5)) * [1e3, 1e3, 1, 1e-3, 1e-6] @ directions[:5]
    widened = loops().extended(directions[:2].copy(), candidates, 2, False)
    np.testing.assert_allclose(np.abs(widened @ directions[:4].T), np.eye(4), atol=1e-3)
