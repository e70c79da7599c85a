import re

import pytest
from report_data import fail, made_up

import ctebd
from ctebd.reports import convergence, trotter
from ctebd.reports.cheapest import answer

CHI, DT = [8, 2, 4], [0.01, 0.1]


def errors(of_chi, of_dt, **axes):
    """The error is of_chi / chi^8 + of_dt * dt^2, and none for `exact`."""

    def density(site, chi=1, dt=0, method="l2", alpha=1, **_):
        return 0.1 * site + (method != "exact") * alpha * (of_chi / (1.0 * chi) ** 8 + of_dt * dt**2)

    return made_up({"density": density}, **axes)


def decades(text):
    return re.findall(r"1e-(\d+) at χ = (\d+), δt = ([\d.]*\d)", text)


@pytest.mark.parametrize("axes", [{}, {"method": ["l2", "exact"]}, {"alpha": [0.01, 1.0]}])
def test_each_decade_gets_its_cheapest_setting_and_the_best_run_its_limit(axes):
    text = answer(errors(1, 0.05, dt=DT, chi=CHI, **axes))
    assert decades(text) == [("2", "2", "0.1"), ("3", "4", "0.1"), ("4", "4", "0.01"), ("5", "8", "0.01")]
    assert re.search(
        r"\(χ = 8, δt = 0.01\) is limited by δt, with about (5.9|6.0)e-08 from χ and 5.0e-06 from δt", text
    )
    assert ("estimated" in text) == ("method" not in axes)


def test_chi_can_be_the_limit():
    assert "is limited by χ" in answer(errors(1, 1e-6, chi=CHI, dt=DT, method=["exact", "l2"]))
    assert "may be limited by χ, with up to" in answer(errors(1, 1e-6, chi=CHI, dt=DT))


def test_an_axis_that_is_missing_is_not_taken_for_converged():
    assert "add a second δt" in answer(errors(1, 0, chi=CHI))
    assert "add a second χ" in answer(errors(0, 1, dt=DT))


def test_runs_that_failed_are_never_recommended():
    text = answer(fail(fail(errors(1, 0.05, chi=[*CHI, 16], dt=DT), chi=16), chi=2, dt=0.1))
    assert decades(text)[0] == ("3", "4", "0.1") and "χ = 16" not in text
    assert answer(fail(errors(1, 1, chi=CHI, dt=DT), chi=slice(None))) == "No two finished runs can be compared."


def test_the_estimated_settings_do_reach_their_decades():
    keys = {"model": "tasep", "N": 8, "alpha": 0.3, "beta": 0.6, "times": [4], "observables": ["density"]}
    dataset = ctebd.run(**keys, method="svd", chi=[2, 4, 8], dt=[0.4, 0.1, 0.02])
    true = abs(dataset.density - ctebd.run(**keys, method="exact").density).max(["time", "site"])
    text = convergence.build(dataset).answer
    assert len(decades(text)) >= 3
    for decade, chi, dt in decades(text):
        assert 0.1 <= true.sel(chi=int(chi), dt=float(dt)) * 10 ** int(decade) <= 1
    assert trotter.build(dataset).answer.endswith(text)
