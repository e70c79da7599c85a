"""`method: damped` against whole vectors: with tilts, rates that depend on time, and cells of several sites."""

from dataclasses import replace

import dense
import numpy as np
import pytest

import ctebd
from benchmarks.random_models.draw import draw
from benchmarks.random_models.truth import Truth
from ctebd.accuracy import solve
from ctebd.mps import MPS
from ctebd.solvers.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
SITES = {2: 8, 3: 5, 4: 4}
DT, STEPS = 0.15, 10


def random_case(seed, d, driven):
    rng = np.random.default_rng([seed, d])
    chain = dense.random_chain(rng, SITES[d], d, events=4 * d)
    if driven:
        first, *others = chain.events
        first = replace(first, rates=dense.driven("1 + 0.9*sin(3*t + i)", len(first.rates)))
        chain = replace(chain, events=(first, *others))
    return chain, np.eye(d**chain.N)[rng.integers(d**chain.N)], rng


def evolved(chain, start, **settings):
    initial = MPS.from_dense(start, chain.d)
    problem = Problem(chain, initial, (DT * STEPS,), ("probabilities",), "damped", dt=DT, **settings)
    return {name: values[0] for name, values in solve(problem).variables.items()}


@pytest.mark.parametrize("d", SITES)
@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("tilt", [-1.0, 0.7])
def test_a_tilted_run_gives_the_dense_product_and_no_bound(d, driven, tilt):
    chain, start, _ = random_case(0, d, driven)
    result, expected = evolved(chain, start, chi=100, tilt=tilt), dense.trotter(chain, start, DT, STEPS, tilt)
    assert result["log_norm"] == pytest.approx(np.log(expected.sum()), abs=1e-11)
    assert np.abs(result["probabilities"] / result["probabilities"].sum() - expected / expected.sum()).sum() < 1e-10
    assert np.isnan(result["truncation_bound"])


@pytest.mark.parametrize("d", SITES)
@pytest.mark.parametrize("seed", range(12))
def test_the_bound_holds_with_rates_that_depend_on_time(d, seed):
    chain, start, rng = random_case(seed, d, driven=True)
    result = evolved(chain, start, chi=int(rng.integers(3, 15)), damping=rng.uniform(0.2, 0.9))
    error = np.abs(result["probabilities"] - dense.trotter(chain, start, DT, STEPS)).sum()
    assert error <= result["truncation_bound"] + 1e-12 < np.inf


def on_cells(count):
    """Random models on rings and graphs, with wide reactions or with footprints, at a finite time and with no tilt."""
    for number in range(0, 2000, 2):
        case = draw(12, number, questions=False)
        time = case.keys["times"][0]
        if case.shape != "chain" and time != "steady" and "tilt" not in case.keys and not Truth(case).drive:
            keys = {key: value for key, value in case.keys.items() if key != "patterns"}
            case = case._replace(keys=keys | {"times": [min(time, 1.0)], "observables": ["probabilities"]})
            yield pytest.param(case, id=f"{case.shape}-{number}")
            if not (count := count - 1):
                return


@pytest.mark.parametrize("case", list(on_cells(16)))
def test_on_cells_it_converges_to_the_truth_and_its_bound_holds(case):
    def run(**settings):
        result = ctebd.run(**case.keys, **settings)
        return result.probabilities.values.ravel(), result.truncation_bound.item()

    dt = case.keys["times"][0] / 100
    coarse, fine = (run(method="damped", chi=100, dt=step)[0] for step in (dt, dt / 2))
    truth = Truth(case).variables()["probabilities"][0]
    assert np.abs((4 * fine - coarse) / 3 - truth).sum() < 1e-5
    uncut = run(method="svd", chi=100, dt=dt)[0]
    for chi in 3, 6:
        vector, bound = run(method="damped", chi=chi, dt=dt)
        assert np.abs(vector - uncut).sum() <= bound + 1e-10
