import dense
import numpy as np
import pytest

import ctebd


def stepped_steady_density(chain, dt):
    """The fixed point of one whole step."""
    matrix = dense.trotter(chain, np.eye(2**chain.N), dt, 1) - np.eye(2**chain.N)
    matrix[0] = 1.0
    return dense.density(np.linalg.solve(matrix, np.eye(len(matrix))[0]), chain.N)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(("alpha", "beta"), [(0.3, 0.6), (0.1, 0.1), (1, 1), (0.9, 0.2)])
def test_it_is_the_fixed_point_of_the_asked_step(alpha, beta, accelerate):
    result = ctebd.run(
        model="tasep", N=8, alpha=alpha, beta=beta, chi=16, dt=0.05, times="steady", accelerate=accelerate
    )
    np.testing.assert_allclose(result.density[0], stepped_steady_density(dense.tasep(8, alpha, beta), 0.05), atol=1e-9)


def test_acceleration_saves_evolution_time_on_the_coexistence_line():
    keys = {"model": "tasep", "N": 20, "alpha": 0.2, "beta": 0.2, "chi": 16, "dt": 0.25, "times": "steady"}
    quick, plain = ctebd.run(**keys), ctebd.run(**keys, accelerate=False)
    np.testing.assert_allclose(quick.density, plain.density, atol=1e-8)
    assert quick.time_reached < 0.7 * plain.time_reached


def test_a_front_on_its_way_is_not_taken_for_stationary():
    keys = {"model": "tasep", "N": 150, "alpha": 0.2, "beta": 0.9, "times": "steady"}
    error = ctebd.run(**keys, chi=4, dt=0.25).density - ctebd.run(**keys, method="exact").density
    assert abs(error).max(skipna=False) < 2e-3


def test_a_closed_chain_keeps_its_particles():
    result = ctebd.run(model="tasep", N=8, alpha=0, beta=0, initial="step", chi=16, dt=0.1, times="steady")
    np.testing.assert_allclose(result.density[0], [0] * 4 + [1] * 4, atol=1e-9)


def test_a_mode_too_slow_to_wait_for_reads_as_nan():
    with pytest.warns(ctebd.ResultWarning, match="not converged"):
        result = ctebd.run(
            model="tasep", N=4, alpha=1e-9, beta=1e-9, chi=4, dt=1, times=[1, "steady"], accelerate=False
        )
    assert result.status.item().startswith("not converged")
    assert np.isfinite(result.density[0]).all()
    assert np.isnan(result.density[1]).all()


def test_disorder_that_keeps_the_cuts_restless_gives_an_answer_and_a_warning():
    hop = np.random.default_rng(7).choice([1, 3, 7, 12, 15], 14)
    keys = {"model": "tasep", "N": 14, "alpha": 0.2, "hop": {"sites": hop.tolist()}, "times": "steady"}
    with pytest.warns(ctebd.ResultWarning, match="fluctuating"):
        result = ctebd.run(**keys, chi=4, dt=0.05)
    assert abs(result.density - ctebd.run(**keys, method="exact").density).max(skipna=False) < 0.02
