"""No pulse or oscillation of a rate goes unseen."""

from itertools import pairwise

import dense
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ctebd

pytestmark = pytest.mark.filterwarnings("error::ctebd.ResultWarning")
PULSE, RIPPLE = "100*(997.01<t<997.06)", "0.5+0.5*cos(2*pi*50*t)"


def density(rate, edges, start=None):
    closed, entry = dense.generator(dense.tasep(4, 0, 0.6)), dense.generator(dense.tasep(4, 1, 0, hop=0))
    vector = np.eye(16)[0] if start is None else start
    for low, high in pairwise(edges):

        def slope(t, p, low=low, high=high):
            return (closed + rate(np.clip(t, low + 1e-11, high - 1e-11)) * entry) @ p

        vector = solve_ivp(slope, (low, high), vector, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return dense.density(vector, 4)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-7])
@pytest.mark.parametrize(
    ("text", "rate", "edges"),
    [
        ("0.5 + 0.4*sin(3*t)", lambda t: 0.5 + 0.4 * np.sin(3 * t), [0, 4]),
        ("0.9*(t < 1.234)", lambda t: 0.9 * (t < 1.234), [0, 1.234, 4]),
        (PULSE, lambda t: 100 * (997.01 < t < 997.06), [0, 997.01, 997.06, 1000]),
        (RIPPLE, lambda t: 0.5 + 0.5 * np.cos(100 * np.pi * t), [0, 4]),
        ("300*exp(-(1000*(t-7.3))**2)", lambda t: 300 * np.exp(-((1000 * (t - 7.3)) ** 2)), [0, 7.29, 7.3, 7.31, 9]),
        ("sqrt(abs(t-1))", lambda t: abs(t - 1) ** 0.5, [0, 1, 2]),
    ],
)
def test_a_tolerance_resolves_them(text, rate, edges, tolerance):
    result = ctebd.run(model="tasep", N=4, alpha=text, beta=0.6, times=edges[-1], tolerance=tolerance, method="damped")
    assert result.status == "done"
    assert (abs(result.density - density(rate, edges)) <= result.density_error).all()


def test_or_says_that_it_cannot():
    with pytest.warns(ctebd.ResultWarning, match="rates change in more than"):
        ctebd.run(model="tasep", N=4, alpha="1 + sin(1e9*t)", beta=0.6, times=4, tolerance=1e-3, method="damped")


@pytest.mark.parametrize(
    ("text", "end", "dt"),
    [(RIPPLE, 4, 0.1), (RIPPLE, 4, 0.07), (PULSE, 1000, 0.5), ("1 + sin(t) + 9*(2.001<t<2.002)*(i==1)", 4, 0.01)],
)
def test_a_coarse_dt_warns(text, end, dt):
    with pytest.warns(ctebd.ResultWarning, match="dt is too coarse"):
        ctebd.run(model="tasep", N=4, alpha=text, beta=0.6, times=end, chi=4, dt=dt)


@pytest.mark.parametrize(
    ("text", "dt"), [(RIPPLE, 0.001), ("0.9*(t < 1.234)", 0.1), ("1 + sin(3*t)", 0.1), ("mod(t, 1) < 0.5", 0.1)]
)
def test_a_fine_dt_does_not(text, dt):
    assert ctebd.run(model="tasep", N=4, alpha=text, beta=0.6, times=[0, 4], chi=4, dt=dt).warning.item() == ""


RUN_OFF = {"model": "tasep", "alpha": "0.3 if t<0 else 0", "beta": 0.6, "initial": "steady"}


@pytest.mark.parametrize(
    "way", [{"tolerance": 1e-5, "method": "damped"}, {"chi": 4, "dt": 0.01}, {"method": "exact"}], ids=str
)
def test_a_run_off_starts_from_the_steady_state_before_it(way):
    truth = density(lambda t: 0, [0, 2], dense.steady(dense.tasep(4, 0.3, 0.6)))
    np.testing.assert_allclose(ctebd.run(**RUN_OFF, N=4, times=2, **way).density[0], truth, atol=1e-5)


@pytest.mark.parametrize(
    ("way", "error"), [({"tolerance": 1e-5, "method": "damped"}, 1e-5), ({"chi": 8, "dt": 0.1}, 1e-3)], ids=str
)
def test_at_any_length(way, error):
    """News of the closed entry has not reached the far half by then."""
    steady = ctebd.run(model="tasep", N=40, alpha=0.3, beta=0.6, times="steady", method="exact").density.values[0]
    start, later = ctebd.run(**RUN_OFF, N=40, times=[0, 3], **way).density.values
    np.testing.assert_allclose(start, steady, atol=error)
    np.testing.assert_allclose(later[20:], steady[20:], atol=error)
    assert later[0] < 0.1
