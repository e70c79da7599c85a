"""Numbers, lists, ranges and times, as people write them."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import ModelError, show, suggest
from ctebd.models.expression import evaluate, parse, parse_in
from ctebd.states.mps import MPS
from ctebd.study.reading import limits
from ctebd.study.reading.round_off import without_round_off

_RANGE_KEYS = ("start", "stop", "count", "step", "spacing")
_WHOLE_STEPS = 1e-12  # a step such as 1/3 is rounded, and misses its stop by less than this share of the range


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject` before the message of any error in the input."""
    try:
        yield
    except (StudyError, ModelError) as error:
        raise StudyError(f"{subject}: {error}") from None


def plain(value: Any, depth: int = 0, budget: list[int] | None = None, key: str = "") -> Any:
    """Python's many containers and numbers as the few that YAML gives.

    NumPy's floats in a list become coordinates, so they lose their round-off. Values by site stay as they are.
    """
    budget = budget or [limits.VALUES]
    budget[0] -= 1
    if depth > limits.NESTING:
        raise StudyError(f"it is nested deeper than the limit of {limits.NESTING}")
    if budget[0] < 0:
        raise StudyError(f"it has more than the limit of {limits.VALUES:,} values")
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | MPS) or is_graph(value):
        return value
    if isinstance(value, Real | Decimal):
        return float(value)
    if isinstance(value, Mapping):
        return {str(name): plain(item, depth + 1, budget, str(name)) for name, item in value.items()}
    if hasattr(value, "__fspath__"):
        return value.__fspath__()
    if hasattr(value, "__array__") and (value := np.asarray(value)).ndim == 0:
        return plain(value.item(), depth + 1, budget)
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        pairs = [(plain(item, depth + 1, budget), isinstance(item, np.float64)) for item in value]
        if key != "sites" and pairs and all(computed for _, computed in pairs):
            return without_round_off([item for item, _ in pairs])
        return [without_round_off([item])[0] if computed and key != "sites" else item for item, computed in pairs]
    raise StudyError(f"{show(value)} is not a number, a name, a list or a mapping")


def is_graph(value: Any) -> bool:
    """Whoever holds one of networkx's graphs has loaded networkx already."""
    return "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph)


def check_keys(given: Iterable[str], known: Iterable[str], required: Iterable[str] = ()) -> None:
    given, known = list(given), list(known)
    for key in given:
        if key not in known:
            raise StudyError(f"unknown key {show(key)}; {suggest(key, known)}")
    for key in required:
        if key not in given:
            raise StudyError(f"the key {key!r} is missing")


def choice(value: Any, names: Iterable[str]) -> str:
    """One of `names`, in any case and with any of space, - and _ between its words."""
    by_spelling = {_spelling(name): name for name in names}
    if not isinstance(value, str) or _spelling(value) not in by_spelling:
        raise StudyError(f"{show(value)} is not known; {suggest(value, by_spelling.values())}")
    return by_spelling[_spelling(value)]


def _spelling(name: str) -> str:
    return re.sub(r"[-_\s]+", "-", name.strip().lower())


def literal(text: str) -> float | None:
    """The number that the text spells out, if it does."""
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def number(value: Any) -> float:
    """A finite number, from a number or from text such as "1E-2" or "1/3"."""
    if isinstance(value, str):
        if (result := literal(value)) is None:
            if re.fullmatch(r"\s*[-+]?\d+,\d+\s*", value):
                raise StudyError(f"{show(value)} has a comma; write decimals with a point, and a list in [ ]")
            if (expression := parse(value)).names:
                raise StudyError(f"{show(value)} is not a number")
            result = float(evaluate(expression))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        result = float(value) if isinstance(value, float) or abs(value) < 1e308 else math.inf
    else:
        raise StudyError("it has no value" if value is None else f"{show(value)} is not a number")
    if not math.isfinite(result):
        raise StudyError(f"{show(value)} is not a finite number")
    return result + 0.0  # no negative zero


def whole(value: Any) -> int:
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if (result := number(value)) % 1:
        raise StudyError(f"{show(value)} is not a whole number")
    return int(result)


def truth(value: Any) -> bool:
    return value if isinstance(value, bool) else choice(value, ("true", "false", "yes", "no")) in ("true", "yes")


def listed(value: Any) -> list[Any]:
    if value is None or (isinstance(value, list) and not value):
        raise StudyError("it has no value")
    return value if isinstance(value, list) else [value]


def is_range(value: Any) -> bool:
    return isinstance(value, dict) and not value.keys().isdisjoint(_RANGE_KEYS)


def expand(value: Any, end: Callable[[Any], float] = number, integers: bool = False) -> list[Any]:
    """A value, a range, or a list of both, as one list."""
    items: list[Any] = []
    for item in listed(value):
        items += _range(item, end, integers) if is_range(item) else [item]
        if len(items) > limits.POINTS:
            raise StudyError(f"it has more than the limit of {limits.POINTS:,} values")
    return items


def _range(given: dict[str, Any], end: Callable[[Any], float], integers: bool) -> list[float]:
    check_keys(given, _RANGE_KEYS, required=("start", "stop"))
    if ("count" in given) == ("step" in given):
        raise StudyError("a range needs either a count or a step")
    start, stop = end(given["start"]), end(given["stop"])
    with about("spacing"):
        spacing = choice(given.get("spacing", "linear"), ("linear", "log"))
    if math.isinf(start) or math.isinf(stop):
        raise StudyError("a range cannot reach steady; list it beside the range")
    if "step" in given:
        with about("step"):
            if spacing == "log":
                raise StudyError("a range with spacing: log takes a count, not a step")
            return _stepped(start, stop, end(given["step"]))
    with about("count"):
        count = whole(given["count"])
        if not 1 <= count <= limits.POINTS:
            raise StudyError(f"it must be from 1 to the limit of {limits.POINTS:,}, not {show(count)}")
    if count == 1:
        if start != stop:
            raise StudyError("a range includes both its ends, so its count must be at least 2")
        return [start]
    if spacing == "linear":
        return _evenly(start, (_as_typed(stop) - _as_typed(start)) / (count - 1), count)
    if min(start, stop) <= 0:
        raise StudyError("a range with spacing: log needs a start and a stop above 0")
    inner = [float(f"{x:.12g}") for x in np.geomspace(start, stop, count)[1:-1]]
    return [start, *inner, stop] if not integers else list(dict.fromkeys([start, *map(round, inner), stop]))


def _stepped(start: float, stop: float, step: float) -> list[float]:
    """It ends on `stop` if the steps reach it, and otherwise just before."""
    span = _as_typed(stop) - _as_typed(start)
    if step == 0 or math.isinf(step) or (steps := span / _as_typed(step)) < 0:
        raise StudyError(f"steps of {step:g} do not lead from {start:g} to {stop:g}")
    if steps >= limits.POINTS:
        raise StudyError(f"it gives more than the limit of {limits.POINTS:,} values")
    if (nearest := round(steps)) and math.isclose(steps, nearest, rel_tol=_WHOLE_STEPS):
        return _evenly(start, span / nearest, nearest + 1)
    return _evenly(start, _as_typed(step), math.floor(steps) + 1)


def _evenly(start: float, step: Fraction, count: int) -> list[float]:
    first = _as_typed(start)
    return [float(first + step * k) for k in range(count)]


def _as_typed(value: float) -> Fraction:
    """Exact arithmetic on the decimals as typed gives 0.6, not 0.6000000000000001."""
    return Fraction(repr(value))


def read_times(given: Any, N: int) -> tuple[float, ...]:
    """Ascending and distinct, with steady as inf."""
    times = sorted({_time(item, N) for item in expand(given, lambda end: _time(end, N))})
    if len(times) > limits.TIMES:
        raise StudyError(f"there are more than the limit of {limits.TIMES:,}")
    return tuple(times)


def _time(value: Any, N: int) -> float:
    if value == math.inf or (isinstance(value, str) and value.strip().lower() in ("steady", "inf")):
        return math.inf
    if isinstance(value, str) and literal(value) is None and re.search("[A-Za-z]", value):
        if word := re.search(r"[A-Za-z]{4,}(?![A-Za-z(])", value[:1000]):
            raise StudyError(f"{show(word[0])} is not a time; write a number, a multiple of N such as 2.5N, or steady")
        expression = parse_in(re.sub(r"(?<=[\d.]) ?[Nn]\b", "*N", value), "N")
        value = _tidy(number(float(evaluate(expression, N=float(N)))))
    if (time := number(value)) < 0:
        raise StudyError(f"{time:g} is negative")
    return time


def _tidy(product: float) -> float:
    """Undo the round-off in 0.1 * 3."""
    simple = float(Fraction(product).limit_denominator(10**6))
    return simple if math.isclose(simple, product, rel_tol=1e-15) else product
