"""Targets that allow several states on each site, and starts with a probability for each state."""

import math

import dense
import numpy as np
import pytest
from scipy.linalg import expm

import ctebd
from ctebd.accuracy.solve import solve
from ctebd.models.chain import Chain, Event
from ctebd.models.target import Target
from ctebd.questions.problem import Problem
from ctebd.states.mps import MPS

N, START = 4, {"density": {"I": 0.3, "R": "0.1 * i"}}
SIR = [("I S", "I I", 1.5), ("S I", "I I", 1.5), ("I", "R", 1.0)]
IMPORTED = [*SIR, ("S", "I", 0.2), ("R", "S", 0.4)]


def model(reactions):
    return {"states": "S I R", "reactions": [{"from": a, "to": b, "rate": rate} for a, b, rate in reactions]}


def chain_of(reactions):
    def run(text):
        return tuple("SIR".index(state) for state in text.split())

    events = [Event(run(a), run(b), np.full(N + 1 - len(run(a)), rate)) for a, b, rate in reactions]
    return Chain(N, ("S", "I", "R"), tuple(events))


def truth(reactions, is_met):
    """The survival at time 1, and the mean time."""
    table = dense.configurations(N, 3)
    start = np.prod([np.array([0.7 - 0.1 * i, 0.3, 0.1 * i])[table[:, i - 1]] for i in range(1, N + 1)], axis=0)
    alive = ~is_met(table)
    matrix = dense.generator(chain_of(reactions))[alive][:, alive]
    return (expm(matrix) @ start[alive]).sum(), np.linalg.solve(-matrix, start[alive]).sum()


CASES = {
    "outbreak": (SIR, {"absent": "I"}, lambda table: (table != 1).all(axis=1)),
    "imported": (IMPORTED, {"absent": "I"}, lambda table: (table != 1).all(axis=1)),
    "full": (IMPORTED, "full", lambda table: (table != 0).all(axis=1)),
    "all recovered": (IMPORTED, {"absent": ["S", "I"]}, lambda table: (table == 2).all(axis=1)),
}


@pytest.mark.parametrize(
    ("case", "method", "tolerance"),
    [
        *((case, "exact", 1e-9) for case in CASES),
        *((case, "gillespie", 5e-2) for case in CASES),
        ("outbreak", "weighted", 1e-4),
        ("all recovered", "weighted", 1e-3),
    ],
)
def test_against_the_dense_generator(case, method, tolerance):
    reactions, until, is_met = CASES[case]
    keys = {"model": model(reactions), "N": N, "initial": START, "until": until, "times": [1, "steady"]}
    if method == "weighted":
        keys["accelerate"] = False  # or the whole vector would answer
    found = ctebd.run(**keys, observables="passage_time", method=method, tolerance=tolerance)
    survival, time = truth(reactions, is_met)
    assert found.status == "done"
    assert float(found.survival[0]) == pytest.approx(survival, abs=tolerance)
    assert float(found.passage_time[1]) == pytest.approx(time, rel=tolerance)


@pytest.mark.parametrize(
    "settings", [{"method": "exact"}, {"method": "weighted", "chi": 9, "dt": 0.02}, {"method": "gillespie"}]
)
def test_a_set_of_states_on_one_site(settings):
    initial = MPS.product([[0.7 - 0.1 * i, 0.3, 0.1 * i] for i in range(1, N + 1)])
    target = Target(((1, 2),), np.array([[1]]))
    problem = Problem.of(chain_of(IMPORTED), initial, (1.0, math.inf), ("survival", "passage_time"), None, target)
    found = solve(problem.using(**settings)).variables
    expected = truth(IMPORTED, lambda table: table[:, 1] > 0)
    np.testing.assert_allclose([found["survival"][0], found["passage_time"][1]], expected, atol=2e-2)


def test_steps_refuse_a_set_that_can_be_left():
    with pytest.raises(ctebd.StudyError, match="lead out of this target"):
        ctebd.run(model=model(IMPORTED), N=N, initial=START, until={"absent": "I"}, times=1, chi=4, dt=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"until": {"absent": "S I R"}}, "absent: it names every state"),
        ({"until": {"absent": "X"}}, "absent: 'X' is not one of the model's states"),
        ({"until": {"absent": "I", "at": "last"}}, "takes no pattern and no at"),
        ({"initial": {"density": {"I": 0.6, "R": 0.5}}}, "add up to 1.1 at site 1"),
        ({"initial": {"density": {"S": 0.5, "R": 0.4}}}, "add up to 0.9 .* the empty state is among them"),
        ({"initial": {"density": {"I": -0.1}}}, "from 0 to 1"),
        ({"initial": {"density": {"I": "many"}}}, "density: I: "),
        ({"initial": {"density": {"I R": 0.1}}}, "each density belongs to one state"),
        ({"initial": {"density": {}}}, "names no state"),
        ({"initial": {"density": {"I": 0.1}, "state": "R"}}, "names its states already"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(ctebd.StudyError, match=message):
        ctebd.run(model=model(SIR), N=N, times=1, method="exact", **keys)


def test_the_empty_state_may_be_named_too():
    initial = {"density": {"S": 0.6, "I": 0.1, "R": 0.3}}
    found = ctebd.run(model=model(SIR), N=N, initial=initial, times=0, method="exact", observables="occupation")
    np.testing.assert_allclose(found.occupation[0], [[0.6, 0.1, 0.3]] * N)
