"""A budget limits all of a point's work, and a point that it stops says how far it came and what would do."""

import re

import numpy as np
import pytest

import ctebd
from benchmarks.lattices import grid
from benchmarks.random_models.draw import draw
from benchmarks.random_models.judge import judge
from ctebd.algorithms.tebd.evolution import Steps
from ctebd.classes.diagram import Diagram
from ctebd.operators.terms import Terms
from ctebd.study import parse_sweep

pytestmark = pytest.mark.filterwarnings("ignore::ctebd.ResultWarning")
TASEP = {"model": "tasep", "alpha": 0.3, "beta": 0.6}
WIDE = {"model": "contact", "N": 60, "infection": 1, "lattice": {"edges": grid(6, 10)}, "initial": "full"}


def advice(result):
    return float(re.search(r"about (\S+) s would probably do", result.status.item())[1])


@pytest.mark.parametrize(
    "keys",
    [
        TASEP | {"N": 60, "times": 30, "tolerance": 1e-6},
        TASEP | {"N": 60, "times": [10, "steady"], "tolerance": 1e-6},
        TASEP | {"N": 20, "times": 10, "tolerance": 5e-3, "method": "gillespie"},
    ],
    ids=str,
)
def test_the_budget_that_is_named_does(keys):
    assert ctebd.run(**keys, budget=advice(ctebd.run(**keys, budget=0.02))).status == "done"


@pytest.mark.parametrize(
    "keys",
    [WIDE | {"method": "damped"}, {"model": "tasep", "N": 400, "lattice": "ring", "initial": {"particles": 200}}],
    ids=["gates", "start"],
)
def test_a_set_up_that_the_budget_does_not_cover_is_not_begun(keys, monkeypatch):
    for costly in Terms, Steps:
        monkeypatch.setattr(costly, "__init__", lambda *_: pytest.fail("it was begun"))
    assert advice(ctebd.run(**keys, times=1, tolerance=1e-3, budget=1)) > 2


def test_the_classes_are_worked_out_only_as_far_as_the_budget_allows(monkeypatch):
    made, node = [], Diagram.node
    monkeypatch.setattr(Diagram, "node", lambda self, children: made.append(1) or node(self, children))
    arrival = {"until": {"pattern": "1", "at": "last"}, "times": "steady", "observables": "passage_time"}
    result = ctebd.run(**TASEP, N=2000, **arrival, tolerance=1e-3, budget=0.5)
    assert advice(result) > 1 and 50_000 <= len(made) < 100_000


def test_the_plan_prices_the_gates_of_large_cells():
    """Their terms have 64^4 entries each, while ten steps at this chi take milliseconds."""
    for keys in WIDE, TASEP | {"N": 200, "footprint": 63}:
        assert parse_sweep(keys | {"chi": 4, "dt": 0.1, "times": 1}).points()[0].cost > 10


def test_the_estimates_of_unfinished_points_cover_their_errors():
    verdicts = [judge(draw(6, number), 6, number, budget=0.06) for number in range(1, 161, 2)]
    unfinished = [verdict for verdict in verdicts if not verdict.done]
    assert [verdict for verdict in unfinished if not verdict.covered] == []
    assert np.sum([verdict.estimated for verdict in unfinished]) >= 4
