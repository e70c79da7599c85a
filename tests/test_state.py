"""`ctebd.state`, against whole vectors that are found without it."""

import pickle
import warnings

import dense
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import chisquare

import ctebd
from ctebd.states import factorising

TASEP = {"model": "tasep", "N": 8, "alpha": 0.4, "beta": 0.7}
TREE = {"edges": [[1, 5], [5, 2], [5, 7], [7, 3], [3, 6], [4, 7], [6, 1]]}
METHODS = {
    "exact": {"method": "exact"},
    "weighted": {"chi": 64, "dt": 0.002},
    "variational": {"method": "variational", "tolerance": 1e-7},
}


def random_process(seed, N, d, lattice):
    """Its keys, and its generator written out from the same draws."""
    rng, table = np.random.default_rng(seed), dense.configurations(N, d)
    edges = TREE["edges"] if lattice == TREE else [[i, i % N + 1] for i in range(1, N + (lattice == "ring"))]
    reactions, matrix, digits = [], np.zeros((d**N, d**N)), d ** np.arange(N)[::-1]

    def add(sites, source, target, rate):
        (columns,) = np.nonzero((table[:, sites] == source).all(axis=1))
        matrix[columns + digits[sites] @ np.subtract(target, source), columns] += rate
        matrix[columns, columns] -= rate

    for state in range(d):
        rates = rng.uniform(0.1, 1, N)
        reactions.append({"from": state, "to": (state + 1) % d, "rate": {"sites": rates}})
        for site in range(N):
            add([site], [state], [(state + 1) % d], rates[site])
    for pair in rng.choice(d * d, 2, replace=False).tolist():
        source, target, rate = divmod(pair, d), divmod((pair + int(rng.integers(1, d * d))) % d**2, d), rng.random()
        reactions.append({"from": "{} {}".format(*source), "to": "{} {}".format(*target), "rate": rate})
        for edge in edges:
            add(np.subtract(edge, 1), source, target, rate)
    return {"model": {"states": list(range(d)), "reactions": reactions}, "N": N, "lattice": lattice}, matrix


def assert_agrees(state, vector, atol):
    N, d, rng = state.N, state.d, np.random.default_rng(0)
    whole, table = (vector / vector.sum()).reshape((d,) * N), dense.configurations(N, d)
    np.testing.assert_allclose(state.probability(table), whole.ravel(), atol=atol, rtol=0)
    np.testing.assert_allclose(state.to_dense(), whole.ravel(), atol=atol, rtol=0)
    np.testing.assert_allclose(ctebd.MPS(state.tensors, state.log_scale).to_dense(), whole.ravel(), atol=atol, rtol=0)
    for count in range(1, 4):
        sites, values = rng.permutation(N)[:count], rng.uniform(-1, 1, (count, d))
        expected = np.einsum(whole, list(range(N)), sites.tolist())
        np.testing.assert_allclose(state.marginal(sites + 1), expected, atol=10 * atol, rtol=0)
        mean = whole.ravel() @ values[np.arange(count), table[:, sites]].prod(axis=1)
        assert state.mean(dict(zip(sites + 1, values, strict=True))) == pytest.approx(mean, abs=10 * atol)


def assert_samples_fit(state, vector):
    count, expected = 20_000, 20_000 * vector / vector.sum()
    seen = np.bincount(state.sample(count, seed=1) @ state.d ** np.arange(state.N)[::-1], minlength=len(vector))
    often = expected >= 5
    rest = [(seen[~often].sum(), expected[~often].sum())] if expected[~often].sum() > 0 else []
    assert not seen[vector == 0].any()
    assert chisquare(*zip(*zip(seen[often], expected[often], strict=True), *rest, strict=True)).pvalue > 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("N", "d", "lattice"), [(4, 3, "open"), (7, 2, "ring"), (7, 2, TREE)])
def test_it_is_the_whole_vector_on_the_users_sites(N, d, lattice, method):
    keys, matrix = random_process(N + len(method), N, d, lattice)
    state, vector = ctebd.state(**keys, **METHODS[method], times=1), expm(matrix)[:, 0]
    assert (state.N, state.d) == (N, d)
    assert_agrees(state, vector, 1e-13 if method == "exact" else 1e-6)
    assert_samples_fit(pickle.loads(pickle.dumps(state)), vector)


@pytest.mark.parametrize("method", METHODS)
def test_it_goes_on_as_an_initial_state(method):
    keys, matrix = random_process(3, 7, 2, "ring")
    state = ctebd.state(**keys, **METHODS["variational"], times=0.5)
    assert_agrees(ctebd.state(**keys, **METHODS[method], initial=state, times=0.5), expm(matrix)[:, 0], 1e-6)


def test_a_long_ring_goes_on_without_being_reordered():
    keys = {"model": "tasep", "N": 30, "lattice": "ring", "hop": "1 + 0.5 * sin(i)", "observables": "density"}
    stepped = {"chi": 16, "dt": 0.1}
    state = ctebd.state(**keys, **stepped, initial={"density": "i / N"}, times=0.5)
    expected = ctebd.run(**keys, **stepped, initial={"density": "i / N"}, times=1).density
    assert abs(ctebd.run(**keys, **stepped, initial=state, times=0.5).density.values - expected).max() < 1e-4
    sampled = ctebd.run(**keys, method="gillespie", initial=state, times=0.5)
    assert (abs(sampled.density.values - expected) < 5 * sampled.density_error.values).all()
    with pytest.raises(ValueError, match=r"too correlated.*use marginal"):
        state.tensors  # noqa: B018


@pytest.mark.parametrize("keys", [{"times": 3, "method": "weighted"}, {"times": "steady", "method": "variational"}])
def test_with_a_tolerance_it_gives_the_observables_to_that_accuracy(keys):
    model = TASEP | {"N": 12, "observables": "density"}
    state = ctebd.state(**model, **keys, tolerance=1e-7)
    density = [state.marginal([site])[1] for site in range(1, 13)]
    np.testing.assert_allclose(density, ctebd.run(**model, **keys, tolerance=1e-7).density[0], atol=1e-12, rtol=0)
    exact = ctebd.run(**model, times=keys["times"], method="exact").density[0]
    np.testing.assert_allclose(density, exact, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    "keys",
    [
        TASEP | {"footprint": 3, "times": 4},
        {"model": "tasep", "N": 8, "lattice": "ring", "hop": "1 + i / N", "initial": {"particles": 3}, "times": 1},
        TASEP | {"until": "full", "initial": 0.7, "times": 1},
        TASEP | {"tilt": -0.3, "times": "steady"},
    ],
    ids=["footprint", "particles", "until", "tilt"],
)
def test_what_cannot_occur_has_no_probability_and_the_total_is_one(keys):
    vector = ctebd.run(**keys, method="exact", observables="probabilities").probabilities.values[0]
    state = ctebd.state(**keys, chi=6, dt=0.02)
    assert_agrees(state, vector, 1e-2)
    assert np.abs(state.to_dense()[vector == 0]).max(initial=0) < 1e-14
    later = keys | {"initial": state, "times": 0.1}
    assert ctebd.state(**later, method="exact").log_total() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("method", ["exact", "variational"])
def test_the_middle_of_a_history_is_the_product_of_the_two_eigenvectors(method):
    matrix = dense.generator(dense.tasep(6, 0.4, 0.7), tilt=0.5)
    left, right = (np.abs(v[:, w.real.argmax()]) for w, v in map(np.linalg.eig, (matrix.T, matrix)))
    keys = TASEP | METHODS[method] | {"N": 6, "tilt": 0.5, "ensemble": "middle", "times": "steady"}
    assert_agrees(ctebd.state(**keys), left * right, 1e-7)


@pytest.mark.parametrize("way", [{"method": "exact"}, {"method": "variational", "tolerance": 1e-10}])
def test_copy_numbers_are_the_states_of_their_sites(way):
    reactions = [{"change": "+1", "rate": "i"}, {"change": "-1", "rate": "n1"}]
    keys = {"model": {"capacity": [4, 2, 6], "bounded": True, "reactions": reactions}, "N": 3}
    numbers = np.arange(7)
    poisson = [i**numbers / np.cumprod(numbers.clip(1)) * (numbers <= top) for i, top in [(1, 4), (2, 2), (3, 6)]]
    vector = np.einsum("i,j,k", *poisson).ravel()
    state = ctebd.state(**keys, **way, times="steady")
    assert_agrees(state, vector, 1e-9)
    assert_samples_fit(state, vector)
    assert_agrees(ctebd.state(**keys, initial=state, times=1, method="exact"), vector, 1e-9)


def test_the_closed_form_of_the_tasep_keeps_the_digits_of_rare_configurations():
    assert_agrees(ctebd.state(**TASEP, times="steady", method="exact"), dense.steady(dense.tasep(8, 0.4, 0.7)), 1e-14)
    state = ctebd.state(**TASEP | {"N": 100, "beta": 0.6}, times="steady", method="exact")
    assert state.probability([1] * 100) == pytest.approx(0.4**100, rel=1e-10, abs=0)
    with pytest.raises(RuntimeError, match="more than the limit of 134,217,728 numbers"):
        ctebd.state(**TASEP | {"N": 600}, times="steady", method="exact", observables="density")


def test_a_long_list_is_factorised(monkeypatch):
    monkeypatch.setattr(factorising, "_MOST_UNFACTORISED", 10)
    keys, matrix = random_process(0, 4, 3, "open")
    assert_agrees(ctebd.state(**keys, method="exact", times=1), expm(matrix)[:, 0], 1e-13)


def test_what_did_not_converge_says_so():
    with pytest.warns(ctebd.ResultWarning, match="norm is") as caught:
        ctebd.state(**TASEP, chi=1, dt=0.1, method="l2", times=20)
    assert caught[0].filename == __file__
    with pytest.warns(ctebd.ResultWarning, match="not converged.*round-off"):
        ctebd.state(**TASEP, tolerance=1e-16, times=1)
    with pytest.raises(RuntimeError, match="there is no state: not converged"):
        ctebd.state(**TASEP | {"N": 200}, method="auto", tolerance=0.05, budget=1e-6, times=100)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": [0.1, 0.2]}, "alpha: a state belongs to one point"),
        ({"times": [1, 2]}, "times: a state belongs to one time"),
        ({"method": "gillespie"}, "method: gillespie has no vector"),
        ({"derivatives": "alpha"}, "derivatives: only ctebd.run"),
        ({"times": "steady", "observables": "gap"}, "observables: name one"),
        ({"times": "steady", "alpha": "1 + sin(2*pi*t)", "period": 1}, "goes round a cycle"),
    ],
)
def test_what_has_no_one_state_is_refused_by_name(changes, message):
    with pytest.raises(ctebd.StudyError, match=message):
        ctebd.state(**TASEP | {"times": 1, "method": "exact"} | changes)


def test_a_negative_chance_counts_as_none_and_warns_unless_it_is_slight():
    def of(negative):
        return ctebd.MPS.from_dense([0.5, negative, 0.25, 0.25 - negative])

    with warnings.catch_warnings(action="error"):
        assert [0, 1] not in of(-1e-6).sample(1000, seed=0).tolist()
    with pytest.warns(ctebd.ResultWarning, match="about 0.1 in all"):
        drawn = of(-0.1).sample(10_000, seed=0)
    assert [0, 1] not in drawn.tolist()
    assert (drawn[:, 0] == 0).mean() == pytest.approx(0.4, abs=0.02)


def test_a_total_beyond_a_double_is_divided_out():
    state = ctebd.MPS.product([[30.0, 10.0]] * 1000)
    assert state.marginal([1000, 1])[1, 0] == pytest.approx(3 / 16)
    assert state.probability([0] * 1000) == pytest.approx(0.75**1000, rel=1e-10, abs=0)
    assert state.mean({}) == state.marginal([]) == pytest.approx(1)
    np.testing.assert_array_equal(state.sample(3, seed=5), state.sample(3, seed=5))
    assert state.sample(0).shape == (0, 1000)


@pytest.mark.parametrize(
    ("name", "argument", "message"),
    [
        ("marginal", [0], "a site must be a whole number from 1 to 40, not 0"),
        ("marginal", [2, 2], "none repeated"),
        ("marginal", range(1, 41), "too large"),
        ("mean", {1.5: [0, 1]}, "not 1.5"),
        ("mean", {3: [0, 1, 2]}, "site 3 needs one value for each of the 2 states"),
        ("mean", [3], "takes a mapping"),
        ("probability", [0, 1], "each of the 40 sites"),
        ("probability", "01" * 20, "a state must be a whole number from 0 to 1"),
        ("probability", [-1] * 40, "not -1"),
        ("sample", 1e12, "from 0 to 3,355,443"),
    ],
)
def test_a_bad_question_is_refused(name, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(ctebd.MPS.product([[0.5, 0.5]] * 40), name)(argument)
