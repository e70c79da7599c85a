"""Models whose sites hold numbers of particles."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

import ctebd
from benchmarks.random_models import capacities
from ctebd.classes.numbers import empties
from ctebd.operators.mpo import entering, mpo_of
from ctebd.study import parse_sweep


def model(capacity, *reactions, **more):
    keys = ("change", "rate", "at")
    return {"capacity": capacity, "reactions": [dict(zip(keys, row, strict=False)) for row in reactions], **more}


def births(capacity, rate=3, **more):
    return model(capacity, (1, rate), (-1, "n1"), **more)


def cascade(capacity):
    return model(capacity, ("+1", 0.7, "first"), ("0 +1", "n1 / (5 + n1)"), ("-1", "0.07 * n1"))


def exact(**keys):
    return ctebd.run(**{"N": 2, "times": "steady", "method": "exact"} | keys)


def problem_of(**keys):
    return parse_sweep({"N": 2, "times": 1, "method": "exact"} | keys).points()[0].problem()


def whole_matrix(tensors):
    matrix = np.ones((1, 1, 1))
    for tensor in tensors:
        matrix = np.einsum("pql,lstr->psqtr", matrix, tensor).reshape(
            len(matrix) * tensor.shape[1], -1, tensor.shape[3]
        )
    return matrix[..., 0]


@pytest.mark.parametrize(
    ("method", "tolerance", "numbers"),
    [
        ("auto", 1e-8, range(0, 24, 2)),
        ("gillespie", 0.3, (1, 3, 4, 6, 8, 10, 12)),
        ("variational", 1e-2, (3, 6, 8, 10)),
    ],
)
def test_random_models_are_done_and_right(method, tolerance, numbers):
    verdicts = [capacities.judge(2, number, 10, method=method, tolerance=tolerance)[0] for number in numbers]
    assert [own for own in verdicts if own.wrong or not own.done] == []


@pytest.mark.parametrize("number", range(0, 24, 2))
def test_the_mpo_is_the_generator(number):
    case = capacities.draw(3, number)
    operator, whole = problem_of(**case.keys).operator, capacities.Whole(case)
    cells = operator.row()
    rows = np.lexsort(whole.table[:, cells.order].T[::-1])
    expected, alive = whole.parts.sum(axis=0)[np.ix_(rows, rows)], whole.alive[rows]
    got = whole_matrix(mpo_of(operator, cells))
    assert got[:, alive] == pytest.approx((expected * alive[:, None])[:, alive], abs=1e-12)
    if operator.target:
        assert whole_matrix(entering(operator, cells)) == pytest.approx(expected * ~alive[:, None], abs=1e-12)


@pytest.mark.parametrize("backwards", [False, True])
def test_what_is_shown_to_empty_does(backwards):
    from scipy.sparse.csgraph import breadth_first_order

    shown = 0
    for case in (capacities.draw(4, number) for number in range(0, 80, 2)):
        keys = {key: value for key, value in case.keys.items() if key in ("model", "N")}
        if empties(problem_of(**keys).chain, backwards):
            into = capacities.Whole(case._replace(keys=keys)).parts.sum(axis=0)
            assert len(breadth_first_order(into.T if backwards else into, 0)[0]) == len(into)
            shown += 1
    assert shown > 20


@pytest.mark.parametrize(("keys", "error"), [({}, 1e-6), ({"N": 4, "method": "variational", "chi": 8}, 1e-3)])
def test_the_cascade_has_its_known_means(keys, error):
    found = exact(model=cascade("35 + 5 * i"), times=[50, "steady"], **keys)
    assert found.density.values[:, :2] == pytest.approx(np.array([[9.698026, 8.551914], [10, 9.297144]]), abs=error)
    assert found.warning == ""


def test_sweeps_balance_the_wells_of_a_switch_from_any_start():
    """Its two sites are swept as one, although a third lies between them."""
    made = ("+1 0", "0.2 + (12 + i / 2) / (1 + (n2 / 3)^3)", [[1, 3], [3, 1]])
    keys = {"model": model([36, 8, 36], made, ("0 +1", "0.01 * n1", [[1, 2]]), (-1, "n1")), "N": 3}
    found = exact(**keys, method="variational", tolerance=1e-4, observables="density")
    assert found.status == "done"
    assert (abs(found.density - exact(**keys).density) <= found.density_error).all()


def test_a_long_zero_range_process_is_found_by_sweeps():
    found = ctebd.run(model="zero-range", N=12, capacity=40, alpha=0.4, beta=0.8, times="steady", tolerance=1e-6)
    assert found.status == "done" and found.warning == ""
    assert found.density.values[0] == pytest.approx([2 / 3] * 11 + [1], abs=1e-6)
    assert found.current.values[0] == pytest.approx(np.full(13, 0.4), abs=1e-6)


def test_right_means_do_not_vouch_for_missing_correlations():
    verdict, _ = capacities.judge(2029, 91, 4)
    assert verdict.covered and not verdict.wrong


def test_a_population_dies_out_however_long_it_lives():
    logistic = model(40, (1, "3 * n1 * (1 - n1 / 40)"), (-1, "n1"), ("-1 +1", "n1"), bounded=True)
    found = ctebd.run(model=logistic, N=8, initial=20, times="steady", tolerance=1e-6)
    assert found.status == "done" and not found.density.any()


@pytest.mark.parametrize("method", ["exact", "gillespie"])
def test_numbers_beyond_a_byte(method):
    keys = {"model": model([1000, 1], (1, 400, 1), (-1, "n1", 1)), "times": 0.5, "initial": {"configuration": "600 0"}}
    found = exact(**keys, method=method, trajectories=200, observables=["density", "trajectory"], lags=[0, 1])
    assert found.density.values[0, 0] == pytest.approx(400 + 200 * math.exp(-0.5), abs=1e-8 if method == "exact" else 6)
    assert (found.trajectory.values[0, :, 0] > 350).all()


def test_the_zero_range_process_is_a_product():
    """The fugacities z solve the equations of a free particle, and with u = n1 each site is a Poisson one."""
    found = exact(model="zero-range", N=3, capacity=14, u="n1", alpha=1, beta=2, gamma=0.5, delta=0.3, q=0.4)
    z = np.linalg.solve([[1.5, -0.4, 0], [-1, 1.4, -0.4], [0, -1, 2.4]], [1, 0, 0.3])
    assert found.density.values[0] == pytest.approx(z, abs=1e-8)
    assert found.current.values[0] == pytest.approx(np.full(4, 1 - 0.5 * z[0]), abs=1e-8)


@pytest.mark.parametrize("method", ["exact", "gillespie"])
def test_a_closed_ring_keeps_its_particles(method):
    """With u = 1 all placements are equally likely: a site is empty in 8 of the 36."""
    keys = {"model": "zero-range", "N": 3, "capacity": 7, "lattice": "ring", "initial": {"particles": 7}}
    found = exact(**keys, method=method, observables=["count_rate", "particle_number"])
    assert found.count_rate.item() == pytest.approx(3 * 28 / 36, abs=1e-12 if method == "exact" else 0.05)
    assert found.particle_number.sel(particles=7).item() == pytest.approx(1)


@pytest.mark.parametrize("method", ["exact", "gillespie", "variational"])
def test_a_low_capacity_is_reported_unless_it_is_meant(method):
    found = exact(model=births([30, 5]), method=method, chi=8, observables=["overflow"])
    lost = 3 * poisson.pmf(5, 3) / poisson.cdf(5, 3)
    assert found.overflow.item() == pytest.approx(lost, abs=0.05 if method == "gillespie" else 1e-7)
    assert "capacity of 5 blocks events at site 2," in found.warning.item()
    assert exact(model=births([30, 5], bounded=True), method=method, chi=8).warning == ""


@pytest.mark.parametrize("method", ["exact", "gillespie"])
@pytest.mark.parametrize(
    "keys",
    [
        pytest.param({"model": births(12, rate="20 * exp(-t)"), "times": 20}, id="before the time that is asked for"),
        pytest.param({"model": births([20, 4]), "until": {"site": 1, "at_least": 6}, "observables": ["passage_time"]}),
    ],
)
def test_overflow_is_seen_where_no_observable_shows_it(keys, method):
    assert "overflow" in exact(**keys, method=method, trajectories=500).warning.item()


def test_sites_that_are_still_empty_give_no_warning():
    queue = model(20, (1, 0.7, "first"), ("-1 +1", "n1 / (2 + n1)"), (-1, "0.3 * n1"))
    found = ctebd.run(model=queue, N=8, times=1, tolerance=1e-2, method="variational")
    assert found.status == "done" and found.warning == ""


def test_a_threshold_is_met_after_the_time_of_a_birth_and_death_chain():
    found = exact(model=births(25), until=[{"site": "N", "at_least": 8}], observables=["passage_time"])
    steps = poisson.cdf(np.arange(8), 3) / (3 * poisson.pmf(np.arange(8), 3))
    assert found.passage_time.item() == pytest.approx(steps.sum(), rel=1e-10)


def test_counts_and_the_gap_of_births_and_deaths():
    counted = {"capacity": 30, "reactions": [{"change": 1, "rate": 3}, {"change": -1, "rate": "n1", "count": 1}]}
    found = exact(model=counted, observables=["cumulants", "gap"])
    assert found.cumulants.values[0] == pytest.approx([6, 6, 6]) and found.gap.item() == pytest.approx(1)
    deaths = 6 * (2 - 1 + math.exp(-2))  # a Poisson number
    assert exact(model=counted, times=2, observables=["cumulants"]).cumulants.values[0] == pytest.approx([deaths] * 3)


def test_derivatives_by_a_key_inside_a_function_of_the_numbers():
    found = exact(model=model(25, (1, 2, 1), ("0 1", "n1 / (K + n1)"), (-1, "n1")), K=3, derivatives=["K"])
    n = np.arange(60)
    assert found.d_density_d_K.values[0] == pytest.approx([0, -poisson.pmf(n, 2) @ (n / (3 + n) ** 2)], abs=1e-6)


def test_an_undirected_link_swaps_the_numbers():
    keys = {"N": 3, "times": 0.7, "initial": {"configuration": [3, 0, 1]}, "observables": ["density"]}
    hop, meet = ("-1 +1", "n1 * (4 - n2)"), ("-1 -1", "0.3 * n1 * n2")
    link = {"edges": [[1, 2], [2, 3]], "undirected": True}
    expected = exact(model=model(4, hop, ("+1 -1", "n2 * (4 - n1)"), meet), **keys).density.values
    assert exact(model=model(4, hop, meet), lattice=link, **keys).density.values == pytest.approx(expected)


def test_the_capacity_may_be_an_axis_and_is_part_of_a_point():
    found = exact(model=births("K", bounded=True), K=[2, 4], observables=["occupation", "particle_number"])
    expected = poisson.pmf(range(3), 3) / poisson.cdf(2, 3)
    assert found.occupation.sel(K=2, site=1, state=[0, 1, 2]).values[0] == pytest.approx(expected)
    assert found.sizes["state"] == 5 and found.sizes["particles"] == 9
    laws = ["n1", "n1^2 / 4", "min(n1, 3) * 4 / 3"]  # of the same largest rate
    sweep = parse_sweep({"model": model(4, (-1, "law")), "law": laws, "N": 2, "times": 1, "method": "exact"})
    assert len({point.key for point in sweep.points()}) == 3


def test_n1_is_an_ordinary_parameter_in_a_model_with_states():
    flip = {"states": [0, 1], "reactions": [{"from": 0, "to": 1, "rate": "n1 * capacity"}]}
    assert exact(model=flip, n1=2, capacity=0.5, times=1).density.values[0, 0] == pytest.approx(1 - math.exp(-1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": births(2001)}, "limit of 2,000"),
        ({"model": births(2.5)}, "whole number"),
        ({"model": births([3, 4, 5])}, "has 3 values, but N = 2"),
        ({"model": births("3 + t")}, "not on t"),
        ({"model": births(5) | {"states": [0, 1]}}, "either states"),
        ({"model": births(5), "capacity": 3}, "belongs in the model"),
        ({"model": births(5), "n1": 3}, "name is taken"),
        ({"model": model(5, ("0 0", 1))}, "changes nothing"),
        ({"model": model(5, ("+1", "n2"))}, "uses n2"),
        ({"model": model(5, ("+1", "3 - n1"))}, "rate is -1 at n1 = 4"),
        ({"model": model(5, ("+1", "1 / n1"))}, "rate is inf at n1 = 0"),
        ({"model": model(5, ("-1 +1", "n1 - n2"))}, "at n1 = 1, n2 = 2"),
        ({"model": model(5, ("+1", "1 / (1 + t + n1)"))}, "function of t times"),
        ({"model": model(500, ("+1 0 0", "1 / (1 + n1 + n2 + n3)")), "N": 3}, "limit of 8,388,608"),
        ({"model": {"states": [0, 1], "reactions": [{"change": 1, "rate": 1}]}}, "needs a capacity"),
        ({"model": {"capacity": 4, "reactions": [{"from": 0, "to": 1, "rate": 1}]}}, "write it as in {change"),
        ({"model": "zero-range", "alpha": 1, "beta": 1}, "capacity: it is missing"),
        ({"model": births(5), "initial": {"configuration": "5 6"}}, "site 2 has 6 particles"),
        ({"model": births(5), "initial": {"particles": 11}}, "do not fit"),
        ({"model": births(5), "initial": 6}, "from 0 to the capacity"),
        ({"model": births(5), "until": {"site": 1, "at_least": 6}}, "always so or never"),
        ({"model": births(5), "until": {"site": 3, "at_most": 1}}, "no site 3"),
        ({"model": "tasep", "alpha": 1, "beta": 1, "until": {"site": 1, "at_least": 1}}, "needs a model with a cap"),
        ({"model": "tasep", "alpha": 1, "beta": 1, "observables": "overflow"}, "about a capacity"),
        ({"model": births(5), "method": "variational", "chi": 8, "times": "steady", "observables": "gap"}, "no gap"),
        ({"model": births(5), "observables": "triple"}, "has a capacity"),
        ({"model": births(5), "method": "damped", "chi": 8, "dt": 0.1}, "TEBD takes no model with a capacity"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(ctebd.StudyError) as error:
        problem_of(**keys)
    assert message in str(error.value)
