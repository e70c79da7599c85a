"""A graph as its source lists it, before it is checked."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from ctebd.errors import StudyError
from ctebd.models.errors import show, suggest
from ctebd.study.reading.files import words


class Edge(NamedTuple):
    place: str  # where it stands, for a message
    source: float | str  # a site's number, or its name
    target: float | str
    weight: float | None = None


class Listing(NamedTuple):
    edges: list[Edge]
    sites: list[str] | None = None  # in their order, if the source lists them
    undirected: bool = False
    names: list[str] | None = None  # of those sites, if the edges know them by something else


def weight_among(attributes: Iterable[str], wanted: str | int | None) -> str | None:
    """Which of the edges' attributes is their weight. GML files often call it `value`."""
    known = list(dict.fromkeys(attributes))
    by_lower_case = {name.lower(): name for name in known}
    if wanted is None:
        return next((by_lower_case[name] for name in ("weight", "weights", "value") if name in by_lower_case), None)
    if wanted not in known:
        advice = suggest(wanted, known) if known else "they have none"
        raise StudyError(f"weight: the edges have no attribute {show(wanted)}; {advice}")
    return str(wanted)


def as_weight(value: Any) -> float:
    """NaN if it is no number. That is a fault only once a rate uses it."""
    if isinstance(value, str):
        return words.to_float(value.strip()) if words.is_number(value.strip()) else math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
