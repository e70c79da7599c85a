"""A graph as a lattice: from a list of edges, a file or networkx."""

import math
from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.models.lattice import Lattice
from ctebd.study.reading import limits
from ctebd.study.reading.files.edge_file import read_edge_list
from ctebd.study.reading.files.graph_formats import listing_of, read_format
from ctebd.study.reading.files.listing import Edge, Listing
from ctebd.study.reading.files.paths import text_of
from ctebd.study.reading.values import about, is_graph, listed, number, truth, whole

SOURCES = ("edges", "file", "graph")
OPTIONS = ("undirected", "first", "names", "weight")
_LONGEST_NAME = 200


def read_graph(given: dict[str, Any], folder: Path) -> Lattice:
    if sum(source in given for source in SOURCES) != 1:
        raise StudyError("give either grid, edges or file, or in Python a graph")
    options = {}
    for key, read in {"undirected": truth, "first": _read_first, "names": truth, "weight": _read_weight}.items():
        with about(key):
            options[key] = read(given[key]) if key in given else None
    weight, named, first, undirected = (options[key] for key in ("weight", "names", "first", "undirected"))
    if "graph" in given:
        if not is_graph(given["graph"]):
            raise StudyError(f"graph: {show(given['graph'])} is not a networkx graph")
        return _lattice("graph", listing_of(given["graph"], weight), first, undirected)
    if "edges" in given:
        with about("edges"):
            return _lattice("graph", _read_listed(given["edges"], weight, bool(named)), first, undirected)
    with text_of("file", given["file"], folder) as text:
        listing = read_format(text, weight) or read_edge_list(text, weight, bool(named))
        label = given["file"] + {None: "", True: " undirected", False: " directed"}[undirected]
        return _lattice(label + f" [{weight}]" * (weight is not None), listing, first, undirected)


def _read_first(value: Any) -> Any:
    if (first := whole(value)) not in (0, 1):
        raise StudyError(f"sites are counted from 0 or from 1, not from {show(first)}")
    return first


def _read_weight(value: Any) -> Any:
    if not isinstance(value, str) and value != 3:
        raise StudyError(f"give the name of an attribute or a column, or 3 for the third column, not {show(value)}")
    return value


def _read_listed(given: Any, weight: str | int | None, named: bool) -> Listing:
    if weight not in (None, 3):
        raise StudyError("weight: in a list it is an edge's third entry, as in [1, 2, 0.5]")
    items = listed(given)
    for index, item in enumerate(items, 1):
        if not isinstance(item, list) or len(item) not in (2, 3):
            raise StudyError(f"edge {index}: {show(item)} is not a pair of sites; write the edges as [[1, 2], [2, 3]]")
    ends = [end for item in items for end in item[:2]]
    named = named or all(isinstance(end, str) and any(map(str.isalpha, end)) for end in ends)
    edges = []
    for index, item in enumerate(items, 1):
        with about(place := f"edge {index}"):
            source, target = (str(end) if named and isinstance(end, str | int) else number(end) for end in item[:2])
            edges.append(Edge(place, source, target, number(item[2]) if len(item) == 3 else None))
    return Listing(edges)


def _lattice(label: str, listing: Listing, first: int | None, undirected: bool | None) -> Lattice:
    """`first` and `undirected` are None unless the study gives them."""
    if not listing.edges:
        raise StudyError("it holds no edges")
    if len(listing.edges) > limits.EDGES:
        raise StudyError(f"there are more than the limit of {limits.EDGES:,} edges")
    sites = listing.sites or []
    if not sites and any(isinstance(edge.source, str) for edge in listing.edges):
        sites = list(dict.fromkeys(str(end) for edge in listing.edges for end in (edge.source, edge.target)))
    if sites and first is not None:
        raise StudyError("first: it is for an edge list of numbers, but here the sites come in the order of the graph")
    names = _checked_names(listing.names or sites)
    index = {site: position for position, site in enumerate(sites)}
    undirected = listing.undirected if undirected is None else undirected
    found: dict[tuple[int, int], Edge] = {}
    for edge in listing.edges:
        ends = edge.source, edge.target
        source, target = (index[str(end)] if sites else _numbered(edge.place, float(end), first) for end in ends)
        spelt = [show(names[site]) if sites else site + (first != 0) for site in (source, target)]
        what = f"{edge.place}: the edge from {spelt[0]} to {spelt[1]}"
        if source == target:
            raise StudyError(f"{what} is a loop; an edge joins two sites")
        pair = (target, source) if undirected and (target, source) in found else (source, target)
        earlier = found.setdefault(pair, edge)
        if earlier is not edge and not undirected:
            raise StudyError(f"{what} repeats {earlier.place}")
        if earlier.weight != edge.weight:
            found[pair] = earlier._replace(weight=math.nan)
    weights: tuple[float, ...] = ()
    if any(edge.weight is not None for edge in found.values()):
        weights = tuple(1.0 if edge.weight is None else edge.weight for edge in found.values())  # as networkx has it
    if names == tuple(map(str, range(1, len(sites) + 1))):
        names = ()
    return Lattice(label, edges=tuple(found), undirected=undirected, weights=weights, size=len(sites), names=names)


def _checked_names(names: list[str]) -> tuple[str, ...]:
    if len(names) > limits.SITES:
        raise StudyError(f"it has {len(names):,} sites, more than the limit of {limits.SITES:,}")
    for name in names:
        if len(name) > _LONGEST_NAME:
            raise StudyError(f"the name {show(name)} is longer than the limit of {_LONGEST_NAME} characters")
    return tuple(" ".join(name.split()) for name in names)


def _numbered(place: str, site: float, first: int | None) -> int:
    """Counted from 0."""
    start = 1 if first is None else first
    if site < start:
        advice = "; for a list that is counted from 0, give the lattice first: 0" if site == 0 else ""
        raise StudyError(f"{place}: there is no site {site:g}; sites are numbered from {start}{advice}")
    if site - start >= limits.SITES:
        raise StudyError(
            f"{place}: site {site:g} is past the limit of {limits.SITES:,} sites; if the numbers are only names, "
            "give the lattice names: true"
        )
    if site % 1:
        raise StudyError(f"{place}: the site {site} is not a whole number")
    return int(site) - start
