import numpy as np
import pytest
from report_data import fail, made_up

import ctebd
from ctebd.reports import lambda_fit


def law(sizes=(20, 40, 48), chi=(1, 2, 3, 4, 5, 6, 7)):
    return made_up({"Lambda": lambda N, chi, **_: 0.5 * 1.1**N * 9.0**-chi}, N=list(sizes), chi=list(chi))


def test_the_law_and_the_window():
    report = lambda_fit.build(law())
    assert report.answer.endswith("by one for every 23.1 sites.")  # log 9 / log 1.1
    row = report.table.iloc[0]
    assert [row.a, row.b, row.prefactor] == pytest.approx([1.1, 9, 0.5])
    assert [row.N_min, row.N_max, row.chi_min, row.chi_max, row.points] == [40, 48, 2, 5, 8]


def test_a_failed_size_moves_the_window_and_short_chains_are_flagged():
    row = lambda_fit.build(fail(law(), N=48)).table.iloc[0]
    assert (row.N_min, row.N_max, row.chi_max) == (20, 40, 3) and "past chi = N/8" in row.note


def test_errors_match_the_scatter():
    found = []
    for seed in range(200):
        values = law().Lambda.isel(time=0).to_pandas()
        found.append(lambda_fit.fit(values * np.exp(0.05 * np.random.default_rng(seed).normal(size=values.shape))))
    assert np.mean([fit["b_error"] for fit in found]) == pytest.approx(np.std([fit["b"] for fit in found]), rel=0.2)


@pytest.mark.parametrize(
    "dataset",
    [
        law(sizes=[40]),
        law(chi=[1, 2]),
        law().assign(Lambda=lambda d: 0 * d.Lambda),
        law().assign(Lambda=lambda d: d.Lambda * 100.0 ** (d.chi % 2)),
        fail(law(), N=slice(None)),
    ],
)
def test_no_fit_without_support(dataset):
    row = lambda_fit.build(dataset).table.iloc[0]
    assert np.isnan([row.a, row.b, row.prefactor]).all() and row.note


def test_exact_steady_states_give_the_papers_constants():
    keys = {"N": [80, 100], "chi": list(range(1, 13)), "times": "steady", "observables": ["Lambda"]}
    report = lambda_fit.build(ctebd.run(model="tasep", alpha=0.3, beta=0.6, method="exact", **keys))
    assert report.table.a.item() == pytest.approx(1.0770, abs=1e-3)
    assert report.table.b.item() == pytest.approx(11.7797, rel=0.01)
    assert report.details.chi_max.tolist() == list(range(3, 13))
