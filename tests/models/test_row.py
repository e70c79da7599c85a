"""The variational method's row of cells: its order, and what is measured on it."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.variational.balance import outright
from ctebd.classes.classes import Classes
from ctebd.classes.subset import share
from ctebd.models.chain import Chain, Event
from ctebd.models.lattice import RING, Lattice
from ctebd.models.ordering import cuts, good_order
from ctebd.operators.operator import Operator
from ctebd.states.grouping import on_cells
from ctebd.states.initial import uniform
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.states.state import OnCells


def grid(rows, columns):
    sites = np.arange(rows * columns).reshape(rows, columns)
    pairs = (sites[:-1], sites[1:]), (sites[:, :-1], sites[:, 1:])
    return np.concatenate([np.column_stack([one.ravel(), other.ravel()]) for one, other in pairs])


def tree(N):
    return np.array([((site - 1) // 2, site) for site in range(1, N)])


def triangles(count):
    return (3 * np.arange(count)[:, None, None] + [[0, 1], [1, 2], [0, 2]]).reshape(-1, 2)


def star(N):
    return np.array([(0, site) for site in range(1, N)])


def on_graph(edges, *events):
    """Each event is a source, a target and a rate. One of two sites acts along each edge in both directions."""
    N, both = int(edges.max()) + 1, tuple(map(tuple, np.vstack([edges, edges[:, ::-1]]).tolist()))
    events = [Event(old, new, np.full(len(both) if len(old) == 2 else N, rate)) for old, new, rate in events]
    return Operator(Chain(N, ("0", "1"), tuple(events), Lattice("graph", edges=both)))


HOP = (1, 0), (0, 1), 1.0
REVERSIBLE = ((0,), (1,), 0.3), ((1,), (0,), 1.0), ((1, 0), (1, 1), 0.15), ((1, 1), (1, 0), 0.5)


@pytest.mark.parametrize(
    ("edges", "most"),
    [
        (grid(8, 8), 10),
        (grid(3, 30), 4),
        (tree(63), 4),
        (tree(255), 5),
        (star(9), 4),
        (grid(1, 40), 1),
        (triangles(300), 2),
    ],
    ids=["square", "strip", "tree", "large tree", "star", "path", "many parts"],
)
def test_few_edges_cross_any_cut_however_the_sites_are_numbered(edges, most):
    N = edges.max() + 1
    ends = np.random.default_rng(0).permutation(N)[edges]
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(N, N))
    order = good_order(graph + graph.T)
    first, last = np.sort(np.argsort(order)[ends]).T
    across = [((first < cut) & (cut <= last)).sum() for cut in range(N + 1)]
    assert sorted(order) == list(range(N))
    assert max(across) <= most
    assert cuts(graph + graph.T, order).tolist() == across


def test_a_chain_keeps_its_cells_a_ring_is_folded_and_all_pairs_keep_their_order():
    wide = Operator(Chain(8, ("0", "1"), (Event((1, 0, 0), (0, 0, 1), np.ones(6)),)))
    assert wide.row() is wide.cells()
    ring = Operator(Chain(7, ("0", "1"), (Event(*HOP[:2], np.ones(7)),), RING)).row()
    assert ring.order.tolist() == [0, 6, 1, 5, 2, 4, 3]
    assert ring.d == 2
    assert on_graph(np.array(list(itertools.combinations(range(12), 2))), HOP).row().in_order


@pytest.mark.parametrize("merge", [1, 2])
def test_a_correlated_state_is_measured_in_the_order_of_the_user(merge):
    operator, vector = on_graph(tree(10), HOP), np.random.default_rng(1).random(2**10) ** 8
    row, table = operator.row(merge), np.array(list(itertools.product((0, 1), repeat=10)))
    state = OnCells(on_cells(MPS.from_dense(vector), row), row)
    assert not row.in_order
    for own in (state, state.on(operator.cells()), state.on(operator.cells()).on(row)):
        np.testing.assert_allclose(own.vector(), vector, atol=1e-12)
        covariance = np.cov(table.T, aweights=vector, bias=True)
        np.testing.assert_allclose(own.marginals().correlation(), covariance, atol=1e-12)


def test_classes_follow_the_order_of_the_row():
    operator = on_graph(grid(3, 4), HOP)
    row, classes = operator.row(), Classes(operator, Particles(2, (1.0,)))
    indicator = classes.along(row).reachable.tensors(row)
    assert share(on_cells(uniform(operator.chain), row), indicator) == pytest.approx(66 / 2**12)


def test_detailed_balance_couples_sites_that_are_far_apart_in_the_row():
    edges = star(9)
    # The centre never changes. If it is occupied, it doubles the rate at which a leaf fills.
    lattice = Lattice("star", edges=tuple(map(tuple, edges.tolist())))
    leaves = np.arange(9) > 0
    events = (
        Event((0,), (1,), 0.5 * leaves),
        Event((1,), (0,), 1.0 * leaves),
        Event((1, 0), (1, 1), np.full(8, 0.5)),
    )
    operator = Operator(Chain(9, ("0", "1"), events, lattice))
    found = outright(Classes(operator, uniform(operator.chain)), 1, Journal(Checkpoints()))
    marginals = found.state.marginals()
    np.testing.assert_allclose(marginals.density, [0.5, *[(1 / 3 + 1 / 2) / 2] * 8], atol=1e-12)
    np.testing.assert_allclose(marginals.correlation()[0, 1:], (1 / 2 - 1 / 3) / 4, atol=1e-12)


def test_a_wide_graph_has_its_product_state_outright():
    operator = on_graph(grid(9, 9), *REVERSIBLE)
    found = outright(Classes(operator, uniform(operator.chain)), 1, Journal(Checkpoints()))
    np.testing.assert_allclose(found.state.marginals().density, 0.3 / 1.3, atol=1e-12)
