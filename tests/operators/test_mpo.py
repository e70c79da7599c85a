"""The matrix product operator against the dense generator."""

import dense
import numpy as np
import pytest

from ctebd.models.cells import single_sites
from ctebd.models.chain import Chain, Event
from ctebd.models.target import Target
from ctebd.operators.mpo import applied, entering, mpo_of, shifted
from ctebd.operators.operator import Operator
from ctebd.states.mps import MPS


def matrix_of(tensors):
    matrix = np.ones((1, 1, 1))
    for tensor in tensors:
        matrix = np.einsum("xyl,lstr->xsytr", matrix, tensor).reshape(
            len(matrix) * tensor.shape[1], -1, tensor.shape[3]
        )
    return matrix[..., 0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("merge", [1, 2])
def test_it_is_the_tilted_generator_or_its_transpose(seed, merge):
    rng = np.random.default_rng(seed)
    chain, tilt = dense.random_chain(rng, N=5, d=2 + seed % 2), rng.normal()
    operator, expected = Operator(chain).tilted(tilt), dense.generator(chain, tilt=tilt)
    np.testing.assert_allclose(matrix_of(mpo_of(operator, operator.cells(merge))), expected, atol=1e-13)
    np.testing.assert_allclose(matrix_of(mpo_of(operator.adjoint(), operator.cells(merge))), expected.T, atol=1e-13)


def test_an_event_may_skip_cells():
    hop = Event((1, 0), (0, 1), np.array([2.0]), offsets=(0, 3), width=4)
    matrix, expected = matrix_of(mpo_of(Operator(Chain(4, ("0", "1"), (hop,))), single_sites(4, 2))), np.zeros((16, 16))
    for middle in 0b0000, 0b0010, 0b0100, 0b0110:
        expected[[middle + 1, middle + 8], middle + 8] = 2, -2
    np.testing.assert_array_equal(matrix, expected)


def test_a_rate_far_below_the_others_is_kept():
    chain = dense.tasep(4, 1.0, 1.0, hop=np.array([1e9, 1e-20, 1e9]))
    matrix = matrix_of(mpo_of(Operator(chain), single_sites(4, 2)))
    assert matrix[0b0010, 0b0100] == 1e-20


def test_it_is_shifted_and_applied():
    rng = np.random.default_rng(0)
    chain, vector = dense.random_chain(rng, N=5), rng.normal(size=32)
    product = applied(shifted(mpo_of(Operator(chain), single_sites(5, 2)), 0.7), MPS.from_dense(vector).tensors)
    np.testing.assert_allclose(MPS(product).to_dense(), dense.generator(chain) @ vector - 0.7 * vector, atol=1e-12)


TARGETS = {
    "empty": Target.empty(5),
    "one site": Target((1,), np.array([[4]])),
    "a pair anywhere": Target((1, 1), np.arange(4)[:, None] + [0, 1]),
    "with a gap": Target((1, 0, 1), np.arange(2)[:, None] + [0, 1, 3]),
}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize(("d", "merge"), [(2, 1), (3, 1), (2, 2)])
def test_a_target_is_cut_off_and_decays(name, d, merge):
    chain, target = dense.random_chain(np.random.default_rng(d), N=5, d=d, events=10), TARGETS[name]
    operator, cells = Operator(chain).stopped(target), Operator(chain).cells(merge)
    met = (dense.configurations(5, d)[:, target.sites] == target.states).all(axis=2).any(axis=1)
    matrix, free = matrix_of(mpo_of(operator, cells)), dense.generator(chain)
    np.testing.assert_allclose(matrix[:, ~met], free[:, ~met] * ~met[:, None], atol=1e-13)
    np.testing.assert_allclose(matrix[~met][:, met], 0, atol=1e-13)
    assert matrix[:, met].sum(axis=0).max() <= -chain.rate_range[1]
    np.testing.assert_allclose(matrix_of(shifted(mpo_of(operator, cells), 2)), matrix - 2 * np.eye(d**5), atol=1e-13)
    lost = matrix_of(entering(operator, cells)).sum(axis=0)
    np.testing.assert_allclose(lost[~met], free[met][:, ~met].sum(axis=0), atol=1e-13)
