import math
from dataclasses import replace

import dense
import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks.random_models.draw import draw
from benchmarks.random_models.truth import Truth
from ctebd.accuracy.solve import solve
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.status import DONE, Ending
from ctebd.classes import classes
from ctebd.models.chain import Chain, Event
from ctebd.questions.problem import Problem
from ctebd.sampling import progress, rates, sampler, walker
from ctebd.sampling.program import OPERATIONS, Assembler, evaluate
from ctebd.sampling.solve import sample
from ctebd.sampling.widths import half_widths
from ctebd.states.mps import MPS
from ctebd.states.observables import OF_A_TILT, OF_THE_STATE
from ctebd.study import parse_sweep

STATE_MEANS = tuple(name for name, own in OF_THE_STATE.items() if own.mean and name not in (*OF_A_TILT, "overflow"))


def problem(chain, times=(0.0, 0.4, 3.0), observables=STATE_MEANS, initial=None, **settings):
    initial = initial or MPS.product(np.full((chain.N, chain.d), 1 / chain.d))
    return Problem.of(chain, initial, times, observables, method="gillespie", patterns=((1, 0), (0,) * 9), **settings)


def of_keys(**keys):
    return parse_sweep({"method": "gillespie", "times": "steady"} | keys).points()[0].problem()


def reactions(*rows, states="01"):
    return {
        "states": list(states),
        "reactions": [dict(zip(("from", "to", "rate", "at"), row, strict=False)) for row in rows],
    }


def assert_covers(solution, expected):
    assert solution.status == DONE
    widths = half_widths(solution)
    for name, value in expected.items():
        got = solution.variables[name]
        assert (np.isnan(got) == np.isnan(value)).all(), name
        assert not (np.abs(got - value) > 1.15 * widths[name] + 1e-9).any(), name  # a test has thousands of entries


def assert_exact_is_covered(sampled):
    solution, expected = solve(sampled), solve(sampled.using(method="exact")).variables
    assert_covers(solution, {name: expected[name] for name in sampled.observables})
    return solution


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_LEAST_PATIENCE", 0.3)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)


def test_random_models_are_covered_and_their_scores_are_normal():
    scores, shapes, rng = {False: [], True: []}, set(), np.random.default_rng(0)
    for number in range(110):
        case = draw(1, number, questions=False)
        case.keys.pop("tilt", None)
        sampled = of_keys(**case.keys, trajectories=3000, seed=number)
        solution, expected = solve(sampled), Truth(case).variables()
        assert_covers(solution, expected)
        shapes.add(case.shape)
        for name, value in expected.items():
            for at, time in enumerate(sampled.times):
                error, off = solution.variables[f"{name}_error"][at], solution.variables[name][at] - value[at]
                often = error > 4 * solution.notes["grain"][name][at] + 1e-8
                if often.any():
                    scores[time == math.inf] += rng.choice(off[often] / error[often], 3).tolist()
    assert len(shapes) == 5
    for found in scores.values():
        assert len(found) > 100
        assert abs(np.mean(found)) < 0.25
        assert 0.8 < np.std(found) < 1.2


@pytest.mark.parametrize("seed", range(9))
def test_every_observable_agrees_with_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    N, d = [(2, 4), (5, 2), (3, 3)][seed % 3]
    chain = dense.tasep(N, 0.3, 0.6) if seed == 1 else dense.random_chain(rng, N, d, events=8)
    starts = MPS.product(rng.dirichlet(np.ones(d), N)), MPS.from_dense(rng.dirichlet(np.ones(d**N)), d), "steady"
    sampled = problem(chain, initial=starts[seed // 3], trajectories=40_000, seed=seed)
    got, expected = solve(sampled).variables, solve(sampled.using(method="exact")).variables
    for name, value in expected.items():
        assert (np.isnan(got[name]) == np.isnan(value)).all()
        assert not (np.abs(got[name] - value) > 4.5 * got[f"{name}_error"] + 2e-4).any(), name


def test_standard_errors_match_the_scatter_between_seeds():
    runs = [solve(problem(dense.tasep(4, 0.2, 0.9), (3.0,), trajectories=500, seed=s)).variables for s in range(200)]
    for name in STATE_MEANS:
        scatter = np.std([run[name] for run in runs], axis=0)
        stated = np.sqrt(np.mean([run[f"{name}_error"] ** 2 for run in runs], axis=0))
        np.testing.assert_allclose(stated, scatter, rtol=0.3, err_msg=name)


def test_a_chain_that_comes_to_rest():
    start = MPS.product(np.eye(2)[[1, 0, 1, 0]])
    got = solve(problem(dense.tasep(4, 0, 0), (0.0, 1e300), ("density",), start, trajectories=5)).variables
    assert got["density"].tolist() == [[1, 0, 1, 0], [0, 0, 1, 1]]
    assert not got["density_error"].any()


def test_steady_errors_match_the_scatter_and_fall_as_the_root():
    base = problem(dense.tasep(6, 0.3, 0.3), (math.inf,), trajectories=1024)
    runs = [solve(base.using(seed=seed)).variables for seed in range(30)]
    expected, longer = solve(base.using(method="exact")).variables, solve(base.using(trajectories=2**16))
    for name in STATE_MEANS:
        off = np.nanmean([(run[name] - expected[name]) ** 2 for run in runs])
        stated = np.nanmean([run[f"{name}_error"] ** 2 for run in runs])
        assert math.sqrt(stated / off) == pytest.approx(1, rel=0.3), name
        assert math.sqrt(stated / np.nanmean(longer.variables[f"{name}_error"] ** 2)) == pytest.approx(8, rel=0.3)


def test_an_unseen_event_has_no_standard_error_but_a_half_width():
    rare = of_keys(model=reactions(("0", "1", 1e-7), ("1", "0", 1)), N=2, times=[3, "steady"], trajectories=1000)
    solution = assert_exact_is_covered(rare)
    assert not solution.variables["density"].any()
    assert half_widths(solution)["density"] == pytest.approx(np.full((2, 2), 0.016), rel=0.03)


@pytest.mark.parametrize(
    "rate", ["1e9*(0.5 < t < 0.5 + 1e-9)", "1e5*exp(-((t - 0.3)/1e-5)**2)", "i*t**2", "3*abs(sin(40*t))/i"]
)
def test_no_pulse_is_missed(rate):
    driven = of_keys(model=reactions(("0", "1", rate), ("1 0", "0 1", 1)), N=3, times=[0.4, 1.0], trajectories=20_000)
    assert assert_exact_is_covered(driven).variables["density"][-1].min() > 0.1


def test_programs_compute_what_expressions_do():
    texts = [f"5 + {name}(i*t/3)" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10")]
    texts += [f"9 + {name}(i - 2*t)" for name in ("abs", "sign", "floor", "ceil", "-", "+")]
    texts += [f"9 + ((t - 1) {sign} (i/4))" for sign in ("*", "/", "//", "%", "<", "<=", ">", ">=", "==", "!=")]
    texts += [f"9 + {name}(t - 1, i/4)" for name in ("min", "max", "mod")]
    texts += ["sqrt(t)**i", "i if t > 1 and not t > 1.4 else t", "t < 0.6 or t > i"]
    used = set()
    for text in texts:
        rate, assembler = dense.driven(text, 2), Assembler()
        lines = assembler.add(rate.tree)[1]
        used |= set(assembler.code[:, 0].tolist())
        for time in (0.5, 1.25, 1.5):
            got = [evaluate(assembler.code, assembler.numbers, place, time, np.zeros(lines)) for place in (0, 1)]
            assert got == pytest.approx(rate(np.array([time]))[0], rel=1e-14), text
    assert len(used) == len(OPERATIONS)


def test_rates_that_all_differ_share_few_groups_and_waste_few_attempts():
    values = 10 ** np.random.default_rng(0).uniform(-1, 1, 10**4)
    found = rates.constant(values)
    assert len(found.first) <= 8
    assert (values <= found.high[0, found.group]).all()
    assert (2 * values > found.high[0, found.group]).all()


def test_an_end_that_depends_on_the_path_is_not_averaged_over_time():
    # The voter model ends full with the probability that a site starts so.
    voter = reactions(*[(pair, end, 1) for pair in ("1 0", "0 1") for end in ("0 0", "1 1")])
    solution = solve(of_keys(model=voter, N=12, lattice="ring", initial=0.3, observables="density"))
    assert_covers(solution, {"density": np.full((1, 12), 0.3)})
    assert solution.variables["density_error"] == pytest.approx(math.sqrt(0.21 / 10_000), rel=0.05)


def test_a_long_life_with_a_certain_end_gives_that_end():
    contact = reactions(("1", "0", 1), ("1 0", "1 1", 5), ("0 1", "1 1", 5))
    solution = solve(of_keys(model=contact, N=60, initial="full"))
    assert solution.status == DONE
    assert not solution.variables["density"].any()
    assert not half_widths(solution)["density"].any()


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        # Two ends, behind a state that stays busy for 1e12.
        ([("0", "1", 1), ("1", "0", 1), ("1", "2", 1e-12), ("0", "3", 1e-12)], "long-lived transient"),
        # One class, whose weight lies nearly all in a state that no trajectory would find.
        ([("0", "1", 1), ("1", "0", 1), ("1", "2", 1e-12), ("2", "1", 1e-15), ("3", "0", 1)], "did not forget"),
    ],
)
def test_what_is_too_slow_to_see_gives_a_status(rows, cause, impatient):
    solution = solve(of_keys(model=reactions(*rows, states="0123"), N=2, times=[1, "steady"]))
    assert solution.status.ending is Ending.NOT_CONVERGED
    assert cause in solution.status.reason
    for values in solution.variables.values():
        assert np.isfinite(values[0]).all()
        assert np.isnan(values[1]).all()


def test_two_wells_without_a_slow_rate_give_a_status(impatient):
    # The contact process, which a spark lights anew: it would burn for much longer than it waits.
    rows = ("1", "0", 1), ("1 0", "1 1", 5), ("0 1", "1 1", 5), ("0", "1", 1e-9)
    assert "did not forget" in solve(of_keys(model=reactions(*rows), N=40)).status.reason


def test_a_slow_switch_that_can_be_resolved_is():
    rows = ("0", "1", 1), ("1", "0", 1), ("1", "2", 0.004), ("2", "1", 0.001)
    slow = of_keys(model=reactions(*rows, states="012"), N=2, observables="occupation", trajectories=1000)
    assert assert_exact_is_covered(slow).notes["burn_in"] > 10 / 0.003


def test_classes_that_cannot_be_told_are_not_guessed(impatient, monkeypatch):
    monkeypatch.setattr(classes, "_MOST_WORK", 3)
    dimers = of_keys(model=reactions(("0 0", "1 1", 1)), N=7)
    assert_exact_is_covered(dimers)  # they all come to rest
    merging = of_keys(model=reactions(("1 0", "0 1", 1), ("1 1", "0 0", 1)), N=7, lattice="ring", initial=0.5)
    assert "cannot be told" in solve(merging).status.reason


def test_a_long_ring_has_its_known_current():
    solution = solve(of_keys(model="tasep", lattice="ring", N=100, initial={"particles": 30}, trajectories=2000))
    current = np.append(np.nan, np.full(100, 30 * 70 / (100 * 99)))
    assert_covers(solution, {"current": current[None], "density": np.full((1, 100), 0.3)})
    assert np.nanmax(solution.variables["current_error"]) < 1e-3


def test_a_graph_too_wide_for_cells_diffuses_as_its_laplacian_says():
    grid = np.arange(100).reshape(10, 10)
    edges = np.concatenate([np.stack([side[:-1].ravel(), side[1:].ravel()], axis=1) for side in (grid, grid.T)])
    laplacian = np.zeros((100, 100))
    laplacian[tuple(edges.T)] = laplacian[tuple(edges.T[::-1])] = 1
    laplacian -= np.diag(laplacian.sum(axis=0))
    keys = {"N": 100, "lattice": {"edges": (edges + 1).tolist()}, "initial": "step", "times": [2, "steady"]}
    solution = solve(of_keys(model=reactions(("1 0", "0 1", 1), ("0 1", "1 0", 1)), trajectories=3000, **keys))
    assert_covers(solution, {"density": np.array([expm(2 * laplacian) @ (grid.ravel() < 50), np.full(100, 0.5)])})


_SHUT = {"model": "tasep", "N": 5, "alpha": "0.7 if t < 0 else 0.1", "beta": 0.4, "initial": "steady", "times": [0, 2]}
_LEAKING = {
    "model": reactions(("1 0", "0 1", "1 + t*(t > 0)"), ("1 1", "0 0", 1)),
    **{"N": 5, "lattice": "ring", "initial": "steady", "times": [0, 1]},
}


@pytest.mark.parametrize("keys", [_SHUT, _LEAKING], ids=["one class", "several"])
def test_a_steady_start_is_sampled_where_the_whole_vector_is_too_long(keys, monkeypatch):
    monkeypatch.setattr(sampler, "_QUICK_VECTOR", 1)
    solution = assert_exact_is_covered(of_keys(**keys, observables=["density", "current", "correlation"]))
    assert solution.notes["burn_in"] > 0


class Memory(Checkpoints):
    """It keeps every so many of the snapshots."""

    def __init__(self, stored=(), every=math.inf):
        self.stored, self.every, self.saved, self.asked = list(stored), every, {}, 0

    def load(self):
        return self.stored

    def due(self):
        self.asked += 1
        return self.asked % self.every == 0

    def save(self, snapshot):
        self.saved[self.asked] = snapshot


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "tasep", "N": 3, "alpha": 0.7, "beta": 0.6, "times": [1, 20, "steady"], "trajectories": 1100},
        _SHUT | {"N": 3, "trajectories": 40},
        _LEAKING | {"trajectories": 40},
    ],
    ids=["steady", "steady start", "several classes"],
)
def test_a_run_resumes_exactly_from_the_middle_of_a_trajectory(keys, monkeypatch):
    monkeypatch.setattr(walker, "_STEPS_PER_CALL", 70)
    monkeypatch.setattr(walker, "_LARGEST_BATCH", 16)
    monkeypatch.setattr(sampler, "_QUICK_VECTOR", 1)
    whole, counted = of_keys(**keys, observables=["density", "current", "correlation"]), Memory()
    expected = solve(whole, counted)
    resumed, left = Memory(every=counted.asked // 13), counted.asked
    solve(whole, resumed)
    while resumed.saved:  # each run goes on from the first snapshot of the one before
        left -= resumed.every
        resumed = Memory([resumed.saved[resumed.every]], resumed.every)
        solution = solve(whole, resumed)
        np.testing.assert_equal(solution.variables, expected.variables)
        assert (resumed.asked, solution.notes["work"]) == (left, expected.notes["work"])
    other = replace(whole, times=(0.5,))
    np.testing.assert_equal(solve(other, Memory(resumed.stored)).variables, solve(other).variables)


def test_a_tolerance_keeps_to_its_budget():
    long = problem(dense.tasep(20, 1, 1), (100.0,), ("density",), trajectories=10**9)
    solution = sample(long, Journal(Checkpoints()), most_seconds=0.1)
    assert "not all taken in 0.1 s" in solution.status.reason
    assert solution.notes["work"] < 0.4
    assert not solution.variables


def test_a_chain_without_events_stays_as_it_is():
    solution = solve(problem(Chain(3, ("0", "1"), ()), (1.0, math.inf), ("density", "current")))
    assert_covers(solution, {"density": np.full((2, 3), 0.5), "current": np.zeros((2, 4))})


def test_one_trajectory_has_no_standard_error():
    assert np.isnan(solve(problem(dense.tasep(4, 1, 1), trajectories=1)).variables["density_error"]).all()


def test_what_cannot_be_sampled_is_refused_by_name():
    chain = dense.tasep(2, 1, 1)
    driven = Chain(2, chain.states, (Event((0,), (1,), dense.driven("t", 2)),))
    for bad, cause in [
        (problem(driven, (math.inf,)), "depend on time"),
        (problem(chain, tilt=0.5), "tilt"),
        (problem(chain, observables=("spectrum",)), "spectrum"),
        (problem(dense.tasep(30, 1, 1), observables=("probabilities",)), "probabilities"),
        (problem(chain, initial=MPS.from_dense([0.5, -0.1, 0.3, 0.3])), "negative"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve(bad)
