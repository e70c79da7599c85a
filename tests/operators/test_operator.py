"""Both forms of an operator against a dense matrix: plain, tilted, stopped, transposed, and all at once."""

import dense
import numpy as np
import pytest

from ctebd.models.target import Target
from ctebd.operators.configurations import reachable
from ctebd.operators.generator import matrix_of
from ctebd.operators.operator import Operator
from ctebd.operators.terms import Terms


@pytest.mark.parametrize("seed", range(16))
def test_bond_terms_and_the_sparse_matrix_are_the_dense_generator(seed):
    rng, N, d = np.random.default_rng(seed), 4, 2 + seed // 8
    chain, table, tilt = dense.random_chain(rng, N, d), dense.configurations(N, d), 0.7 if seed & 1 else 0.0
    operator, expected, alive = Operator(chain).tilted(tilt), dense.generator(chain, tilt=tilt), table[:, 2] >= 0
    if seed & 2:
        operator, alive = operator.stopped(Target((1,), np.array([[2]]))), table[:, 2] != 1
    if seed & 4:
        operator, expected = operator.adjoint(), expected.T
    expected = expected[alive][:, alive]
    assert operator.conserves == (seed % 8 == 0)

    matrix = matrix_of(operator, reachable(operator, table.astype(np.uint8), np.ones(len(table)), len(table)))
    np.testing.assert_allclose(matrix.jumps.toarray() - np.diag(matrix.escape), expected, atol=1e-13)
    np.testing.assert_allclose(matrix.growth, expected.sum(axis=0), atol=1e-13)

    terms = Terms(operator)
    assert terms.cells.are_sites
    whole = sum(np.kron(np.kron(np.eye(d**b), h), np.eye(d ** (N - 2 - b))) for b, h in enumerate(terms.constant))
    np.testing.assert_allclose(whole[alive][:, alive], expected, atol=1e-13)


@pytest.mark.parametrize("seed", range(40))
def test_the_listed_configurations_are_those_that_the_start_reaches(seed):
    rng, (N, d) = np.random.default_rng(seed), [(7, 2), (4, 3)][seed % 2]
    chain, table = dense.random_chain(rng, N, d, events=1 + seed // 10), dense.configurations(N, d).astype(np.uint8)
    start = rng.integers(len(table), size=1)
    moves, reached = dense.generator(chain) > 0, np.isin(np.arange(len(table)), start)
    for _ in table:
        reached |= moves[:, reached].any(axis=1)
    np.testing.assert_array_equal(
        reachable(Operator(chain), table[start], np.ones(1), reached.sum().item()).table, table[reached]
    )
    assert reachable(Operator(chain), table[start], np.ones(1), reached.sum().item() - 1) is None
