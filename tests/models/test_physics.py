"""Models through `ctebd.run`, against answers that use none of the package's code."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ctebd
from ctebd.models.builtin import MODELS

seeded = settings(derandomize=True, deadline=None, database=None)
rates = st.floats(0, 1).map(lambda rate: round(rate, 3))


def generator(N, d, moves, tilt=0.0):
    """`moves(configuration)` yields (first site, new states, rate, count)."""
    index = {configuration: k for k, configuration in enumerate(product(range(d), repeat=N))}
    matrix = np.zeros((d**N, d**N))
    for before, k in index.items():
        for site, new, rate, count in moves(before):
            matrix[index[before[:site] + new + before[site + len(new) :]], k] += rate * np.exp(tilt * count)
            matrix[k, k] -= rate
    return matrix


def exclusion(alpha, beta, p=1, q=0, gamma=0, delta=0, attach=0, detach=0, hop=1):
    def moves(c):
        yield (0, (0,), gamma, -1) if c[0] else (0, (1,), alpha, 1)
        yield len(c) - 1, (1 - c[-1],), beta if c[-1] else delta, 0
        for i, n in enumerate(c):
            yield i, (1 - n,), detach if n else attach, 0
            if c[i : i + 2] in ((1, 0), (0, 1)):
                yield i, (1 - n, n), p * hop if n else q, 0

    return moves


def flips(rule, wall):
    """`rule(left, own, right)` gives the rate and count of a flip."""

    def moves(c):
        padded = (wall, *c, wall)
        for i, n in enumerate(c):
            yield i, (1 - n,), *rule(*padded[i : i + 3])

    return moves


def contact(infection, recovery, spontaneous):
    return flips(lambda left, n, right: (recovery, 0) if n else (infection * (left + right) + spontaneous, 1), 0)


DEFINITIONS = {
    "tasep": ("alpha beta hop", exclusion),
    "asep": ("alpha beta gamma delta p q", exclusion),
    "ssep": ("alpha beta gamma delta", lambda **given: exclusion(q=1, **given)),
    "tasep-langmuir": ("alpha beta hop attach detach", exclusion),
    "contact": ("infection recovery spontaneous", contact),
    "east": ("c", lambda c: flips(lambda left, n, _: (left * abs(n - c), 1), 1)),
    "fredrickson-andersen": ("c", lambda c: flips(lambda left, n, right: ((left + right) * abs(n - c), 1), 1)),
}


def assert_evolves_by(matrix, start, **keys):
    ds = ctebd.run(**keys, method=["exact", "weighted", "l2"], chi=64, dt=1e-3, times=1, observables="probabilities")
    expected = expm(matrix) @ start
    np.testing.assert_allclose(ds.probabilities[0, 0], expected, atol=1e-11)
    np.testing.assert_allclose(ds.probabilities[1:, 0], [expected] * 2, atol=5e-6)


@pytest.mark.parametrize("model", [name for name, model in MODELS.items() if model.capacity is None])
@settings(seeded, max_examples=6)
@given(st.data(), st.integers(2, 6), st.sampled_from([0, -0.4, 0.3]))
def test_a_built_in_model_matches_the_dense_exponential(model, data, N, tilt):
    names, define = DEFINITIONS[model]
    values = {name: data.draw(rates) for name in names.split()}
    start = data.draw(st.integers(0, 2**N - 1))
    matrix, initial = generator(N, 2, define(**values), tilt), {"configuration": f"{start:0{N}b}"}
    assert_evolves_by(matrix, np.eye(2**N)[start], model=model, N=N, **values, tilt=tilt, initial=initial)


@pytest.mark.parametrize(("d", "N", "seed"), [*product((2, 3, 4), (2, 3, 4), range(3)), (8, 3, 0), (16, 2, 0)])
def test_random_reactions_match_the_dense_exponential(d, N, seed):
    rng, states, written, rules = np.random.default_rng([d, N, seed]), "abcdefghijklmnop"[:d], [], []
    for _ in range(3 * d):
        width = rng.integers(1, 3)
        pair = rng.permutation(list(product(range(d), repeat=width)))[:2]
        sites = np.arange(N + 1 - width)
        regions = {"all": sites, "first": sites[:1], "last": sites[-1:], "bulk": sites[1:-1]}
        at, rate, count = rng.choice(list(regions)), rng.random(), int(rng.integers(1, 3))
        source, target = (" ".join(states[s] for s in side) for side in pair)
        written.append({"from": source, "to": target, "rate": f"{rate} * i / N", "at": at, "count": count})
        rules += [(i, *map(tuple, pair), rate * (i + 1) / N, count) for i in regions[at]]

    def moves(c):
        return [(i, new, rate, count) for i, old, new, rate, count in rules if c[i : i + len(old)] == old]

    model, tilt = {"states": list(states), "reactions": written}, -0.1 * seed
    start = np.full(d**N, float(d) ** -N)
    assert_evolves_by(generator(N, d, moves, tilt), start, model=model, N=N, tilt=tilt, initial="uniform")


@pytest.mark.parametrize("model", ["tasep", "asep", "ssep"])
def test_the_current_carries_the_change_of_density(model):
    values = dict(zip(DEFINITIONS[model][0].split(), [0.7, 0.4, 0.3, 0.2, 0.9, 0.5], strict=False))
    ds = ctebd.run(model=model, N=5, **values, method="exact", times=[0.9999, 1, 1.0001], initial="step")
    np.testing.assert_allclose((ds.density[2] - ds.density[0]) / 2e-4, -np.diff(ds.current[1]), atol=1e-7)


def test_ssep_densities_follow_their_linear_equation():
    N, alpha, beta, gamma, delta = 200, 0.8, 0.6, 0.1, 0.3
    matrix = np.zeros((N + 1, N + 1))  # the last entry is the constant 1
    matrix[:N, :N] = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
    matrix[[0, N - 1], [0, N - 1]] = -1 - alpha - gamma, -1 - beta - delta
    matrix[[0, N - 1], N] = alpha, delta
    start = np.append(np.arange(N) < N // 2, 1.0)
    keys = {"alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta}
    ds = ctebd.run(model="ssep", N=N, **keys, initial="step", chi=24, dt=[0.1, 0.05], times=[2, 10, 30])
    expected = [(expm(matrix * time) @ start)[:N] for time in ds.time.values]
    np.testing.assert_allclose(ds.density.sel(dt=0.05), expected, atol=1e-4)
    np.testing.assert_allclose((4 * ds.density.sel(dt=0.05) - ds.density.sel(dt=0.1)) / 3, expected, atol=1e-6)


def test_a_driven_entry_rate_matches_an_ode_solver_to_second_order():
    N, steps = 5, [0.2, 0.1, 0.05, 0.025]
    fixed, entry = generator(N, 2, exclusion(0, 0.6)), generator(N, 2, exclusion(1, 0, p=0))

    def change(t, p):
        return (fixed + (0.5 + 0.4 * np.sin(2 * np.pi * t / 3)) * entry) @ p

    expected = solve_ivp(change, (0, 4), np.eye(2**N)[0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    keys = {"alpha": "0.5 + 0.4*sin(2*pi*t/3)", "beta": 0.6, "observables": ["probabilities", "current", "density"]}
    ds = ctebd.run(model="tasep", N=N, **keys, method=["weighted", "exact"], chi=4, dt=steps, times=4)
    errors = abs(ds.probabilities - expected).sum(["time", "configuration"])
    assert np.polyfit(np.log(steps), np.log(errors.sel({"method": "weighted"})), 1)[0] == pytest.approx(2, abs=0.02)
    assert errors.sel({"method": "exact"}).max() < 1e-9
    alpha = 0.5 + 0.4 * np.sin(2 * np.pi * 4 / 3)
    np.testing.assert_allclose(ds.current.sel(bond=0), alpha * (1 - ds.density.sel(site=1)))


def test_site_rates_match_the_published_series():
    """TASEPy's exact series in alpha, for four sites (Ciandrini, Crisostomo and Szavits-Nossan)."""
    keys = {"model": "tasep", "N": 4, "alpha": 0.01, "hop": {"sites": [1.88, 1.52, 1.09, 1.38]}}
    ds = ctebd.run(**keys, method=["exact", "weighted"], chi=4, dt=0.01, times=60)
    np.testing.assert_allclose(ds.current.sel({"method": "exact"}), 0.009946650267, rtol=1e-9)
    np.testing.assert_allclose(ds.current.sel({"method": "weighted"}), 0.009946650267, rtol=1e-4)
    series = [0.005334973281, 0.006635539042, 0.009191009923, 0.007207717582]
    np.testing.assert_allclose(ds.density.sel({"method": "exact"})[0], series, atol=2e-11)
    np.testing.assert_allclose(ds.density.sel({"method": "weighted"})[0], series, rtol=1e-4)


def test_site_rates_match_the_published_monte_carlo_profile():
    """TASEPy's profile for twenty sites. It has no error bars; a million events leave it uncertain by a few percent."""
    hop = "9.698 4.967 1.067 9.199 9.453 6.240 7.044 1.755 7.898 3.131 "
    hop += "1.277 8.099 4.115 6.610 6.542 2.337 2.648 2.030 1.132 5.381"
    profile = "28.4 74.9 183.6 21.4 21.5 33.5 40.0 114.1 33.4 89.2 153.5 25.7 48.4 31.3 38.9 96.9 95.0 131.5 174.2 36.1"
    ds = ctebd.run(model="tasep", N=20, alpha=0.2, hop={"sites": hop.split()}, times="steady", tolerance=1e-5)
    np.testing.assert_allclose(1e3 * ds.density[0], np.array(profile.split(), float), rtol=0.02)


@pytest.mark.parametrize("method", ["weighted", "exact"])
def test_the_generating_function_gives_the_cumulants_of_the_current(method):
    N, h = 6, 0.01
    ds = ctebd.run(model="tasep", N=N, alpha=1, beta=1, tilt=[-h, 0, h], method=method, chi=8, dt=0.005, times=100)
    below, at, above = ds.scgf.values[:, 0]
    assert (above - below) / (2 * h) == pytest.approx((N + 2) / (4 * N + 2), rel=1e-4)
    assert (above - 2 * at + below) / h**2 == pytest.approx(0.062101546771, rel=1e-4)


def test_the_asep_has_the_gallavotti_cohen_symmetry():
    N, keys = 5, {"alpha": 0.7, "beta": 0.6, "gamma": 0.2, "delta": 0.3, "p": 1.0, "q": 0.6}
    force = np.log(0.7 * 0.6 / (0.2 * 0.3) / 0.6 ** (N - 1))
    tilts = [0.4, -0.7, -force - 0.4, -force + 0.7]
    ds = ctebd.run(model="asep", N=N, **keys, tilt=tilts, method=["exact", "weighted"], chi=4, dt=0.01, times="steady")
    for method, slack in ("exact", 1e-9), ("weighted", 2e-4):
        scgf = ds.scgf.sel({"method": method}).values[:, 0]
        assert abs(scgf).min() > 0.01
        np.testing.assert_allclose(scgf[:2], scgf[2:], atol=slack)


def test_patterns_reach_far_into_the_tail():
    """On the line alpha + beta = 1 the steady sites are independent."""
    keys = {"model": "tasep", "N": 60, "alpha": 0.1, "beta": 0.9, "method": "exact", "times": "steady"}
    pattern = ctebd.run(**keys, patterns=["1 0 1", "1" * 60]).pattern.isel(time=0)
    np.testing.assert_allclose(pattern.sel(patterns="101", site=58), 0.009)
    np.testing.assert_allclose(pattern.sel(patterns="1" * 60, site=1), 1e-60, rtol=1e-10)
    assert pattern.sel(patterns="101", site=59).isnull()
