"""Every question, put to every algorithm that has a vector, against dense linear algebra on random chains."""

import math

import dense
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ctebd.accuracy.methods import METHODS
from ctebd.accuracy.solve import solve
from ctebd.models.chain import Chain, Event
from ctebd.models.target import Target
from ctebd.questions.catalogue import QUESTIONS
from ctebd.questions.problem import Problem
from ctebd.states.mps import MPS

N, TIME, LAG = 4, 0.7, 0.4
OCCUPIED = dense.configurations(N)
# What a method refuses by name, or finds in the run that it cannot do.
_BEYOND_THE_STATE = {"tilted", "gap", "two_time", "passage"}
CANNOT = {"nmf": _BEYOND_THE_STATE, "variational": {"two_time"}}


def leading(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, values.real.argmax()].real
    return values.real.max(), vector / vector.sum()


def of_the_state(chain, start):
    matrix = dense.generator(chain)
    return {}, {"density": [expm(matrix * TIME) @ start @ OCCUPIED, dense.steady(chain) @ OCCUPIED]}


def tilted(chain, start):
    matrix = dense.generator(chain, tilt=0.5)
    later, (rate, last) = expm(matrix * TIME) @ start, leading(matrix)
    truth = {"density": [later @ OCCUPIED / later.sum(), last @ OCCUPIED]}
    return {"tilt": 0.5}, truth | {
        "log_norm": [math.log(later.sum()), math.nan],
        "scgf": [(matrix @ later).sum() / later.sum(), rate],
    }


def gap(chain, start):
    return {}, {"gap": [math.nan, -np.sort(np.linalg.eigvals(dense.generator(chain)).real)[-2]]}


def two_time(chain, start):
    matrix, origin = dense.generator(chain), OCCUPIED[:, 1]
    vectors = expm(matrix * TIME) @ start, dense.steady(chain)
    truth = [[expm(matrix * LAG) @ (own * (origin - own @ origin)) @ OCCUPIED] for own in vectors]
    return {"origin": 2, "lags": (LAG,)}, {"two_time": truth}


def passage(chain, start):
    alive = OCCUPIED[:, -1] == 0
    matrix = dense.generator(chain)[alive][:, alive]
    later, last = expm(matrix * TIME) @ start[alive], leading(matrix)[1]
    truth = {"survival": [later.sum(), 0], "passage_time": [math.nan, np.linalg.solve(-matrix, start[alive]).sum()]}
    truth["density"] = [later @ OCCUPIED[alive] / later.sum(), last @ OCCUPIED[alive]]
    return {"until": Target((1,), np.array([[N - 1]]))}, truth


def driven(chain, start):
    found = solve_ivp(
        lambda time, p: dense.generator(chain, time) @ p, (0, TIME), start, "DOP853", rtol=1e-13, atol=1e-15
    )
    return {}, {"density": [found.y[:, -1] @ OCCUPIED]}


def with_several_ends(chain, start):
    matrix = dense.generator(chain)
    return {}, {"density": [expm(matrix * time) @ start @ OCCUPIED for time in (TIME, 500)]}


CASES = of_the_state, tilted, gap, two_time, passage, driven, with_several_ends


def drawn(case, seed):
    """Every site can flip, so that there is one steady state. For several, neighbours only copy one another."""
    rng = np.random.default_rng(seed)
    flips = (Event((state,), (1 - state,), rng.uniform(0.3, 1, N)) for state in (0, 1))
    events = [*dense.random_chain(rng, N, events=3).events, *flips]
    if case is driven:
        events.append(Event((0,), (1,), dense.driven("1 + sin(3*t)", N)))
    if case is with_several_ends:
        events = [
            Event(pair, (state, state), rng.uniform(0.5, 1, N - 1)) for pair in [(0, 1), (1, 0)] for state in (0, 1)
        ]
    chain = Chain(N, ("0", "1"), tuple(events))
    initial = MPS.product(rng.dirichlet([2, 2], N))
    keys, truth = case(chain, initial.to_dense())
    names = tuple(name for name in truth if name not in ("log_norm", "scgf"))
    return Problem.of(chain, initial, (TIME,) if case is driven else (TIME, math.inf), names, **keys), truth


def solved(problem, case):
    """None if the method says that it cannot, as it is known to."""
    method = problem.settings.method
    if not (reason := METHODS[method].refusal(problem)):
        solution = solve(problem)
        if not (reason := solution.status.reason):
            return solution
        assert "cannot" in reason
    assert case.__name__ in CANNOT.get(method.split("-")[0], ()), reason
    return None


def test_every_question_has_a_case():
    asked = {name for case in CASES for name in drawn(case, 0)[1]} | {"cumulants", "trajectory"}  # in test_counts.py
    assert all(asked & question.observables.keys() for question in QUESTIONS)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if method.algorithm])
def test_with_given_settings(method, case):
    problem, truth = drawn(case, 1)
    problem = problem.using(method=method, chi=8 if method == "variational" else 4, dt=0.04)
    if not (solution := solved(problem, case)):
        return
    for name, values in truth.items():
        allowed = 2e-3 if "dt" in METHODS[method].settings else 1e-9
        np.testing.assert_allclose(solution.variables[name], values, atol=allowed, err_msg=name)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "method", [name for name, own in METHODS.items() if own.algorithm and "tolerance" in own.settings]
)
def test_with_a_tolerance(method, case):
    problem, truth = drawn(case, 2)
    problem = problem.using(method=method, tolerance=1e-4, accelerate=False)
    if not (solution := solved(problem, case)):
        return
    for name, values in truth.items():
        found, errors, defined = solution.variables[name], solution.variables[f"{name}_error"], ~np.isnan(values)
        np.testing.assert_array_equal(~np.isnan(found), defined)
        assert (np.abs(found - values)[defined] <= errors[defined] + 1e-13).all(), name
        assert (errors[defined] <= 1e-4 * (found[defined] if name == "passage_time" else 1)).all(), name
