"""Where the start can reach few configurations, the whole vector answers every question, at any N."""

import json
import math
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal, expm

import ctebd

pytestmark = pytest.mark.filterwarnings("error::ctebd.ResultWarning")
WAYS = pytest.mark.parametrize(
    "way", [{"method": "exact"}, {"tolerance": 1e-6}, {"tolerance": 1e-6, "method": "auto"}], ids=str
)
CLOSED = {"model": "asep", "alpha": 0, "beta": 0}


def model(*reactions):
    keys = ("from", "to", "rate", "count")
    return {"states": ["0", "1"], "reactions": [dict(zip(keys, entry, strict=False)) for entry in reactions]}


def check(result, name, truth, relative=False):
    assert result.status == "done"
    allowed = result[f"{name}_error"].values if f"{name}_error" in result else 1e-10 * (truth if relative else 1)
    assert (abs(result[name].values - truth) <= allowed).all()
    if "tolerance" in result.coords:
        assert json.loads(result.notes.item())["method"] == "exact"


def one_at(site, N):
    return {"configuration": "0" * (site - 1) + "1" + "0" * (N - site)}


@WAYS
def test_a_walker_between_two_wells(way):
    p = "10 if i <= 2 or (i > 9 and i <= 17) else 0.1"
    weights = np.cumprod([1.0] + [10 if i <= 2 or 9 < i <= 17 else 0.1 for i in range(1, 20)])
    result = ctebd.run(**CLOSED, N=20, p=p, q=1, initial={"particles": 1}, times="steady", **way)
    check(result, "density", weights / weights.sum())
    assert result.density.sel(site=3).item() == pytest.approx(0.0744, abs=1e-4)


@pytest.mark.parametrize("way", [{"method": "exact"}, {"tolerance": 2e-2, "method": "auto"}], ids=str)
def test_a_rare_trap_rules_the_passage_time(way):
    crossings = [0.0]  # the mean time from each site to the next
    for i in range(1, 40):
        crossings.append((1 + (1 if i - 1 <= 13 else 0.1) * crossings[-1]) / (0.1 if i <= 13 else 1))
    keys = {"p": "0.1 if i <= 13 else 1", "q": "1 if i <= 13 else 0.1", "until": {"pattern": "1", "at": "last"}}
    result = ctebd.run(
        **CLOSED, **keys, N=40, initial=one_at(22, 40), times="steady", observables="passage_time", **way
    )
    check(result, "passage_time", sum(crossings[22:]), relative=True)
    assert result.passage_time.item() == pytest.approx(123_477, abs=1)


@WAYS
def test_three_particles_behind_a_barrier(way):
    site = np.arange(1, 41)
    potential = np.minimum(1.5 * abs(site - 9), 1.5 * abs(site - 32) - 3)
    p, q = ({"sites": np.exp(-np.maximum(sign * np.diff(potential), 0)).tolist()} for sign in (1, -1))
    placements = np.array(list(combinations(range(40), 3)))
    weights = np.exp(-potential[placements].sum(axis=1))
    result = ctebd.run(**CLOSED, N=40, p=p, q=q, initial={"particles": 3}, times="steady", **way)
    check(result, "density", np.bincount(placements.ravel(), np.repeat(weights, 3)) / weights.sum())


def test_a_barrier_beyond_the_range_of_a_double():
    """The two wells are mirror images, and the pass between them has a probability of 1e-750."""
    keys = {"p": "1e-3 if i <= 250 else 1", "q": "1 if i <= 250 else 1e-3", "N": 501, "initial": one_at(1, 501)}
    result = ctebd.run(**CLOSED, **keys, times="steady", method="exact")
    np.testing.assert_allclose(result.density.sel(site=[1, 501]), 0.999 / 2, rtol=1e-12)


@WAYS
def test_every_question_about_a_walker_on_a_long_chain(way):
    N, q = 1200, 0.5
    keys = CLOSED | {"N": N, "q": q, "initial": one_at(600, N), "times": "steady"} | way
    check(ctebd.run(**keys, observables="gap"), "gap", 1 + q - 2 * q**0.5 * math.cos(math.pi / N))
    # Far from the wall behind it, it arrives at the speed of its drift.
    arrival = ctebd.run(**keys, until={"pattern": "1", "at": "last"}, observables="passage_time")
    check(arrival, "passage_time", 600 / (1 - q), relative=True)
    tilted = keys | {"model": model(("10", "01", 1, 1), ("01", "10", q)), "alpha": None, "beta": None, "q": None}
    escape = np.array([1, *[1 + q] * (N - 2), q])
    leading = eigh_tridiagonal(-escape, np.full(N - 1, (math.exp(0.4) * q) ** 0.5), eigvals_only=True).max()
    check(ctebd.run(**tilted, tilt=0.4), "scgf", leading)


def test_the_quasi_stationary_state_of_a_walker():
    N, site = 700, np.arange(1, 700)
    keys = {"N": N, "q": 1, "initial": one_at(5, N), "until": {"pattern": "1", "at": "last"}, "times": "steady"}
    shape = np.append(np.cos(math.pi * (site - 0.5) / (2 * N - 1)), 0)
    check(ctebd.run(**CLOSED, **keys, tolerance=1e-7), "density", shape / shape.sum())


def test_two_quick_walkers_that_decay_slowly():
    """There are too many configurations to square a matrix, and too many hops to sum. Each walker lives by itself."""
    rules = model(("10", "01", 1e6), ("01", "10", 1e6), ("1", "0", 1))
    result = ctebd.run(model=rules, N=91, initial={"configuration": "11" + "0" * 89}, times=0.7, tolerance=1e-4)
    check(result, "density", 2 * math.exp(-0.7) / 91)


def test_the_spreading_of_two_walkers_by_long_strides():
    N, laplacian = 100, np.eye(100, k=1) + np.eye(100, k=-1) - np.diag([1, *[2] * 98, 1])
    result = ctebd.run(**CLOSED, N=N, q=1, initial={"configuration": "11" + "0" * 98}, times=[3, 2e4], method="exact")
    check(result, "density", [expm(laplacian * time)[:, :2].sum(axis=1) for time in (3, 2e4)])


@WAYS
def test_quick_hops_on_a_small_ring(way):
    rules = model(("0", "1", 1), ("1", "0", 2), ("10", "01", 1e6), ("01", "10", 1e6))
    budget = {"budget": 10} if "tolerance" in way else {}
    result = ctebd.run(model=rules, N=8, lattice="ring", times=[0.5, "steady"], **way, **budget)
    check(result, "density", np.array([[-math.expm1(-1.5) / 3], [1 / 3]]))


@WAYS
def test_long_ribosomes_with_one_slow_codon(way):
    N, footprint, alpha, hops = 30, 10, 0.2, np.where(np.arange(30) == 21, 3.7e-5, 1.0)
    placements = [own for n in range(4) for own in combinations(range(N), n) if (np.diff(own) >= footprint).all()]
    matrix = np.zeros((len(placements),) * 2)
    for number, own in enumerate(placements):
        for after, rate in [((0, *own), alpha), *((tuple(s + (s == site) for s in own), hops[site]) for site in own)]:
            if (np.diff(after) >= footprint).all() or (N in after and (np.diff(after[:-1]) >= footprint).all()):
                matrix[[placements.index(tuple(s for s in after if s < N)), number], number] += rate, -rate
    matrix[0] = 1.0
    weights = np.linalg.solve(matrix, np.eye(len(matrix))[0])
    keys = {"model": "tasep", "N": N, "footprint": footprint, "alpha": alpha, "hop": {"sites": hops.tolist()}}
    result = ctebd.run(**keys, times="steady", **way)
    assert len(placements) == 461 and result.status == "done"
    density = [sum(weight for weight, own in zip(weights, placements, strict=True) if site in own) for site in range(N)]
    np.testing.assert_allclose(result.density[0], density, atol=1e-10)


@WAYS
def test_two_sectors_that_grow_equally_fast_keep_their_shares(way):
    keys = {"model": model(("10", "01", 1, 1)), "N": 11, "lattice": "ring", "tilt": 0.3, "times": "steady"}
    check(ctebd.run(**keys, initial="uniform", **way), "density", 0.5)


def test_their_shares_come_from_the_start():
    """Five particles and six are mirror images, and the start has them in the ratio of one more factor 0.2 / 0.8."""
    keys = {"model": model(("10", "01", 1, 1)), "N": 11, "lattice": "ring", "tilt": 0.3, "times": "steady"}
    check(ctebd.run(**keys, initial=0.2, method="exact"), "density", (5 + 6 / 4) / (1 + 1 / 4) / 11)


@WAYS
@pytest.mark.parametrize("initial", ["empty", "full"])
def test_eigenvalues_within_round_off_say_so(initial, way):
    """The East model, whose last site hardly ever flips, and has a second way to do so."""
    flips = [("1 0", "1 1", 0.3, "all"), ("1 1", "1 0", 0.7, "all"), (0, 1, 0.3, "first"), (1, 0, 0.7, "first")]
    flips.append(("1 1 0", "1 1 1", 0.1, "last"))
    reactions = [{"from": a, "to": b, "rate": rate, "at": at, "count": 1} for a, b, rate, at in flips]
    with pytest.warns(ctebd.ResultWarning, match="eigenvalues lie within round-off"):
        result = ctebd.run(
            model={"states": "0 1", "reactions": reactions}, N=10, tilt=-1, times="steady", initial=initial, **way
        )
    assert result.status.item().startswith("not converged") and result.density.isnull().all()


def test_too_many_configurations_are_refused_by_their_number():
    with pytest.raises(ctebd.StudyError, match="can reach more than the 1,342,177 that fit"):
        ctebd.run(**CLOSED, N=400, q=1, initial={"particles": 3}, times=1, method="exact")
