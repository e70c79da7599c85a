import numpy as np
import pytest
import scipy.linalg

from ctebd.states.linalg import svd
from ctebd.states.mps import MPS, embed_dense


@pytest.mark.parametrize(("N", "d"), [(1, 4), (2, 2), (5, 2), (4, 3)])
def test_a_dense_vector_survives_the_round_trip(N, d):
    vector = np.random.default_rng(N).random(d**N)
    for state in MPS.from_dense(vector, d), embed_dense(vector, d):
        assert (state.N, state.d) == (N, d)
        np.testing.assert_allclose(state.to_dense(), vector, atol=1e-13)
        assert state.log_total() == pytest.approx(np.log(vector.sum()))


def test_site_one_is_the_most_significant_digit():
    np.testing.assert_allclose(MPS.product([[0, 1], [1, 0], [0.25, 0.75]]).to_dense(), [0, 0, 0, 0, 0.25, 0.75, 0, 0])


def test_a_cut_to_chi_is_the_best_one():
    matrix = np.random.default_rng(0).random((6, 6))
    error = np.linalg.norm(MPS.from_dense(matrix.ravel(), 6, chi=2).to_dense() - matrix.ravel())
    assert error == pytest.approx(np.linalg.norm(scipy.linalg.svdvals(matrix)[2:]))


@pytest.mark.parametrize("entry", [1e-200, 1.0, 1e200])
def test_the_total_of_a_long_chain_does_not_overflow(entry):
    assert MPS.product(np.full((10_000, 2), entry)).log_total() == pytest.approx(10_000 * np.log(2 * entry))


def test_a_total_that_is_not_positive_has_no_logarithm():
    assert np.isnan(MPS.product([[1, 0], [-1, 0]]).log_total())
    assert np.isnan(MPS.product([[1, 0], [0, 0]]).log_total())


@pytest.mark.parametrize(
    ("tensors", "cause"),
    [
        ([], "at least one"),
        ([np.ones((1, 2))], "shape"),
        ([np.ones((2, 2, 1))], "left bond of site 1"),
        ([np.ones((1, 2, 3)), np.ones((2, 2, 1))], "left bond of site 2"),
        ([np.ones((1, 2, 2))], "right bond"),
        ([np.ones((1, 2, 1)), np.ones((1, 3, 1))], "3 states"),
        ([np.full((1, 2, 1), np.nan)], "NaN"),
        ([np.full((1, 2, 1), 1j)], "real numbers"),
        (["abc"], "real numbers"),
    ],
)
def test_bad_tensors_are_refused_by_name(tensors, cause):
    with pytest.raises(ValueError, match=cause):
        MPS(tensors)


def test_impossible_dense_forms_are_refused():
    with pytest.raises(ValueError, match="length 6"):
        MPS.from_dense(np.ones(6), 2)
    with pytest.raises(ValueError, match="too large"):
        MPS.product(np.ones((60, 2))).to_dense()


def test_a_failed_gesdd_is_retried_with_gesvd(monkeypatch):
    def fail(*args, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    matrix = np.random.default_rng(0).random((5, 3))
    u, s, vt = svd(matrix)
    np.testing.assert_allclose(u * s @ vt, matrix)
    with pytest.raises(np.linalg.LinAlgError, match="NaN"):
        svd(matrix * np.nan)
