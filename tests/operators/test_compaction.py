"""The compact MPO of a graph is the generator, also in its slowest rates, and its bonds are small."""

from functools import reduce

import numpy as np
import pytest

from benchmarks import graph_models
from ctebd.models.cells import single_sites
from ctebd.operators.mpo import Product, mpo_of, shifted, summed
from ctebd.study import parse_sweep


def matrix_of(tensors):
    matrix = tensors[0][0]
    for tensor in tensors[1:]:
        size = len(matrix) * tensor.shape[1]
        matrix = np.einsum("stl,luvr->sutvr", matrix, tensor).reshape(size, size, -1)
    return matrix[..., 0]


def operator_of(**keys):
    return parse_sweep(keys | {"times": 1, "method": "gillespie"}).points()[0].problem().operator


@pytest.mark.parametrize("seed", range(20))
def test_random_sums_keep_every_rate(seed):
    """Rates lie up to 1e20 apart, and even the slowest keeps six digits."""
    rng = np.random.default_rng(seed)
    sizes, products, truth = rng.integers(2, 4, size=5).tolist(), [], 0.0
    for _ in range(60):
        cells = rng.choice(5, rng.integers(1, 4), replace=False).tolist()
        moves = {cell: np.outer(*np.eye(sizes[cell])[rng.choice(sizes[cell], 2, replace=False)]) for cell in cells}
        products.append(Product(10 ** rng.uniform(-10, 10), moves))
        truth += products[-1].coefficient * reduce(np.kron, [moves.get(k, np.eye(d)) for k, d in enumerate(sizes)])
    tensors = summed(products, sizes, compact=True)
    np.testing.assert_allclose(matrix_of(tensors)[truth > 0], truth[truth > 0], rtol=1e-6)
    np.testing.assert_allclose(matrix_of(tensors), truth, atol=1e-15 * truth.max(), rtol=1e-9)
    np.testing.assert_allclose(np.diag(matrix_of(shifted(tensors, 3.0))), -3.0, atol=1e-15 * truth.max())


def test_spins_on_a_grid():
    operator = operator_of(**graph_models.glauber(0.7, 0.1), lattice={"grid": [3, 3]})
    H, spins = matrix_of(mpo_of(operator, single_sites(9, 2))), 2 * np.indices((2,) * 9).reshape(3, 3, -1) - 1
    pairs = (spins[1:] * spins[:-1]).sum(axis=(0, 1)) + (spins[:, 1:] * spins[:, :-1]).sum(axis=(0, 1))
    weights = np.exp(0.7 * pairs + 0.1 * spins.sum(axis=(0, 1)))
    flipped = np.arange(512)[:, None] ^ (1 << np.arange(9))
    truth = np.zeros((512, 512))
    truth[flipped, np.arange(512)[:, None]] = weights[flipped] / (weights[flipped] + weights[:, None])
    np.testing.assert_allclose(H, truth - np.diag(truth.sum(axis=0)), atol=1e-14)


def test_a_rare_event_beside_fast_ones():
    operator = operator_of(model="contact", infection=1e6, spontaneous=1e-14, lattice={"grid": [2, 3]})
    H = matrix_of(mpo_of(operator, single_sites(6, 2)))
    np.testing.assert_allclose(H[1 << np.arange(6), 0], 1e-14, rtol=1e-12)


def test_the_bond_grows_with_the_width_and_not_with_the_patterns():
    operator = operator_of(**graph_models.glauber(0.3, 0.05), lattice={"grid": [5, 6]})
    assert max(map(len, mpo_of(operator, single_sites(30, 2)))) <= 5 * 6
