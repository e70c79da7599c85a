import dense
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from benchmarks.random_models.draw import draw
from benchmarks.random_models.truth import Truth
from ctebd.classes import classes
from ctebd.classes.diagram import Undecided
from ctebd.classes.subset import confined, share
from ctebd.models.cells import cells_of
from ctebd.states.grouping import on_cells, whole_vector
from ctebd.states.mps import MPS
from ctebd.study import parse_sweep


def problem_of(**keys):
    return parse_sweep({"times": 1, "method": "exact"} | keys).points()[0].problem()


@pytest.mark.parametrize("number", range(0, 240, 2))
def test_the_classes_are_those_of_the_graph_of_all_configurations(number):
    case = draw(11, number)
    truth, problem = Truth(case), problem_of(**case.keys)
    configurations = truth.table[:, np.argsort(truth.block)]
    moves, reached = truth.generator(0.0, driven=1.0) > 0, truth.start() > 0
    while (wider := reached | moves[:, reached].any(axis=1)).sum() > reached.sum():
        reached = wider
    labels = connected_components(moves, connection="strong")[1]
    leaking = labels[(moves & (labels[:, None] != labels)).any(axis=0)]
    recurrent = reached & ~np.isin(labels, leaking)

    found = problem.classes
    assert (found.reachable.contains(configurations) == reached).all() if found.reachable else reached.all()
    assert (found.is_recurrent(configurations[reached]) == recurrent[reached]).all()
    assert (found.transient is None) == (recurrent == reached).all()
    if len(set(labels[recurrent])) > 1:
        assert found.anchor is None
    else:
        assert recurrent[(configurations == found.anchor).all(axis=1)].item()


@pytest.mark.parametrize("lattice", ["open", "ring"])
def test_a_state_is_confined_to_a_set(lattice):
    ends = {"alpha": 0, "beta": 0} if lattice == "open" else {}
    problem = problem_of(model="tasep", N=7, lattice=lattice, initial={"particles": 3}, **ends)
    cells, vector = cells_of(problem.chain), np.random.default_rng(0).random(2**7)
    inside = dense.configurations(7).sum(axis=1) == 3
    state, indicator = (
        on_cells(MPS.from_dense(vector), cells),
        problem.classes.reachable.tensors(cells),
    )
    assert share(state, indicator) == pytest.approx(vector[inside].sum() / vector.sum())
    np.testing.assert_allclose(whole_vector(confined(state, indicator, 64), cells), vector * inside, atol=1e-13)


def test_an_initial_mps_gives_its_own_support():
    N = 20
    ends = np.eye(2).reshape(1, 2, 2), np.eye(2).reshape(2, 2, 1)
    middle = np.einsum("ab,as->asb", np.eye(2), np.eye(2))
    problem = problem_of(model="ssep", N=N, alpha=0, beta=0, initial=MPS([ends[0], *[middle] * (N - 2), ends[1]]))
    found = problem.classes
    samples = np.array([np.arange(N) < count for count in range(N + 1)]) + 0
    assert found.reachable.contains(samples).tolist() == [True, *[False] * (N - 1), True]


def test_sets_that_are_too_intricate_are_undecided(monkeypatch):
    monkeypatch.setattr(classes, "_MOST_WORK", 100)
    problem = problem_of(model="ssep", N=20, alpha=0, beta=0, initial="step")
    with pytest.raises(Undecided):
        _ = problem.classes.anchor


def test_a_rate_that_every_pattern_of_neighbours_allows_needs_no_search():
    flips = [{"from": old, "to": new, "rate": "exp(neighbours(1))"} for old, new in ("01", "10")]
    found = problem_of(model={"states": ["0", "1"], "reactions": flips}, lattice={"grid": [3, 4]}).classes
    assert found.irreducible and found.unpaid_seconds() == 0
