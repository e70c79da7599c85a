"""GraphML, GML, Pajek and Matrix Market files, and networkx's graphs. A file's content tells its format."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import ParseError

from ctebd.errors import ResultWarning, StudyError
from ctebd.models.errors import show
from ctebd.study.reading import limits
from ctebd.study.reading.files import words
from ctebd.study.reading.files.listing import Edge, Listing, as_weight, weight_among

if TYPE_CHECKING:
    import networkx

Weight = str | int | None
_GML_START = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)
_MATRIX_BANNER = re.compile(r"\A\s*%+ ?MatrixMarket", re.IGNORECASE)
_MERE_ID = re.compile(r"n?\d+")
# networkx's readers let through whatever a damaged file raises in them.
_OF_A_DAMAGED_FILE = (ArithmeticError, AttributeError, LookupError, ParseError, RuntimeError, TypeError, ValueError)


def read_format(text: str, weight: Weight) -> Listing | None:
    """None if it is in none of these formats."""
    formats: dict[str, tuple[Any, Callable[[str, Weight], Listing]]] = {
        "GraphML": (re.match(r"\s*<[?!\w]", text), _graphml),
        "Matrix Market": (_MATRIX_BANNER.match(text), _matrix_market),
        "GML": (_GML_START.search(text), _gml),
        "Pajek": (re.search(r"^[ \t]*\*vertices\b", text, re.IGNORECASE | re.MULTILINE), _pajek),
    }
    for name, (is_meant, read) in formats.items():
        if is_meant:
            from networkx import NetworkXException  # slow to load

            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", module="networkx")  # about ports and types, which are not used
                    return read(text, weight)
            except StudyError:
                raise
            except (NetworkXException, *_OF_A_DAMAGED_FILE) as error:
                cause = " ".join(str(error).split())[:200] or type(error).__name__
                raise StudyError(f"it cannot be read as {name}: {cause}") from None
    if re.match(r"\s*(\{\s*\"|(strict +)?(di)?graph\b[^\n]{0,100}\{)", text):
        raise StudyError("JSON and DOT are not read; save it as GraphML, GML, Pajek, Matrix Market or an edge list")
    return None


def listing_of(graph: "networkx.Graph", weight: Weight, defaults: dict[str, Any] | None = None) -> Listing:
    _check_size(len(graph), graph.number_of_edges())
    name_of = {node: _text(node) for node in graph}
    if len(set(name_of.values())) < len(graph):
        raise StudyError("two of its nodes are spelt alike, as 1 and '1' are")
    found = [(source, target, (defaults or {}) | data) for source, target, data in graph.edges(data=True)]
    key = weight_among((name for *_, data in found for name in data if isinstance(name, str)), weight)
    edges = [
        Edge(f"edge {number}", name_of[source], name_of[target], as_weight(data[key]) if key in data else None)
        for number, (source, target, data) in enumerate(found, 1)
    ]
    return Listing(edges, list(name_of.values()), not graph.is_directed())


def _text(node: Any) -> str:
    """NumPy's numbers in a tuple would be spelt with their type."""
    return f"({', '.join(map(_text, node))})" if isinstance(node, tuple) else str(node)


def _check_size(sites: int, edges: int) -> None:
    if sites > limits.SITES:
        raise StudyError(f"it has {sites:,} sites, more than the limit of {limits.SITES:,}")
    if edges > limits.EDGES:
        raise StudyError(f"there are more than the limit of {limits.EDGES:,} edges")


def _labelled(listing: Listing, graph: "networkx.Graph") -> Listing:
    """Most programs number the nodes, and keep their names in an attribute."""
    if all(_MERE_ID.fullmatch(site) for site in listing.sites or ()):
        for key in ("name", "label", "Label"):
            labels = [label for _, label in graph.nodes(data=key) if label not in (None, "")]
            if len(names := list(dict.fromkeys(map(str, labels)))) == len(graph):
                return listing._replace(names=names)
    return listing


def _graphml(text: str, weight: Weight) -> Listing:
    import networkx

    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise StudyError("it declares XML entities or attribute lists, which are refused; save it without a DOCTYPE")
    if not re.search(r"<(\w+:)?graphml\b", text):
        raise StudyError("it is XML, but not GraphML; save it as GraphML")
    if len(re.findall(r"<(?:\w+:)?graph[\s>]", text)) != 1:
        raise StudyError("it must hold one graph, with none nested in it")
    text = text.lstrip().replace("<graphml>", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">')
    graph = networkx.parse_graphml(text, force_multigraph=True)
    return _labelled(listing_of(graph, weight, graph.graph.get("edge_default")), graph)


def _gml(text: str, weight: Weight) -> Listing:
    import networkx

    text = _GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)  # a link may be listed both ways
    text = re.sub(r'"[^"]*"|(?<![\w.])(\d+)([eE][-+]?\d+)', _with_point, text)
    graph = networkx.parse_gml(text, label=None)
    return _labelled(listing_of(graph, weight), graph)


def _with_point(number: re.Match[str]) -> str:
    """networkx would read 1e-05 as 1, and an attribute e."""
    return f"{number[1]}.0{number[2]}" if number[1] else number[0]


def _pajek(text: str, weight: Weight) -> Listing:
    """networkx reads only a full list of vertices and one section of pairs, so the file is put in that form first."""
    import networkx

    bare = re.sub(r"^[ \t]*[%#].*", "", text, flags=re.MULTILINE)
    parts = re.split(r"^[ \t]*\*(\w+)(.*)", bare, flags=re.MULTILINE)
    vertices, pairs = list[str](), {"arcs": list[list[str]](), "edges": list[list[str]]()}
    for kind, heading, body in zip(map(str.lower, parts[1::3]), parts[2::3], parts[3::3], strict=True):
        lines = [line.strip() for line in body.split("\n") if line.strip()]
        if kind == "vertices" and not vertices:
            vertices = _pajek_vertices(int(heading.split()[0]), lines)
        elif kind in ("arcs", "edges", "arcslist", "edgeslist", "matrix"):
            pairs["edges" if "edges" in kind else "arcs"] += _pajek_pairs(kind, lines, len(vertices))
        elif kind != "network":
            raise StudyError(f"it must hold one network, but has a section {show('*' + kind)}")
    kind = "arcs" if pairs["arcs"] else "edges"
    if pairs["arcs"]:  # among arcs, an edge is one each way
        pairs["arcs"] += [*pairs["edges"], *([second, first, *rest] for first, second, *rest in pairs["edges"])]
    _check_size(len(vertices), len(pairs[kind]))
    graph = networkx.parse_pajek([f"*vertices {len(vertices)}", *vertices, f"*{kind}", *map(" ".join, pairs[kind])])
    if len(graph) != len(vertices):
        raise StudyError("two of its vertices have the same label")
    return listing_of(graph, weight)


def _pajek_vertices(count: int, lines: list[str]) -> list[str]:
    import shlex

    _check_size(count, 0)
    labels = {number: str(number) for number in range(1, count + 1)}
    for line in lines:
        found = re.match(r'(\d+)(?:\s+(?:"([^"]*)"|(\S+)))?', line)
        if not found or int(found[1]) not in labels:
            raise StudyError(f"{show(line)} is not one of the {count} vertices")
        labels[int(found[1])] = found[2] or found[3] or found[1]
    return [f"{number} {shlex.quote(label)}" for number, label in labels.items()]


def _pajek_pairs(kind: str, lines: list[str], count: int) -> Iterator[list[str]]:
    """Two vertices, and perhaps a weight."""
    for number, line in enumerate(lines, 1):
        cells = line.split()
        if kind == "matrix":
            if len(cells) != count:
                raise StudyError(f"row {number} of the matrix has {len(cells)} entries, and not {count}")
            found = [[str(number), str(other), cell] for other, cell in enumerate(cells, 1) if as_weight(cell)]
        elif kind.endswith("list"):
            found = [[cells[0], other] for other in cells[1:]]
        else:
            found = [cells[: 3 if cells[2:] and words.starts_as_number(cells[2]) else 2]]
        for pair in found:
            if len(pair) < 2 or not all(end.isdecimal() and 1 <= int(end) <= count for end in pair[:2]):
                raise StudyError(f"{show(line)} does not join two of the {count} vertices")
            yield [str(int(pair[0])), str(int(pair[1])), *(repr(as_weight(cell)) for cell in pair[2:])]


def _matrix_market(text: str, weight: Weight) -> Listing:
    """The entry in row i and column j is the weight of an edge from i to j."""
    from scipy import sparse
    from scipy.io import mminfo, mmread

    weight_among(["weight"], weight)
    banner, *lines = _MATRIX_BANNER.sub("%%MatrixMarket", text).split("\n")
    text = "\n".join([banner, *(line.strip() for line in lines if line.strip()[:1] not in ("", "%")), ""])
    rows, columns, entries, layout, field, symmetry = mminfo(io.StringIO(text))
    if rows != columns or field == "complex" or symmetry not in ("general", "symmetric"):
        raise StudyError(f"a graph needs a real, square matrix, and this is {rows} x {columns}, {field}, {symmetry}")
    _check_size(rows, entries if layout == "coordinate" else 0)
    if entries > 2 * len(text):
        raise StudyError("it has fewer entries than its size says")
    _check_entries(text.split("\n")[2:-1], field, 2 * (layout == "coordinate") + (field != "pattern"))
    matrix = sparse.coo_array(mmread(io.StringIO(text)))
    if (matrix.data[matrix.row == matrix.col] != 0).any():
        warnings.warn("the diagonal of the matrix is left out, since an edge joins two sites", ResultWarning, 2)
    kept = (matrix.data != 0) & (matrix.row < matrix.col if symmetry == "symmetric" else matrix.row != matrix.col)
    found = sorted(
        zip((matrix.row + 1)[kept].tolist(), (matrix.col + 1)[kept].tolist(), matrix.data[kept], strict=True)
    )
    edges = [Edge(f"entry ({i}, {j})", str(i), str(j), None if field == "pattern" else float(x)) for i, j, x in found]
    return Listing(edges, [str(site) for site in range(1, rows + 1)], symmetry == "symmetric")


def _check_entries(lines: list[str], field: str, width: int) -> None:
    """SciPy reads as much of a number as it can, so that 0,5 would be 0."""
    value = re.compile(r"[-+]?\d+" if field == "integer" else r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
    for line in lines:
        cells = line.split()
        if len(cells) != width or not value.fullmatch(cells[-1]) or not all(map(str.isdecimal, cells[:-1])):
            raise StudyError(f"{show(line)} is not an entry of a matrix of the kind {field}")
