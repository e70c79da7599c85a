"""Sampling does not vouch for a mean time that may rest on histories which it has not seen."""

import numpy as np
import pytest

import ctebd

PASSAGE = {"times": "steady", "observables": "passage_time", "method": "gillespie"}
ARRIVAL = {"until": {"pattern": "1", "at": "last"}} | PASSAGE
WAYS = pytest.mark.parametrize("way", [{"tolerance": 5e-2, "budget": 5}, {"trajectories": 1000}], ids=str)


def model(states, *reactions):
    keys = ("from", "to", "rate", "at")
    return {"states": list(states), "reactions": [dict(zip(keys, entry, strict=False)) for entry in reactions]}


def assert_objects(reason, **keys):
    with pytest.warns(ctebd.ResultWarning, match=reason):
        result = ctebd.run(**keys)
    assert result.status.item().startswith("not converged") and np.isfinite(result.passage_time).all()
    return result


@WAYS
def test_the_whole_vector_shows_a_missed_trap(way):
    rates = {"p": "0.1 if i <= 13 else 1", "q": "1 if i <= 13 else 0.1", "alpha": 0, "beta": 0}
    start = {"configuration": "0" * 21 + "1" + "0" * 18}
    result = assert_objects("makes passage_time 123477", model="asep", N=40, initial=start, **rates, **ARRIVAL, **way)
    assert "tolerance" not in way or result.passage_time_error == np.inf


@WAYS
def test_on_many_configurations_moves_that_can_be_undone_may_make_one(way):
    assert_objects("do not rule one out", model="asep", N=30, q=0.1, alpha=1, beta=1, **ARRIVAL, **way)


def test_a_slow_rate_on_a_rare_way_is_a_trap_too():
    """Once in 1e6 times the first particle sticks on site 20, for a time of 1e9."""
    rules = model("012", ("0", "1", 1, "first"), ("10", "01", 1), ("1", "2", 1e-6, 20), ("20", "01", 1e-9, 20))
    assert_objects("trajectories to rule out", model=rules, N=30, **ARRIVAL, trajectories=1000)
    result = assert_objects("budget", model=rules, N=30, **ARRIVAL, tolerance=5e-2, budget=0.2)
    assert result.passage_time_error > 1000


@WAYS
def test_moves_that_only_go_forward_rule_it_out(way):
    result = ctebd.run(model="tasep", N=40, alpha=1, beta=1, **ARRIVAL, **way)
    assert result.status == "done"
    assert abs(result.passage_time - 40) < (1 if "tolerance" in way else 4) * result.passage_time_error


@WAYS
@pytest.mark.parametrize(("initial", "mean"), [("empty", 2), ("steady", 2 / 1.5)])
def test_so_do_few_sites_that_decide_the_target(initial, mean, way):
    spins = model("01", ("0", "1", 0.5), ("1", "0", 1))
    result = ctebd.run(model=spins, N=40, initial=initial, **ARRIVAL, **way)
    assert result.status == "done"
    assert abs(result.passage_time - mean) < (1 if "tolerance" in way else 4) * result.passage_time_error
