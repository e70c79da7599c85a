"""The `lattice` key."""

import math
from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.models.lattice import OPEN, RING, SMALLEST_RING, Lattice, grid
from ctebd.study.reading import limits
from ctebd.study.reading.files.edges import read_edges
from ctebd.study.reading.values import about, check_keys, choice, listed, whole

_NAMED = {lattice.label: lattice for lattice in (OPEN, RING)}
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}


def read_lattice(value: Any, folder: Path) -> Lattice:
    if isinstance(value, list):
        raise StudyError("write a graph as {edges: [[1, 2], [2, 3]]}")
    if not isinstance(value, dict):
        return _NAMED[choice(value, _NAMED)]
    check_keys(value, ("grid", "periodic", "edges", "file", "undirected"))
    with about("undirected"):
        undirected = _truth(value.get("undirected", False))
    if "grid" in value:
        return _read_grid(value, undirected)
    edges = [*map(tuple, (read_edges({k: v for k, v in value.items() if k != "undirected"}, folder) - 1).tolist())]
    if undirected:
        links: dict[frozenset[int], tuple[int, int]] = {}
        for edge in edges:
            links.setdefault(frozenset(edge), edge)
        edges = list(links.values())
    return Lattice(value.get("file", "graph"), edges=tuple(edges), undirected=undirected)


def _truth(value: Any) -> bool:
    return value if isinstance(value, bool) else _TRUTHS[choice(value, _TRUTHS)]


def _read_grid(given: dict[str, Any], undirected: bool) -> Lattice:
    check_keys(given, ("grid", "periodic", "undirected"))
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
        wrapped = tuple(map(_truth, periodic if isinstance(periodic, list) else [periodic] * len(shape)))
        if len(wrapped) != len(shape):
            raise StudyError(f"give true, false, or one of them for each of the grid's {len(shape)} dimensions")
        if any(wraps and length < SMALLEST_RING for length, wraps in zip(shape, wrapped, strict=True)):
            raise StudyError(
                f"a dimension needs {SMALLEST_RING} sites or more to be wrapped; choose them, as in [false, true]"
            )
    return grid(shape, wrapped, undirected)
