"""Steady states that the rates give outright, against whole vectors."""

import itertools

import dense
import numpy as np
import pytest
from scipy.linalg import expm

import ctebd
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.variational.balance import outright, potential_of
from ctebd.classes.classes import Classes
from ctebd.models.chain import Chain, Event
from ctebd.operators.operator import Operator
from ctebd.states.mps import MPS
from ctebd.study import parse_sweep


def reversible_chain(rng, N, d):
    """A few moves of one or two sites and their reverses, in a random field. Most draws conserve something."""
    energy, events = rng.normal(size=(N, d)), []
    for _ in range(rng.integers(1, 4)):
        width = int(rng.choice([1, 2, 2]))
        one, other = (tuple(map(int, row)) for row in rng.permutation(dense.configurations(width, d))[:2])
        sites = np.arange(N + 1 - width)[:, None] + np.arange(width)
        rise, pace = (energy[sites, other] - energy[sites, one]).sum(axis=1), rng.uniform(0.5, 2, len(sites))
        events += [Event(one, other, pace * np.exp(-rise / 2)), Event(other, one, pace * np.exp(rise / 2))]
    return Chain(N, tuple(map(str, range(d))), tuple(events))


def chain_of(**keys):
    return parse_sweep({"times": "steady", "tolerance": 1e-3} | keys).points()[0].problem().chain


@pytest.mark.parametrize("seed", range(24))
def test_each_class_keeps_its_share_of_a_correlated_start(seed):
    rng, (N, d) = np.random.default_rng(seed), [(6, 2), (4, 3)][seed % 2]
    chain, start = reversible_chain(rng, N, d), rng.random(d**N) * (rng.random(d**N) < 0.3)
    start /= start.sum()
    found = outright(Classes(Operator(chain), MPS.from_dense(start, d)), 1, Journal(Checkpoints()))
    np.testing.assert_allclose(found.state.vector(), expm(1e5 * dense.generator(chain)) @ start, atol=1e-9)


def glauber(coupling, field):
    reactions = []
    for left, middle, right in itertools.product((0, 1), repeat=3):
        rise = 2 * (2 * middle - 1) * (coupling * (2 * left + 2 * right - 2) + field)
        change = {"from": f"{left} {middle} {right}", "to": f"{left} {1 - middle} {right}"}
        reactions.append(change | {"rate": float(1 / (1 + np.exp(rise)))})
    return {"states": ["0", "1"], "reactions": reactions}


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param({"model": glauber(0.7, 0.2), "lattice": "ring"}, id="couplings, on a ring"),
        pytest.param({"model": glauber(-0.4, 0.3), "initial": 0.3}, id="couplings, between frozen ends"),
        pytest.param({"model": "tasep", "lattice": "ring", "initial": {"density": "i / 9"}}, id="constant"),
        pytest.param({"model": "east", "c": 0.2, "initial": "steady"}, id="constrained"),
        pytest.param({"model": "contact", "infection": 3, "initial": "full"}, id="absorbing"),
    ],
)
def test_it_is_the_whole_vector(keys):
    keys = keys | {"N": 7, "times": "steady", "observables": "probabilities"}
    point = parse_sweep(keys | {"tolerance": 1e-3}).points()[0]
    expected = ctebd.run(**keys, method="exact").probabilities.values.ravel()
    np.testing.assert_allclose(
        outright(point.problem().classes, 1, Journal(Checkpoints())).state.vector(), expected, atol=1e-12
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "tasep", "alpha": 0.3, "beta": 0.6},
        {"model": "ssep", "alpha": 0.5, "gamma": 0.5, "beta": 0.5, "delta": 0.5 + 1e-10},
        {"model": "asep", "lattice": "ring", "p": "1 + 1e-9 * (i == 3)", "q": 1},
        {"model": "tasep", "lattice": "ring", "hop": "1 + 1e-10 * (i == 3)"},
        {"model": "tasep-langmuir", "lattice": "ring", "attach": 1e-20, "detach": 0},
    ],
)
def test_the_slightest_imbalance_is_no_balance(keys):
    assert potential_of(chain_of(N=30, **keys)) is None
