import pickle

import numpy as np
import pytest

from ctebd.models.builtin import MODELS
from ctebd.models.errors import ModelError
from ctebd.models.expression import evaluate, parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*x^2", 19),
        ("-x**2", -9),
        ("1E-2 * x + 2.e1", 20.03),
        ("7 // 2 + 7 % x + mod(-1, x)", 6),
        ("(x > 1) + (x > 2) - (x > 0)", 1),
        ("1 < x <= 2", 0),
        ("5 if x == 3 and not x < 0 else 6", 5),
        ("where(x != 3 or x < 0, 1/0, max(x, 4))", 4),
        ("sin(pi/2) + exp(log(x)) + sqrt(abs(-4))", 6),
        ("lambda * \N{GREEK SMALL LETTER ALPHA}", 9),
    ],
)
def test_arithmetic(text, value):
    expression = parse(text)
    assert evaluate(expression, **dict.fromkeys(expression.names, 3.0)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "no function"),
        ("x.real", "cannot read"),
        ("[x for x in y]", "cannot read"),
        ("'text'", "cannot read"),
        ("x << 2", "cannot read"),
        ("1j", "cannot read"),
        ("x # more", "cannot read"),
        ("0,5*t", "comma"),
        ("2t", r"\*"),
        ("sine(t)", "did you mean 'sin'"),
        ("sin(t, 1)", "takes 1"),
        ("2 * nan", "not a finite"),
        ("1+" * 600 + "1", "1000 characters"),
        ("-" * 900 + "1", "nests|cannot read"),
        ("(" * 400 + "1" + ")" * 400, "cannot read"),
        ("9" * 900, "cannot read"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(ModelError, match=cause):
        parse(text)


def test_a_tower_of_powers_overflows_at_once():
    assert evaluate(parse("9**9**9**9")) == np.inf


def test_a_driven_rate_is_vectorised_and_can_be_sent_to_a_worker():
    chain = MODELS["tasep"].chain(4, {"alpha": parse("t"), "beta": 1.0, "hop": parse("a*i + t"), "a": parse("N/2")})
    entry, hop, leave = (event.rates_at(np.array([0, 0.5])) for event in pickle.loads(pickle.dumps(chain)).events)
    assert entry.tolist() == [[0, 0, 0, 0], [0.5, 0, 0, 0]]
    assert hop.tolist() == [[2, 4, 6], [2.5, 4.5, 6.5]]
    assert leave.tolist() == [[0, 0, 0, 1]] * 2


def test_a_driven_rate_is_checked_whenever_it_is_used():
    hop = MODELS["tasep"].chain(4, {"alpha": 1.0, "beta": 1.0, "hop": parse("4 - i - t")}).events[1]
    with pytest.raises(ModelError, match=r"hop: the rate is -0\.5 at site 3 at t = 1\.5"):
        hop.rates_at(np.array([1.0, 1.5]))


def test_round_off_does_not_make_a_rate_negative():
    assert 1 - 0.9 - 0.1 < 0
    chain = MODELS["tasep"].chain(3, {"alpha": 0.9, "beta": parse("1 - alpha - 0.1")})
    assert [event.boundary for event in chain.events] == ["left", None]
