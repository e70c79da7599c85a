"""The response of the limit and of its dual, against a dense pseudo-inverse."""

import math

import dense
import numpy as np
import pytest

from ctebd.algorithms.exact import elimination
from ctebd.algorithms.exact.algorithm import Exact
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.variational.algorithm import Variational
from ctebd.models.chain import Chain, Event
from ctebd.operators.summands import diagonal, gains, losses
from ctebd.questions.answer import ProblemStart
from ctebd.questions.problem import Problem
from ctebd.questions.question import Moment, Unanswered
from ctebd.states.initial import uniform
from ctebd.states.mps import MPS
from ctebd.states.products import elements


def at_steady(chain, method="exact", tilt=None, initial=None, chi=16):
    problem, journal = Problem.of(chain, initial or uniform(chain), (math.inf,), tilt=tilt), Journal(Checkpoints())
    algorithm = Exact(journal) if method == "exact" else Variational(Settings(chi=chi), journal)
    return Moment(problem, algorithm, ProblemStart(problem, algorithm), math.inf)


def mixing(rng, N, d):
    cycle = [Event((state,), ((state + 1) % d,), rng.uniform(0.3, 1, N)) for state in range(d)]
    return Chain(N, tuple(map(str, range(d))), (*dense.random_chain(rng, N, d).events, *cycle))


def speeding_up(chain, event):
    rates = chain.rates(event, 0.0)
    return gains(chain, event, rates) + losses(chain, event, rates)


def reduced_resolvent(matrix):
    values, vectors = np.linalg.eig(matrix)
    top, inverse = values.real.argmax(), np.linalg.inv(vectors)
    right, left = (vectors[:, top] / vectors[:, top].sum()).real, (inverse[top] * vectors[:, top].sum()).real
    projector = np.outer(right, left)
    return np.linalg.inv(values[top].real * np.eye(len(matrix)) - matrix + projector) - projector, right, left


@pytest.mark.parametrize(("N", "d"), [(6, 2), (4, 3)])
@pytest.mark.parametrize(
    ("method", "tilt"), [("exact", None), ("exact", 0.4), ("iterated", None), ("iterated", 0.4), ("variational", None)]
)
def test_both_responses(method, tilt, N, d, monkeypatch):
    if method == "iterated":
        monkeypatch.setattr(elimination, "QUICK_SECONDS", 0.0)
        method = "exact"
    chain = mixing(np.random.default_rng(N), N, d)
    moment, change = at_steady(chain, method, tilt), speeding_up(chain, chain.events[0])
    resolvent, right, left = reduced_resolvent(dense.generator(chain, tilt=tilt or 0.0))
    matrix = dense.generator(Chain(N, chain.states, chain.events[:1]))
    np.testing.assert_allclose(moment.dual.vector(), left, atol=1e-9)
    forward, backward = moment.response(change).state.vector(), moment.excess(change).state.vector()
    np.testing.assert_allclose(forward - right * (left @ forward), resolvent @ matrix @ right, atol=1e-9)
    np.testing.assert_allclose(backward - left * (right @ backward), left @ matrix @ resolvent, atol=1e-8)


@pytest.mark.parametrize(("method", "N"), [("exact", 8), ("variational", 30)])
def test_the_taseps_current_against_its_entry_rate(method, N):
    """The closed form is differenced, and the backward equation must give the same from the exit's current alone."""

    def current(alpha):
        def weight(n):
            terms = (
                p * math.comb(2 * n - p, n) / (2 * n - p) * sum(alpha**-k for k in range(p + 1)) for p in range(n + 1)
            )
            return sum(terms)

        return weight(N - 1) / weight(N)

    chain, truth = dense.tasep(N, 0.7, 1.0), (current(0.7 + 1e-5) - current(0.7 - 1e-5)) / 2e-5
    moment, change = at_steady(chain, method), speeding_up(chain, chain.events[0])
    excess = moment.excess(diagonal(np.array([[N - 1]]), np.array([[0.0, 1.0]]), np.ones(1))).state
    backward = sum(elements(excess, summand, moment.distribution.normalised()).sum() for summand in change)
    assert moment.response(change).state.site_sums()[-1, 1] / 0.7 == pytest.approx(truth, abs=1e-7)
    assert backward / 0.7 == pytest.approx(truth, abs=1e-6)


def test_rates_far_apart_keep_their_digits():
    """Two independent sites, one 1e12 times slower. An excess is the relaxation time of the site that is observed."""
    rates = np.array([1.0, 1e-12])
    moment = at_steady(Chain(2, ("0", "1"), (Event((0,), (1,), rates), Event((1,), (0,), 3 * rates))))
    excess = moment.excess(diagonal(np.array([[1]]), np.array([[0.0, 1.0]]), np.ones(1))).state.vector()
    assert excess[1] - excess[0] == pytest.approx(1 / 4e-12, rel=1e-12)


def test_each_closed_class_responds_by_itself():
    hops = Event((1, 0), (0, 1), np.full(3, 2.0)), Event((0, 1), (1, 0), np.ones(3))
    chain = Chain(4, ("0", "1"), hops)

    def steady(factor):
        own = Chain(4, chain.states, (Event((1, 0), (0, 1), np.full(3, 2.0 * factor)), hops[1]))
        return dense.evolve(own, np.full(16, 1 / 16), 100.0)

    found = at_steady(chain).response(speeding_up(chain, hops[0])).state.vector()
    np.testing.assert_allclose(found, (steady(1 + 1e-5) - steady(1 - 1e-5)) / 2e-5, atol=1e-8)


def test_ends_whose_shares_depend_on_the_rates_are_refused():
    chain = Chain(2, ("0", "1"), (Event((1, 0), (1, 1), np.ones(1)), Event((1, 0), (0, 0), np.ones(1))))
    with pytest.raises(Unanswered) as error:
        at_steady(chain, initial=MPS.product([[0, 1], [1, 0]])).response(speeding_up(chain, chain.events[0]))
    assert "several closed classes" in error.value.status.reason
