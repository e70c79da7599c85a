import math
import pickle
import random
from contextlib import suppress

import numpy as np
import pytest

from ctebd import StudyError
from ctebd.models.builtin import MODELS
from ctebd.models.errors import ModelError
from ctebd.models.expression import evaluate, parse
from ctebd.study.reading.values import about, number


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
        ("ln(exp(2)) + log10(1000) + pow(x, 2)", 14),
        ("pow(pow, 2) + ln * log10", 18),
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


def test_synonyms_give_the_same_tree():
    assert parse("ln(t) + pow(t, 2)").tree == parse("log(t) + t^2").tree


SUM, PRODUCT, SIGNED, POWER, ATOM = range(5)  # how tightly each binds


def draw(rng, depth):
    """Text with only the brackets that it needs, its value at x = 1.5, and how tightly it binds."""
    if depth == 0:
        return *rng.choice([("x", 1.5), ("2", 2), (".5", 0.5), ("3.", 3), ("25E-1", 2.5), ("pi", math.pi)]), ATOM
    sides = [draw(rng, rng.randrange(depth)) for _ in range(2)]
    (left, a, _), (right, b, _) = sides

    def join(symbol, *needs):
        texts = [text if binds >= need else f"({text})" for (text, _, binds), need in zip(sides, needs, strict=True)]
        return rng.choice([symbol, f" {symbol} "]).join(texts)

    options = [
        (join("+", SUM, PRODUCT), a + b, SUM),
        (join(rng.choice("-\N{MINUS SIGN}"), SUM, PRODUCT), a - b, SUM),
        (join("*", PRODUCT, SIGNED), a * b, PRODUCT),
        (f"-{left}" if sides[0][2] >= SIGNED else f"-({left})", -a, SIGNED),
        (f"max({left},{right})", max(a, b), ATOM),
        (f"({left} if x < 2 else {right})", a, ATOM),
    ]
    if abs(b) > 0.01:
        options.append((join("/", PRODUCT, SIGNED), a / b, PRODUCT))
    if 0.01 < a < 100 and abs(b) < 4:
        options += [(join(rng.choice(["^", "**"]), ATOM, SIGNED), a**b, POWER), (f"pow({left}, {right})", a**b, ATOM)]
        options += [(f"ln({left})", math.log(a), ATOM), (f"log10({left})", math.log10(a), ATOM)]
    return rng.choice(options)


def test_a_random_expression_has_the_value_that_was_written():
    rng = random.Random(0)
    for _ in range(1000):
        text, value, _ = draw(rng, 5)
        assert evaluate(parse(text), x=1.5) == pytest.approx(value, rel=1e-9, abs=1e-9), text


def test_any_text_is_a_finite_number_or_a_study_error():
    rng = random.Random(0)
    pieces = [*"0123..,()+-*/^%<=e x_'#[\\\0²", "pow(", "ln(", "pi", " if ", " else ", " not ", "1e308", "w0"]
    read = 0
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 7)))
        with suppress(StudyError), about("rate"):
            assert math.isfinite(number(text)), text
            read += 1
    assert read > 100
