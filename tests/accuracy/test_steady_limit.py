"""`steady` is the limit from `initial`: where the path decides it, under a tilt, and past a long-lived state."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import ctebd

pytestmark = pytest.mark.filterwarnings("error::ctebd.ResultWarning")


def model(states, *reactions):
    keys = ("from", "to", "rate", "count")
    return {"states": states.split(), "reactions": [dict(zip(keys, entry, strict=False)) for entry in reactions]}


SIR = model("S I R", ("I S", "I I", 2), ("S I", "I I", 2), ("I", "R", 1))
DIMERS = model("0 1", ("0 0", "1 1", 1))
VOTER = model("0 1", ("0 1", "0 0", 1), ("0 1", "1 1", 1), ("1 0", "0 0", 1), ("1 0", "1 1", 1))
WALKERS = model("0 1", ("1 0", "0 1", 1, 1), ("0 1", "1 0", 1, 1))
HOPS = [(f"{x} 0", f"0 {x}", 1) for x in "AB"] + [(f"0 {x}", f"{x} 0", 1) for x in "AB"]
ANNIHILATION = model("0 A B", *HOPS, ("A B", "0 0", 1), ("B A", "0 0", 1))
SIS = model("S I unused", ("I S", "I I", 10), ("S I", "I I", 10), ("I", "S", 1))
# A small chain goes to the whole vector, unless plain steps are asked for.
WAYS = pytest.mark.parametrize("way", [{}, {"method": "l2"}, {"accelerate": False}], ids=str)


def assert_within(result, truth, tolerance, name="density"):
    assert result.status.item() == "done"
    assert (abs(result[name] - truth) <= result[f"{name}_error"]).all()
    assert result[f"{name}_error"].max(skipna=False) <= tolerance


def exact(keys):
    return ctebd.run(**keys, times="steady", method="exact").density


@WAYS
def test_an_epidemic_ends_at_its_true_size(way):
    keys = {"model": SIR, "N": 4, "initial": {"density": 0.1, "state": "I"}}
    result = ctebd.run(**keys, times="steady", tolerance=1e-6, **way)
    assert_within(result, exact(keys), 1e-6)
    np.testing.assert_allclose(result.density[0], [0.2176, 0.2496, 0.2496, 0.2176], atol=1e-6)


@pytest.mark.parametrize("N", [10, 100])
def test_dimers_jam_as_page_found(N):
    """A site stays empty if neither side covers it first, and the two sides are independent until then."""
    bare = np.cumsum([(-1) ** k / math.factorial(k) for k in range(N)])
    result = ctebd.run(model=DIMERS, N=N, times="steady", tolerance=1e-7)
    assert_within(result, 1 - bare * bare[::-1], 1e-7)


@pytest.mark.parametrize(("N", "tolerance"), [(10, 1e-6), (14, 1e-6), (40, 1e-5)])
def test_voters_keep_their_mean(N, tolerance):
    assert_within(
        ctebd.run(model=VOTER, N=N, initial=0.4, times="steady", tolerance=tolerance, method="damped"), 0.4, tolerance
    )


def test_annihilation_leaves_the_excess():
    keys = {"model": ANNIHILATION, "N": 8, "initial": "uniform"}
    assert_within(ctebd.run(**keys, times="steady", tolerance=1e-4, method="damped"), exact(keys), 1e-4)


@pytest.mark.parametrize("keys", [{"N": 10}, {"N": 10, "method": "l2"}, {"N": 30}], ids=str)
def test_a_closed_chain_ends_flat(keys):
    assert_within(ctebd.run(model=WALKERS, initial="step", times="steady", tolerance=1e-4, **keys), 0.5, 1e-4)


def test_truncation_on_a_path_that_decides_the_end_is_named():
    with pytest.warns(ctebd.ResultWarning, match="depends on the path"):
        ctebd.run(model=VOTER, N=10, initial=0.4, times="steady", chi=4, dt=0.1)


def walker(N, tilt):
    hops = np.eye(N, k=1) + np.eye(N, k=-1)
    return math.exp(tilt) * hops - np.diag(hops.sum(axis=0))


@WAYS
@pytest.mark.parametrize("N", [4, 6, 12])
def test_a_tilt_does_not_create_walkers(N, way):
    start = {"configuration": "1" + "0" * (N - 1)}
    result = ctebd.run(model=WALKERS, N=N, initial=start, tilt=1, times=[30, "steady"], tolerance=1e-6, **way)
    assert_within(result.isel(time=1), np.linalg.eigvalsh(walker(N, 1))[-1], 1e-6, "scgf")
    assert_within(result.isel(time=0), math.log(expm(30 * walker(N, 1))[:, 0].sum()), 1e-6, "log_norm")


@pytest.mark.parametrize("method", ["weighted", "damped", "l2", "svd"])
def test_nor_does_it_with_chi_and_dt(method):
    keys = {"initial": {"configuration": "100000"}, "chi": 8, "dt": 0.02, "method": method}
    result = ctebd.run(model=WALKERS, N=6, tilt=1, times=[40, "steady"], **keys)
    np.testing.assert_allclose(result.scgf, np.linalg.eigvalsh(walker(6, 1))[-1], atol=2e-3)


@pytest.mark.parametrize("way", [{"tolerance": 1e-4}, {"chi": 8, "dt": 0.01}, {"method": "exact"}], ids=str)
def test_a_tilt_against_activity_ends_an_epidemic(way):
    result = ctebd.run(model="contact", N=10, infection=40, tilt=-0.01, initial="full", times="steady", **way)
    np.testing.assert_allclose(result.density, 0, atol=1e-9)


@pytest.mark.parametrize(
    "way", [{"tolerance": 1e-4, "method": "damped"}, {"chi": 8, "dt": 0.02, "accelerate": False}], ids=str
)
def test_an_unused_state_does_not_hide_extinction(way):
    result = ctebd.run(model=SIS, N=16, initial={"density": 1, "state": "I"}, times="steady", **way)
    np.testing.assert_allclose(result.density, 0, atol=1e-9)


def test_a_long_lived_state_before_several_ends_says_so():
    quick = model("S I unused", ("I S", "I I", 30), ("S I", "I I", 30), ("I", "S", 1))
    start = ctebd.MPS.product([[0, 1, 0]] * 15 + [[0.5, 0, 0.5]])
    keys = {"model": quick, "N": 16, "initial": start, "times": "steady"}
    for way in {"tolerance": 1e-4, "budget": 5, "method": "damped"}, {"chi": 8, "dt": 0.03}:
        with pytest.warns(ctebd.ResultWarning, match="long-lived"):
            assert ctebd.run(**keys, **way).status.item().startswith("not converged")


@pytest.mark.parametrize("way", [{"tolerance": 1e-3, "budget": 2, "method": "damped"}, {"chi": 4, "dt": 1}], ids=str)
def test_a_long_lived_state_of_an_irreducible_chain_says_so(way):
    """It is nearly always infected, since an epidemic lasts far longer than the wait for the next."""
    spread = [{"from": "1 0", "to": "1 1", "rate": 1}, {"from": "0 1", "to": "1 1", "rate": 1}]
    noise = [{"from": "0", "to": "1", "rate": 1e-13}, {"from": "1", "to": "0", "rate": 0.05}]
    rules = {"states": ["0", "1"], "reactions": spread + noise}
    with pytest.warns(ctebd.ResultWarning):
        result = ctebd.run(model=rules, N=16, initial="empty", times="steady", **way)
    assert result.status.item() != "done" or "long-lived" in result.warning.item()


@pytest.mark.parametrize("way", [{"chi": 8, "dt": 0.1}, {"method": "exact"}], ids=str)
def test_tilted_probabilities_sum_to_one(way):
    keys = {"model": "tasep", "N": 4, "alpha": 0.3, "beta": 0.6, "tilt": 1, "observables": ["probabilities"]}
    assert ctebd.run(**keys, times="steady", **way).probabilities.sum() == pytest.approx(1)
