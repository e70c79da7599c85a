import dense
import numpy as np
import pytest
from scipy.stats import binom

from ctebd.models.chain import Chain, Event
from ctebd.operators.operator import Operator
from ctebd.states.mps import MPS
from ctebd.states.observables import OF_THE_STATE, Views
from ctebd.states.state import Listed, OnCells

IDLE = Operator(Chain(2, ("0", "1"), ()))


def measure(state, names, operator, patterns=()):
    return Views(OnCells.of_sites(state), operator, 0.0, patterns).measure(names)


@pytest.mark.parametrize(("N", "d"), [(2, 2), (3, 2), (7, 2), (4, 3)])
@pytest.mark.parametrize("listed", [False, True])
def test_every_observable_matches_its_definition(N, d, listed):
    rng = np.random.default_rng(N)
    raw = rng.random(d**N) - 0.1
    p, reference = raw / raw.sum(), rng.dirichlet(np.ones(d**N))
    hop, jump = rng.random((2, N - 1))
    ends = (
        Event((0,), (1,), np.eye(N)[0] * 0.3, count=2.0, flow=1, boundary="left"),
        Event((1,), (0,), np.eye(N)[-1], flow=1, boundary="right"),
    )
    chain = Chain(
        N, tuple("abc"[:d]), (*ends, Event((1, 0), (0, 1), hop, flow=1), Event((0, d - 1), (1, 1), jump, flow=-2))
    )
    patterns = (1,), (0, d - 1), (1,) * N, (0,) * (N + 1)
    state = Listed.of_vector(raw, N, d) if listed else OnCells.of_sites(MPS.from_dense(raw, d))
    got = Views(state, Operator(chain).tilted(0.4), 0.0, patterns, reference).measure(OF_THE_STATE)

    table = dense.configurations(N, d)
    full = table > 0
    left, right = table[:, :-1], table[:, 1:]
    inside = hop * (p @ ((left == 1) & (right == 0))) - 2 * jump * (p @ ((left == 0) & (right == d - 1)))
    spectra = [np.linalg.svd(p.reshape(d**bond, -1), compute_uv=False) for bond in range(1, N)]
    shares = [s**2 / (s @ s) for s in spectra]
    chis = range(1, d ** (N // 2) + 1)
    ends = [np.full(len(chis), np.nan)]
    expected = {
        "density": p @ full,
        "coverage": p @ full,
        "mean_density": p @ full.mean(axis=1),
        "count_rate": 2 * 0.3 * p @ (table[:, 0] == 0),
        "occupation": np.einsum("c,csk->sk", p, np.eye(d)[table]),
        "current": [0.3 * p @ (table[:, 0] == 0), *inside, p @ (table[:, -1] == 1)],
        "triple": [p @ full[:, i : i + 3].all(axis=1) if i + 3 <= N else np.nan for i in range(N)],
        "correlation": full.T * p @ full - np.outer(p @ full, p @ full),
        "pattern": [
            [p @ (table[:, i : i + len(q)] == q).all(axis=1) if i + len(q) <= N else np.nan for i in range(N)]
            for q in patterns
        ],
        "particle_number": np.bincount(full.sum(axis=1), p),
        "spectrum": ends + [np.pad(s, (0, len(chis) - len(s)), constant_values=np.nan) for s in spectra] + ends,
        "entropy": [np.nan, *(-w @ np.log(w) for w in shares), np.nan],
        "Lambda": [d ** (N / 2) * np.sqrt(2 * sum(s[chi:] @ s[chi:] for s in spectra)) for chi in chis],
        "negativity_bound": ends + [[s[chi:].sum() for chi in chis] for s in spectra] + ends,
        "probabilities": raw,
        "log_norm": np.log(raw.sum()),
        "scgf": np.expm1(0.8) * 0.3 * p @ (table[:, 0] == 0),
        "negativity": -raw[raw < 0].sum(),
        "l1_error": np.abs(raw - reference).sum(),
        "l2_error": np.linalg.norm(raw - reference),
        "normalised_l1_error": np.abs(p - reference).sum(),
        "overflow": 0.0,
        "normalised_l2_error": np.linalg.norm(p - reference),
        "random_error": abs(np.random.default_rng(0).random(d**N) @ (p - reference)),
    }
    assert expected.keys() == got.keys()
    for name, value in expected.items():
        assert got[name].ndim == len(OF_THE_STATE[name].dims)
        np.testing.assert_allclose(got[name], value, atol=1e-12, err_msg=name)


def test_the_bounds_on_a_cut_hold():
    p = np.random.default_rng(1).dirichlet(np.full(64, 0.1))
    bounds = measure(MPS.from_dense(p, 8), ["Lambda", "negativity_bound"], IDLE)
    for chi in range(2, 8):
        cut = MPS.from_dense(p, 8, chi).to_dense()
        assert np.abs(cut - p).sum() <= bounds["Lambda"][chi - 1]
        assert 0 < -cut.min() <= bounds["negativity_bound"][1, chi - 1]


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e200])
def test_a_long_chain_stays_finite(scale):
    state = MPS.product(np.tile([0.7 * scale, 0.3 * scale], (10_000, 1)))
    got = measure(state, ["density", "entropy", "Lambda"], IDLE)
    np.testing.assert_allclose(got["density"], 0.3)
    assert (got["entropy"][1:-1] == 0).all()
    assert got["Lambda"] == [0]


def test_rare_events_keep_their_digits():
    N = 200
    got = measure(
        MPS.product(np.tile([0.9, 0.1], (N, 1))),
        ["particle_number", "pattern"],
        Operator(Chain(N, ("0", "1"), ())),
        ((1,) * N,),
    )
    np.testing.assert_allclose(got["particle_number"], binom.pmf(np.arange(N + 1), N, 0.1), rtol=1e-11)
    np.testing.assert_allclose(got["pattern"][0, 0], 1e-200, rtol=1e-11)


@pytest.mark.parametrize("last", [[0, 0], [-1, 0]])
def test_a_state_without_a_positive_total_reads_as_nan(last):
    names = ["density", "correlation", "particle_number", "spectrum", "Lambda", "l1_error"]
    for name, value in measure(MPS.product([[0.5, 0.5], last]), names, IDLE).items():
        assert np.isnan(value).all(), name
