"""What only a model with a capacity has: that capacity, and the `change` of each reaction."""

from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.models.model import MOST_CAPACITY
from ctebd.models.rates import Rate
from ctebd.study.reading import limits
from ctebd.study.reading.rates import read_rate
from ctebd.study.reading.values import listed, whole


def read_capacity(value: Any, folder: Path) -> Rate:
    """It takes the forms of a rate, and a list has a value for each site."""
    return read_rate({"sites": value} if isinstance(value, list) else value, folder, "capacity", in_expression=True)


def read_change(value: Any) -> tuple[int, ...]:
    steps = whole_numbers(value, least=-MOST_CAPACITY)
    if len(steps) > limits.SPAN:
        raise StudyError(f"it spans {len(steps)} sites, more than the limit of {limits.SPAN}")
    if not any(steps):
        raise StudyError("it changes nothing")
    return steps


def whole_numbers(value: Any, least: int) -> tuple[int, ...]:
    """From a list, or from text with spaces or commas between them."""
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    numbers = tuple(map(whole, listed(words)))
    for own in (own for own in numbers if not least <= own <= MOST_CAPACITY):
        raise StudyError(f"{show(own)} is not from {least:,} to the limit of {MOST_CAPACITY:,}")
    return numbers
