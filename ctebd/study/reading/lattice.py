"""The `lattice` key."""

from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.lattice import OPEN, RING, Lattice
from ctebd.study.reading.files.edges import read_edges
from ctebd.study.reading.values import choice

_NAMED = {lattice.label: lattice for lattice in (OPEN, RING)}


def read_lattice(value: Any, folder: Path) -> Lattice:
    if isinstance(value, list):
        raise StudyError("write a graph as {edges: [[1, 2], [2, 3]]}")
    if not isinstance(value, dict):
        return _NAMED[choice(value, _NAMED)]
    edges = read_edges(value, folder) - 1
    return Lattice(value.get("file", "graph"), edges=tuple(map(tuple, edges.tolist())))
