"""The keys of `gap`, `two_time` and `until`: what has no meaning is refused by name."""

import math

import pytest

import ctebd
from ctebd.study import parse_sweep

BASE = {"model": "tasep", "N": 6, "alpha": 0.3, "beta": 0.6, "chi": 4, "dt": 0.1, "times": [1, "steady"]}
LAGGED, GAP = {"origin": 2, "lags": [1]}, {"observables": "gap"}
GRAPH = {"lattice": {"edges": [[site, site + 1] for site in range(1, 6)]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (GAP | {"alpha": "1 + sin(t)"}, "depend on time t have no steady state, and so no gap"),
        (GAP | {"alpha": "1 + sin(t)", "times": 1}, "gap belongs to the steady state.*no rate may depend on t"),
        (GAP | {"tilt": 0.1}, "gap .* a tilt"),
        (GAP | {"until": "empty"}, "gap .* until"),
        (GAP | {"method": "gillespie"}, "gillespie cannot sample gap"),
        (GAP | {"method": "nmf-kl"}, "only observables of the state itself, and gap"),
        (GAP | {"method": "exact", "N": 40, "times": "steady"}, "the start can reach more than"),
        (LAGGED | {"origin": 7}, "origin: there is no site 7 when N = 6"),
        (LAGGED | {"origin": 0}, "origin: there is no site 0"),
        (LAGGED | {"origin": "N/4"}, "origin: there is no site 1.5"),
        (LAGGED | {"origin": 1.5}, "origin: 1.5 is not a whole number"),
        (LAGGED | {"lags": [-1]}, "lags: -1 is negative"),
        (LAGGED | {"lags": ["steady"]}, "lags: a lag must be finite"),
        (LAGGED | {"lags": [1e15]}, "dt: .* steps"),
        (LAGGED | {"tilt": 0.1}, "two_time .* a tilt"),
        (LAGGED | {"until": "empty"}, "two_time .* until"),
        (LAGGED | {"alpha": "1.5 - t", "times": 1}, "alpha"),
        ({"origin": 2}, "lags: it is missing"),
        ({"observables": "two_time"}, "origin: it is missing"),
        ({"observables": "passage_time"}, "until: it is missing"),
        ({"observables": "passage_time", "until": "empty", "times": 1}, "passage_time belongs to the steady state"),
        ({"until": "over"}, "until: 'over' is not known; write empty, full, "),
        ({"until": {"pattern": "12"}}, "until: pattern: '2' is not one of the model's states"),
        ({"until": {"pattern": "11111"}}, "until: pattern: it spans 5 sites"),
        ({"until": {"pattern": "_"}}, "until: pattern: it names no state"),
        ({"until": {"pattern": "11", "at": 6}}, "until: pattern: at: there is no bond 6"),
        ({"until": {"pattern": "111"}} | GRAPH, "until: pattern: it spans 3 sites, but on a graph"),
        ({"until": {"pattern": "1", "at": "bulk"}, "N": 2}, "until: pattern: at: there is no bulk"),
        ({"until": {"pattern": ["1", "11"]}}, "until: pattern: it is one run of states"),
        ({"until": {"patern": "11"}}, "until: unknown key 'patern'"),
        ({"until": "empty", "tilt": 0.1}, "until: it cannot be combined with a tilt"),
        ({"until": "empty", "method": "nmf-l1"}, "it takes no until"),
        ({"until": "empty", "method": "gillespie"}, "cannot sample current in the quasi-stationary state"),
    ],
    ids=str,
)
def test_a_refusal_names_its_cause(keys, message):
    with pytest.raises(ctebd.StudyError, match=message):
        parse_sweep(BASE | keys).points()


@pytest.mark.parametrize("name", ["gap", "until", "origin", "lags", "lag", "survival", "two_time", "passage_time"])
def test_a_parameter_keeps_its_name(name):
    decay = {"states": ["0", "1"], "reactions": [{"from": "1", "to": "0", "rate": name}]}
    ds = ctebd.run(model=decay, N=3, initial="full", times=1, method="exact", **{name: [1, 2]})
    assert ds.density.sel({name: 2, "site": 1}).item() == pytest.approx(math.exp(-2))
    assert not {"survival", "two_time"} & ds.data_vars.keys()


def test_each_question_is_a_point_of_its_own():
    others = [{}, LAGGED, LAGGED | {"origin": 3}, LAGGED | {"lags": [2]}, {"until": "empty"}]
    others += [{"until": {"pattern": "11", "at": at}} for at in ("all", "last")]
    points = [parse_sweep(BASE | keys).points()[0] for keys in others]
    assert len({point.key for point in points}) == len(points)
    assert points[0].earlier_keys not in [point.earlier_keys for point in points[1:]]
    assert parse_sweep(BASE | {"until": {"pattern": [1, 1], "at": "N - 1"}}).points()[0].key == points[-1].key
