"""The `period` key: a number, or an expression in N and in keys of the rates."""

import math
from collections.abc import Mapping
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.models.expression import Expression, evaluate, parse
from ctebd.study.reading.values import number


def read_period(value: Any) -> float | Expression:
    if isinstance(value, str) and (expression := parse(value)).names:
        return expression
    return period_at(number(value), {})


def period_at(period: Any, values: Mapping[str, Any]) -> float:
    """With the `values` of one point. A model's parameter of that name may be anything that a rate is."""
    value = _number(period, values, ())
    if not 0 < value < math.inf:
        raise StudyError(f"it must be above 0 and finite, not {value:g}")
    return value


def _number(value: Any, values: Mapping[str, Any], open_names: tuple[str, ...]) -> float:
    if isinstance(value, int | float):
        return float(value)
    if not isinstance(value, Expression):
        raise StudyError("it must be one number, the same at every place")
    for name in (name for name in value.names if name not in values or name in open_names):
        raise StudyError(f"it uses {show(name)}, but may use only N and other keys of the rates")
    return float(evaluate(value, **{name: _number(values[name], values, (*open_names, name)) for name in value.names}))
