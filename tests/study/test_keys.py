"""What each key means, and what is refused before any work."""

import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctebd import MPS, StudyError
from ctebd.operators.terms import Terms
from ctebd.study import expansion, parse_sweep
from ctebd.study.reading.grid import KEYS

BASE = {"model": "tasep", "N": 4, "alpha": 0.3, "beta": 0.6, "chi": 4, "dt": 0.1, "times": 1}
HUNDRED = {"start": 1, "stop": 100, "count": 100}


def sweep(**changes):
    return parse_sweep({key: value for key, value in (BASE | changes).items() if value is not None})


def point(**changes):
    (only,) = sweep(**changes).points()
    return only


def own(*reactions, states=("S", "I"), **keys):
    written = [{"from": "S", "to": "I", "rate": 1} | reaction for reaction in reactions]
    return {"model": {"states": states, "reactions": written}, "alpha": None, "beta": None} | keys


@pytest.mark.parametrize(
    ("key", "ends", "values"),
    [
        ("beta", (0.2, 1, 5, "linear"), [0.2, 0.4, 0.6, 0.8, 1]),
        ("tilt", (0.3, -0.3, 7, "linear"), [0.3, 0.2, 0.1, 0, -0.1, -0.2, -0.3]),
        ("beta", (0, 1, 4, "linear"), [0, 1 / 3, 2 / 3, 1]),
        ("dt", (1e-5, 0.1, 5, "log"), [1e-5, 1e-4, 1e-3, 1e-2, 0.1]),
        ("dt", (0.2, 0.025, 4, "log"), [0.2, 0.1, 0.05, 0.025]),
        ("chi", (1, 10, 7, "log"), [1, 2, 3, 5, 7, 10]),
    ],
)
def test_a_range_gives_the_decimals_that_one_would_type(key, ends, values):
    assert (
        sweep(**{key: dict(zip(("start", "stop", "count", "spacing"), ends, strict=True))}).grid.values(key) == values
    )


def test_times_are_sorted_decimals():
    times = ["steady", "0.1N", "1.1 N", 0.3, "N^2", {"start": 0, "stop": "0.7N", "count": 4}]
    assert point(N=3, times=times).times == (0, 0.3, 0.7, 1.4, 2.1, 3.3, 9, np.inf)


@pytest.mark.parametrize(
    ("initial", "table"),
    [
        ("empty", [[1, 0, 0]] * 3),
        ("Full", [[0, 0.5, 0.5]] * 3),
        ("uniform", [[1 / 3] * 3] * 3),
        ("step", [[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]),
        (0.2, [[0.8, 0.1, 0.1]] * 3),
        ({"density": "i / 4", "state": "R"}, [[0.75, 0, 0.25], [0.5, 0, 0.5], [0.25, 0, 0.75]]),
        ({"configuration": "RSI"}, [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
        ({"configuration": "201"}, [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
        (MPS.product([[2, 2, 0]] * 3), [[0.5, 0.5, 0]] * 3),
    ],
)
def test_initial_states(initial, table):
    state = point(**own({}, states="S I R"), N=3, initial=initial).problem().initial
    np.testing.assert_allclose(state.to_dense(), MPS.product(table).to_dense())


def test_whatever_changes_the_numbers_changes_the_identity(monkeypatch):
    changes = [{}, {"alpha": 0.6, "beta": 0.3}, {"N": 6}, {"chi": 3}, {"dt": 0.2}, {"cutoff": 0}, {"method": "l2"}]
    changes += [{"tilt": 0}, {"tilt": 1}, {"initial": "full"}, {"initial": "steady"}, {"observables": "triple"}]
    changes += [{"patterns": "1"}, {"patterns": "0"}, {"merge": 2}, {"accelerate": False}, {"hop": "1 + i"}]
    changes += [{"alpha": "t"}, {"alpha": "2*t"}, {"alpha": "a*t", "a": 3}, {"hop": "t*i"}, {"hop": "t*(N - i)"}]
    changes += [{"method": "gillespie", **keys} for keys in ({}, {"seed": 1}, {"trajectories": 5})]
    changes += [own(reaction) for reaction in ({}, {"count": 1}, {"at": 2, "rate": "t"}, {"at": 3, "rate": "t"})]
    points = [point(**change) for change in changes]
    monkeypatch.setattr(expansion, "NUMERICS_VERSION", -1)
    points.append(point())
    assert len({p.key for p in points}) == len({p.lineage for p in points}) == len(points)


def test_a_later_time_keeps_the_lineage():
    assert point(times=2).key != point().key
    assert point(times=2).lineage == point().lineage


def test_keys_that_a_method_ignores_share_a_point():
    points = sweep(method=["exact", "gillespie", "l2"], chi=[2, 3], dt=[0.1, 0.2], seed=[1, 2]).points()
    assert len(points) == 24
    assert len({p.key for p in points}) == 1 + 2 + 4


def test_the_tasep_written_out_is_the_built_in_one():
    entry, hop = {"rate": "alpha", "at": "first", "count": 1}, {"from": "I S", "to": "S I"}
    written = own(entry, hop, {"from": "I", "to": "S", "rate": "2 * alpha", "at": "N"}, alpha=0.3)
    assert point(**written).key == point().key == point(beta=None, hop={"sites": [1, 1, 1, 0.6]}).key


def test_a_point_is_small_at_any_size():
    sent = pickle.dumps(point(N=5000, hop="1 + t/i"))
    assert len(sent) < 3000
    assert pickle.loads(sent).problem().chain.N == 5000


def test_places():
    events = point(**own({"at": ["first", "N/2", "last"], "rate": {"sites": [1, 2, 3]}})).problem().chain.events
    assert [(e.rates.tolist(), e.flow) for e in events] == [([1, 0, 0, 0], 1), ([0, 0, 0, 3], -1), ([0, 2, 0, 0], 0)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "tasp"}, "model: .*did you mean 'tasep'"),
        ({"alpha": None}, "alpha: it is missing"),
        ({"beta": None}, "beta: it is missing"),
        ({"chi": None}, "chi: it is missing"),
        ({"times": None}, "times: it is missing"),
        ({"cores": 4}, "belong in a profile"),
        ({"gamma": 1}, "unknown key 'gamma'"),
        ({"N": 1}, "N: it must be at least 2"),
        ({"N": 10**9}, "N: .*limit of 100,000"),
        ({"N": 10**5000}, "N: .*limit"),
        ({"N": 4.5}, "N: 4.5 is not a whole number"),
        ({"N": [10, 10.0]}, "N: the value 10 is repeated"),
        ({"chi": 10**9}, "chi: .*limit"),
        ({"chi": []}, "chi: it has no value"),
        ({"chi": range(1, 10**12)}, "chi: .*limit"),
        ({"N": 10_000, "chi": 5000}, "chi: .*GB of memory"),
        ({"dt": 0}, "dt: it must be above 0"),
        ({"dt": 1e-300}, "dt: .*steps"),
        ({"accelerate": "maybe"}, "accelerate: .*neither"),
        ({"alpha": {"start": 0, "stop": 1, "count": 10**12}}, "alpha: count: .*limit"),
        ({"alpha": {"start": 0, "stop": 1, "cuont": 3}}, "did you mean 'count'"),
        ({"alpha": {"start": 0, "stop": 1, "count": 3, "spacing": "log"}}, "above 0"),
        ({"alpha": HUNDRED, "beta": HUNDRED, "chi": HUNDRED}, "more points than the limit"),
        ({"N": 50_000, "observables": "correlation"}, "its store would take 20 GB"),
        ({"times": -1}, "times: -1 is negative"),
        ({"times": "stedy"}, "times: .*steady"),
        ({"times": {"start": 0, "stop": "steady", "count": 3}}, "cannot reach steady"),
        ({"observables": "densty"}, "did you mean 'density'"),
        ({"observables": "pattern"}, "patterns: it is missing"),
        ({"patterns": "12"}, "patterns: '2' is not one of"),
        ({"patterns": "11111"}, "more than N = 4"),
        ({"initial": 1.5}, "initial: a density is from 0 to 1"),
        ({"initial": "0001"}, "initial: for a configuration"),
        ({"initial": {"density": "i"}}, "at site 2 it is 2"),
        ({"initial": {"configuration": "011"}}, "initial: .*3 sites, but N = 4"),
        ({"initial": MPS.product([[1, 0]] * 3)}, "initial: the MPS has 3 sites"),
        ({"initial": MPS.product([[0, 0]] * 4)}, "positive sum"),
        ({"observables": "l1_error", "N": [4, 40]}, "l1_error needs the whole"),
        ({"observables": "Lambda", "method": "exact", "chi": None}, "chi: it is missing"),
        ({"method": "exact", "N": [4, 40]}, r"method: exact: .*\(at N=40\)"),
        ({"method": "gillespie", "tilt": 1}, "gillespie takes no tilt"),
        ({"method": "gillespie", "observables": "entropy"}, "gillespie cannot sample entropy"),
        ({"method": "nmf-kl", "tilt": [0, 1]}, "nmf-kl: .*no tilt"),
        ({"merge": 3}, "merge: 3 must divide N = 4"),
        ({"merge": 10, "N": 20}, "limit of 64 states; lower merge"),
        ({"tolerance": 1e-3}, "tolerance: it replaces chi and dt"),
        ({"tolerance": 1e-3, "chi": None, "dt": None, "method": "nmf-l1"}, "cannot aim"),
        ({"budget": 3}, "no tolerance"),
        ({"alpha": "t", "times": "steady"}, "times: .*no steady state"),
        ({"alpha": "cos(t)", "times": 3}, r"alpha: the rate is -.* at t = 1\.57"),
        ({"hop": "1 / (i - 2)^2"}, "hop: the rate is inf at site 2"),
        ({"alpha": "2 * a"}, "alpha: it uses 'a'"),
        ({"alpha": "beta", "beta": "alpha"}, "defined by itself"),
        ({"alpha": "a0", "a4": "t"} | {f"a{k}": "+".join([f"a{k + 1}"] * 40) for k in range(4)}, "too long"),
        ({"alpha": "dt"}, "dt: .*a rate cannot use it"),
        ({"alpha": "norm", "norm": 1}, "norm: the dataset uses this name"),
        ({"hop": {"sites": [1, 2]}}, "hop: .*2 values, but N = 4 needs 3, or 4"),
        ({"hop": {"sites": [1, 2, 3, 4]}}, "leave beta out"),
        ({"hop": {"sites": [1, 2, 3]}, "beta": None}, "beta is needed"),
        ({"hop": {"sites": [1, -2, 3]}}, "hop: the rate is -2 at site 2"),
        ({"hop": {"file": "."}}, "not a regular file"),
        ({"model": "east", "alpha": None, "beta": None, "c": 2}, "'1 - c' in reaction .*negative"),
        (own({}, {"to": "X"}), r"reaction 2 \(S -> X\): to: 'X' is not one of"),
        (own({"to": "S"}), "reaction 1 .*changes nothing"),
        (own({"to": "I I"}), "reaction 1 .*from has 1"),
        (own({"from": "SSSSS", "to": "IIIII"}), "reaction 1 .*spans 5"),
        (own({"rate": -1}), "reaction 1 .*negative"),
        (own({"rate": [1, 2]}), "reaction 1 .*for an axis"),
        (own({"rate": "r"}), "r: it is missing"),
        (own({"rate": {"sites": [1, 2]}}), "reaction 1 .*needs 4, one for each site"),
        (own({"at": 5}), "reaction 1 .*no site 5"),
        (own({"at": "frist"}), "did you mean 'first'"),
        (own({"flow": 1}), "reaction 1 .*flow"),
        (own({}, tilt=1), "no reaction has a count"),
        (own({"count": 1000}, tilt=1), "tilt: times a reaction's count"),
        (own({}, states=["S", "I", "S"]), "'S' is repeated"),
        (own({}, states=list(range(17))), "limit of 16 states"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_work_is_refused_by_name(changes, message):
    with pytest.raises(StudyError, match=message):
        sweep(**changes)


WORDS = [*KEYS, "start", "stop", "count", "sites", "file", "configuration", "density", "state", "steady", "N", "t"]
WORDS += ["S", "I", "I S", "first", "1e400", "N/0", "2N", "0", "", " ", "exact"]
junk = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | st.sampled_from(WORDS) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=3),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(st.sampled_from([*KEYS, "alpha", "hop", "from", "to", "rate", "at", "count", "flow"]), junk)
def test_no_value_raises_anything_but_a_study_error(key, value):
    with suppress(StudyError):
        made = sweep(**({key: value} if key in (*KEYS, "alpha", "hop") else own({key: value})))
        assert np.isfinite(Terms(made.points()[0].problem().operator).at(0.0)).all()
