import dense
import numpy as np
import pytest

from ctebd.mps import MPS
from ctebd.solvers.tebd.merge import merge_state, merge_terms, split_bonds, split_state


@pytest.mark.parametrize(("N", "d", "merge"), [(4, 2, 1), (8, 2, 2), (8, 2, 4), (9, 2, 3), (4, 3, 2)])
def test_merging_keeps_the_generator_and_the_state(N, d, merge):
    rng = np.random.default_rng(N)
    chain, size = dense.random_chain(rng, N, d), d**merge
    terms = merge_terms(chain.bond_terms(), d, merge)
    whole = sum(
        np.kron(np.kron(np.eye(size**bond), term), np.eye(size ** (len(terms) - 1 - bond)))
        for bond, term in enumerate(terms)
    )
    np.testing.assert_allclose(whole, dense.generator(chain), atol=1e-13)
    vector = rng.random(d**N)
    merged = merge_state(MPS.from_dense(vector, d), merge)
    split = split_state(merged, d, merge)
    assert (merged.d, split.d) == (size, d)
    np.testing.assert_allclose([merged.to_dense(), split.to_dense()], [vector, vector], atol=1e-12)


def test_bonds_inside_a_merged_site_have_no_value():
    np.testing.assert_equal(split_bonds(np.array([1.0, 2.0, 3.0]), 2), [1, np.nan, 2, np.nan, 3])


@pytest.mark.parametrize("merge", [4, 6])
def test_merge_must_leave_two_whole_sites(merge):
    with pytest.raises(ValueError, match="must divide"):
        merge_state(MPS.product(np.ones((6, 2))), merge)
