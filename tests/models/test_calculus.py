import numpy as np
import pytest

from ctebd.models.calculus import derivative
from ctebd.models.expression import _OPERATIONS, evaluate, fold, parse

SMOOTH = [
    "3 * x^2 - x / (1 + x) + +x - -x",
    "sin(x) * cos(2 * x) + tan(x)",
    "sinh(x) / cosh(x^2) + tanh(y * x)",
    "exp(-x) * log(x) + log10(x + y) + sqrt(x)",
    "y^x + x^x + pow(x, y)",
    "abs(x - 1) * sign(x) + floor(x) + ceil(3 * x)",
    "min(x, y) + max(x^2, 0.1) + mod(5 * x, 1) + 3 % x + 2 // x",
    "x^2 if x < 1 and not x >= 2 or x == 5 else 3 * x",
    "x * (x <= y) * (x > 0.1) * (x != 3)",
]


def slope(text, **values):
    tree = derivative(parse(text).tree, lambda name: float(name == "x"))
    with np.errstate(all="ignore"):
        return fold(tree, values.__getitem__)


@pytest.mark.parametrize("text", SMOOTH)
def test_a_derivative_is_the_limit_of_differences(text):
    x, step = np.array([0.37, 0.71, 1.23]), 1e-6
    above, below = (evaluate(parse(text), x=x + side, y=0.9) for side in (step, -step))
    np.testing.assert_allclose(slope(text, x=x, y=0.9), (above - below) / (2 * step), rtol=1e-7)


def test_every_operation_is_tried():
    def operations(tree):
        return {tree[0]}.union(*map(operations, tree[1:])) if isinstance(tree, tuple) else set()

    assert set().union(*(operations(parse(text).tree) for text in SMOOTH)) == set(_OPERATIONS)


@pytest.mark.parametrize(
    "text", ["abs(x - 1)", "min(1, x)", "max(x, 2 - x)", "floor(x)", "mod(x, 1)", "2 if x < 1 else 3", "sqrt(x - 1)"]
)
def test_a_kink_or_a_jump_has_no_derivative(text):
    assert not np.isfinite(slope(text, x=1.0))
    assert np.isfinite(slope(text, x=1.5))


@pytest.mark.parametrize("text", ["min(1, exp(-x * y))", "sqrt(x * y)", "y^x", "(x * y)^0.5", "1 if y < 0 else x * y"])
def test_a_tie_that_the_parameter_does_not_break_is_no_kink(text):
    assert slope(text, x=1.0, y=0.0) == 0
