"""Power series that are cut off at some order, which is their first axis."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def exponential(rates: np.ndarray | float, orders: int) -> np.ndarray:
    """That of exp(rate s)."""
    return np.array([rates**order / math.factorial(order) for order in range(orders + 1)])


def product(one: Any, other: np.ndarray, times: Callable[[Any, Any], Any] = np.multiply) -> np.ndarray:
    return np.array([sum(times(one[j], other[order - j]) for j in range(order + 1)) for order in range(len(other))])


def quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """`below` is a series of numbers."""
    terms: list[np.ndarray] = []
    for order, own in enumerate(above):
        terms.append((own - sum(below[j] * terms[order - j] for j in range(1, order + 1))) / below[0])
    return np.array(terms)


def logarithm(numbers: np.ndarray) -> np.ndarray:
    orders = np.arange(1, len(numbers))
    return np.append(np.log(numbers[0]), quotient(orders * numbers[1:], numbers) / orders)


def derivatives(numbers: np.ndarray) -> np.ndarray:
    """At 0, from the first on."""
    return numbers[1:] * np.cumprod(np.arange(1, len(numbers)))
