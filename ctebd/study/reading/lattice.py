"""The `lattice` key."""

import math
from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.models.lattice import OPEN, RING, SMALLEST_RING, Lattice, grid
from ctebd.study.reading import limits
from ctebd.study.reading.files.edges import OPTIONS, SOURCES, read_graph
from ctebd.study.reading.values import about, check_keys, choice, is_graph, listed, truth, whole

_NAMED = {lattice.label: lattice for lattice in (OPEN, RING)}


def read_lattice(value: Any, folder: Path) -> Lattice:
    if isinstance(value, list):
        raise StudyError("write a graph as {edges: [[1, 2], [2, 3]]}")
    if is_graph(value):
        value = {"graph": value}
    if not isinstance(value, dict):
        return _NAMED[choice(value, _NAMED)]
    check_keys(value, ("grid", "periodic", *SOURCES, *OPTIONS))
    if "grid" in value:
        return _read_grid(value)
    if "periodic" in value:
        raise StudyError("periodic: only a grid can be wrapped")
    return read_graph(value, folder)


def _read_grid(given: dict[str, Any]) -> Lattice:
    for key in sorted(given.keys() - {"grid", "periodic", "undirected"}):
        raise StudyError(f"{key}: it does not go with grid")
    with about("undirected"):
        undirected = truth(given.get("undirected", False))
    with about("grid"):
        shape = tuple(whole(length) for length in listed(given["grid"]))
        if len(shape) > 3:
            raise StudyError(f"it has up to three dimensions, not {len(shape)}")
        if min(shape) < 1 or not 2 <= math.prod(shape) <= limits.SITES:
            raise StudyError(
                f"it has from 2 to the limit of {limits.SITES:,} sites, so it cannot be {show(list(shape))}"
            )
    with about("periodic"):
        periodic = given.get("periodic", False)
        wrapped = tuple(map(truth, periodic if isinstance(periodic, list) else [periodic] * len(shape)))
        if len(wrapped) != len(shape):
            raise StudyError(f"give true, false, or one of them for each of the grid's {len(shape)} dimensions")
        if any(wraps and length < SMALLEST_RING for length, wraps in zip(shape, wrapped, strict=True)):
            raise StudyError(
                f"a dimension needs {SMALLEST_RING} sites or more to be wrapped; choose them, as in [false, true]"
            )
    return grid(shape, wrapped, undirected)
