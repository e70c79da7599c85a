"""`method: damped` against whole vectors: with tilts, rates that depend on time, and cells of several sites."""

import json
from dataclasses import replace

import dense
import numpy as np
import pytest

import ctebd
from benchmarks.random_models.draw import draw
from benchmarks.random_models.truth import Truth
from ctebd.accuracy.solve import solve
from ctebd.questions.problem import Problem
from ctebd.states.mps import MPS
from ctebd.study import parse_sweep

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
    problem = Problem.of(chain, initial, (DT * STEPS,), ("probabilities",), method="damped", dt=DT, **settings)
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


TASEP = {"model": "tasep", "alpha": 0, "beta": 0}
HOP, PAIR = {"from": "1 0", "to": "0 1", "rate": 1}, {"from": "1 1", "to": "0 0", "rate": 1}
ANNIHILATION = {"model": {"states": [0, 1], "reactions": [HOP, PAIR]}}
LOOP = {"model": {"states": [0, 1], "reactions": [HOP]}}


@pytest.mark.parametrize(
    ("keys", "damping"),
    [
        (TASEP, 1),
        (TASEP | {"beta": 1}, 1),
        (TASEP | {"alpha": "1 + sin(t)"}, 1),
        (TASEP | {"beta": 1, "footprint": 2, "initial": "empty"}, 1),
        (ANNIHILATION, 1),
        (LOOP, 1),
        (LOOP | {"lattice": "ring"}, 0.4),
        (TASEP | {"model": "ssep"}, 0.4),
        (TASEP | {"alpha": 0.3, "beta": 0.6}, 0.4),
        ({"model": "contact", "infection": 1}, 0.4),
        (TASEP | {"damping": 0.3}, 0.3),
    ],
)
def test_the_default_does_not_damp_where_particles_go_one_way(keys, damping):
    keys = keys | {"N": 8, "method": "damped", "chi": 3, "dt": 0.5, "times": 2}
    assert json.loads(ctebd.run(**keys).notes.item()) == {"damping": damping}
    unsaid, said = (parse_sweep(keys | more).points()[0].key for more in ({}, {"damping": damping}))
    assert unsaid == said


def test_a_tolerance_begins_with_the_strong_damping_whatever_the_model():
    result = ctebd.run(**TASEP, N=40, initial="step", times=2, tolerance=1e-3)
    assert json.loads(result.notes.item())["runs"][0]["damping"] == 0.4


@pytest.mark.parametrize(
    "keys", [TASEP | {"initial": "step"}, TASEP | {"beta": 1, "initial": "full"}, ANNIHILATION | {"initial": "full"}]
)
def test_the_default_does_not_spoil_a_process_that_remembers(keys):
    keys = keys | {"N": 14, "dt": 0.25, "times": ["N", "2N"]}
    uncut = ctebd.run(**keys, chi=128, method="svd").density
    weighted, default, strong = (
        abs(ctebd.run(**keys, chi=6, **norm).density - uncut).max().item()
        for norm in ({"method": "weighted"}, {"method": "damped"}, {"method": "damped", "damping": 0.4})
    )
    assert default == weighted < strong / 1.5
