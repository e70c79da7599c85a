import dense
import numpy as np
import pytest
from scipy.linalg import expm

from ctebd.algorithms.tebd import trotter_bound
from ctebd.algorithms.tebd.trotter_bound import trotter_rate


def step_error(chain, dt):
    step = dense.trotter(chain, np.eye(chain.d**chain.N), dt, 1)
    return np.linalg.norm(step - expm(dense.generator(chain) * dt), 1)


@pytest.mark.parametrize("seed", range(40))
def test_each_form_of_the_bound_holds(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    N, d = [(3, 2), (4, 2), (6, 2), (4, 3)][seed % 4]
    chain = dense.random_chain(rng, N, d, events=int(rng.integers(1, 8)))
    rates = []
    for flops in 1e20, 12 * d**9 * (N - 2), 0:
        monkeypatch.setattr(trotter_bound, "_MOST_FLOPS", flops)
        rates.append(trotter_rate(dense.bond_terms(chain)))
    assert (np.diff(rates) >= -1e-12).all()
    for dt in 0.003, 0.1, 2.0:
        assert step_error(chain, dt) <= rates[0] * dt**3 + 1e-13


def test_the_bound_is_close_for_the_tasep():
    chain = dense.tasep(6, 0.3, 0.6)
    assert trotter_rate(dense.bond_terms(chain)) * 0.01**3 < 5 * step_error(chain, 0.01)


def test_repeated_neighbourhoods_all_count():
    short, middle, long = (trotter_rate(dense.bond_terms(dense.tasep(N, 0.3, 0.6))) for N in (6, 7, 1006))
    assert long - short == pytest.approx(1000 * (middle - short))
    assert middle > short


def test_a_single_bond_has_no_error():
    assert trotter_rate(dense.bond_terms(dense.tasep(2, 0.3, 0.6))) == 0
