"""The variational method in time, against whole vectors and closed forms."""

import json
import math

import dense
import numpy as np
import pytest
from scipy.linalg import expm

import ctebd
from benchmarks import graph_models
from benchmarks.random_models import in_time
from ctebd.accuracy.solve import solve
from ctebd.algorithms.algorithm import Start
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.variational.algorithm import Variational
from ctebd.classes.classes import Classes
from ctebd.operators.operator import Operator
from ctebd.states.mps import MPS
from ctebd.study import parse_sweep

STAR = {"edges": [[1, leaf] for leaf in range(2, 25)], "undirected": True}


def run(**keys):
    return ctebd.run(**{"method": "variational", "observables": ["density"]} | keys)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("N", "d", "merge"), [(6, 2, 1), (4, 3, 1), (6, 2, 2)])
def test_with_complete_bonds_a_signed_vector_evolves_exactly(N, d, merge, transposed):
    rng = np.random.default_rng(N + d)
    chain, vector = dense.random_chain(rng, N, d), rng.normal(size=d**N)
    vector -= vector.mean()
    operator, start = Operator(chain, tilt=0.3, transposed=transposed), MPS.from_dense(vector, d)
    algorithm = Variational(Settings(chi=12, merge=merge, tolerance=1e-10), Journal(Checkpoints()))
    found = algorithm.evolve(operator, Start(Classes(operator, start), lambda: start), [0, 1], lambda _, own: own.state)
    matrix = dense.generator(chain, tilt=0.3)
    np.testing.assert_allclose(found[0].vector(), vector, atol=1e-12)
    np.testing.assert_allclose(found[1].vector(), expm(matrix.T if transposed else matrix) @ vector, atol=1e-8)


@pytest.mark.parametrize("number", [0, 1, 2, 3, 4, 15, 29])
def test_random_graphs_keep_their_tolerance(number):
    verdict, _ = in_time.judge(2030, number, budget=20, smaller_by=4)
    assert verdict.done and verdict.covered and not verdict.wrong


def test_a_bare_tolerance_takes_it_on_a_wide_star():
    """The densities of symmetric hops obey a closed linear equation."""
    model = {"states": ["0", "1"], "reactions": [{"from": "1 0", "to": "0 1", "rate": 0.3}]}
    found = run(model=model, lattice=STAR, initial={"density": "i / 25"}, times=1, tolerance=1e-5, method=None)
    laplacian = np.diag([23.0] + [1.0] * 23)
    laplacian[0, 1:] = laplacian[1:, 0] = -1
    assert found.status.item() == "done" and json.loads(found.notes.item())["method"] == "variational"
    np.testing.assert_allclose(found.density.values[0], expm(-0.3 * laplacian) @ np.arange(1, 25) / 25, atol=1e-5)


def test_the_final_size_of_an_outbreak_on_a_tree():
    keys, reached = graph_models.outbreak(3)
    found = run(**keys, times=[300, "steady"], tolerance=1e-4)
    assert found.status.item() == "done"
    assert np.abs(found.density.values - reached).max() <= found.density_error.values.max() <= 1e-4


def test_implicit_steps_pass_over_a_fast_rate():
    found = run(model="tasep", N=6, alpha=1, beta=1, hop=1e6, times=2, chi=8)
    expected = dense.density(expm(2 * dense.generator(dense.tasep(6, 1, 1, 1e6)))[:, 0], 6)
    np.testing.assert_allclose(found.density.values[0], expected, atol=3e-5)


def test_a_short_pulse_is_not_stepped_over():
    model = {"states": ["0", "1"], "reactions": [{"from": "0", "to": "1", "rate": "100 * (3 < t) * (t < 3.01)"}]}
    np.testing.assert_allclose(run(model=model, N=4, times=50, chi=8, dt=10).density, 1 - math.exp(-1), atol=1e-6)


def test_a_rate_may_jump_after_a_long_calm():
    model = {"states": ["0", "1"], "reactions": [{"from": "0", "to": "1", "rate": "1e6 * (t > 5)"}]}
    found = run(model=model, N=4, times=[5, 5 + 2**-20], chi=8)
    np.testing.assert_allclose(found.density[:, 0], [0, 1 - math.exp(-1e6 * 2**-20)], atol=1e-6)


def test_a_tilt_that_no_steps_could_follow_says_so():
    with pytest.warns(ctebd.ResultWarning, match="more than the limit of 1e.07"):
        run(model="contact", N=8, infection=1, spontaneous=1, tilt=0.5, times=1e12, chi=8)


def test_a_lattice_beyond_the_budget_names_sampling_at_once():
    keys = {"model": "contact", "infection": 0.5, "lattice": {"grid": [30, 30]}, "initial": "full", "times": 30}
    with pytest.warns(ctebd.ResultWarning, match="gillespie.*budget"):
        found = run(**keys, tolerance=1e-4, budget=5)
    assert not json.loads(found.notes.item())["runs"]


class Interrupted(Exception):
    pass


class Impatient(Checkpoints):
    """Ends the run at every seventh pause."""

    def __init__(self):
        self.stored, self.pauses = [], 0

    def load(self):
        return self.stored

    def due(self):
        self.pauses += 1
        return self.pauses % 7 == 0

    def save(self, snapshot):
        self.stored = [snapshot]
        raise Interrupted


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param(
            {"model": "ssep", "N": 5, "alpha": 0.01, "beta": 0.02, "times": [1, 300], "chi": 8}, id="implicit"
        ),
        pytest.param(graph_models.outbreak(2)[0] | {"times": "steady", "tolerance": 1e-3}, id="to the end"),
    ],
)
def test_it_resumes_to_the_same_numbers(keys):
    problem, checkpoints = parse_sweep(keys | {"method": "variational"}).points()[0].problem(), Impatient()
    while True:
        try:
            resumed = solve(problem, checkpoints)
            break
        except Interrupted:
            pass
    assert checkpoints.stored
    np.testing.assert_array_equal(resumed.variables["density"], solve(problem).variables["density"])
