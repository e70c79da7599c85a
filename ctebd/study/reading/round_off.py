"""The decimals that `np.arange` and `np.linspace` were meant to give."""

import math
import sys

_DIGITS = 10  # a number with real digits lies within round-off of so short a decimal about once in 100,000
_NOISE = 2 * sys.float_info.epsilon  # of one product and one sum


def without_round_off(values: list[float]) -> list[float]:
    """0.30000000000000004 becomes 0.3, and 1/3 stays. Values that differ are never made equal."""
    if not all(map(math.isfinite, values)):
        return [_short(value) for value in values]
    tidy = _even_decimals(values) or [_short(value) for value in values]
    return tidy if len(set(tidy)) == len(set(values)) else values


def _short(value: float) -> float:
    decimal = float(f"{value:.{_DIGITS}g}")
    return decimal if math.isclose(decimal, value, rel_tol=_NOISE) else value


def _even_decimals(values: list[float]) -> list[float] | None:
    """In a range the error of the step adds up, and is a share of the largest value: its zero may be 2e-16."""
    largest = max(map(abs, values))
    if len(values) < 3 or not 1e-100 < largest < 1e100:  # so that rounding cannot overflow
        return None
    places = _DIGITS - 1 - math.floor(math.log10(largest))
    decimals = [round(value, places) + 0.0 for value in values]
    step = round(decimals[1] - decimals[0], places)
    if step == 0 or decimals[0] != _short(values[0]):
        return None
    for k, (value, decimal) in enumerate(zip(values, decimals, strict=True)):
        if decimal != round(decimals[0] + k * step, places) or abs(value - decimal) > (k + 1) * _NOISE * largest:
            return None
        if 0 < abs(value) < _NOISE * abs(step) / 8:  # no sum of such steps is this small, so it was meant
            return None
    return decimals
