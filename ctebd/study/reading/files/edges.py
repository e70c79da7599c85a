"""The edges of a graph, from a list or a file."""

from pathlib import Path
from typing import Any

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading import limits
from ctebd.study.reading.files.edge_file import read_edge_rows
from ctebd.study.reading.files.paths import text_of
from ctebd.study.reading.values import about, check_keys, listed, number

MOST_EDGES = 200_000  # two for each site of the largest lattice


def read_edges(value: Any, folder: Path) -> np.ndarray:
    """From {edges: [[1, 2], ...]} or {file: ...}. Shaped (edge, 2), with sites from 1, in the order given."""
    if not isinstance(value, dict):
        raise StudyError(f"write {{edges: [[1, 2], [2, 3]]}} or {{file: edges.csv}}, not {show(value)}")
    check_keys(value, ("edges", "file"))
    if len(value) != 1:
        raise StudyError("give either edges or file")
    if "edges" in value:
        with about("edges"):
            return _checked([_listed_edge(f"edge {k}", item) for k, item in enumerate(listed(value["edges"]), 1)])
    with text_of("file", value["file"], folder) as text:
        return _checked([(f"line {row.line}", source, target) for row, source, target in read_edge_rows(text)])


def _listed_edge(place: str, item: Any) -> tuple[str, float, float]:
    with about(place):
        if not isinstance(item, list) or len(item) != 2:
            raise StudyError(f"{show(item)} is not a pair of sites; write the edges as [[1, 2], [2, 3]]")
        return place, number(item[0]), number(item[1])


def _checked(edges: list[tuple[str, float, float]]) -> np.ndarray:
    if len(edges) > MOST_EDGES:
        raise StudyError(f"there are more than the limit of {MOST_EDGES:,} edges")
    places: dict[tuple[float, float], str] = {}
    for place, source, target in edges:
        for site in source, target:
            if site < 1:
                raise StudyError(f"{place}: there is no site {site:g}; sites are numbered from 1")
            if site > limits.SITES:
                raise StudyError(f"{place}: site {site:g} is past the limit of {limits.SITES:,} sites")
            if site % 1:
                raise StudyError(f"{place}: the site {site} is not a whole number")
        if source == target:
            raise StudyError(f"{place}: the edge from {source:g} to {target:g} is a loop; an edge joins two sites")
        if (first := places.setdefault((source, target), place)) != place:
            raise StudyError(f"{place}: the edge from {source:g} to {target:g} repeats {first}")
    return np.array(list(places), dtype=np.int64)
