"""An edge list whose sites have names."""

import re
import unicodedata
import warnings

from ctebd.errors import ResultWarning
from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.listing import Edge, Listing, as_weight, weight_among
from ctebd.study.reading.files.rows import SPACE, Line, Row, split

_ARROW = "\N{RIGHTWARDS ARROW}"
_SEPARATORS = (_ARROW, "\t", ";", "|", ",")
_QUOTED = re.compile(r'"[^"]*"')
_LAST_DECIMAL = re.compile(r" [-+]?\d+,\d+$")  # its comma is no separator
_NUMBERED_ENDS = [
    re.compile(rf"(node|site|vertex|v|x|id|name)[ _.]?[{marks}]", re.IGNORECASE) for marks in ("1a", "2b")
]
_HIGHEST_HEADER = 20  # rows of titles that may stand above it


def read_named_edges(lines: list[Line], weight: str | int | None, forced: bool) -> Listing | None:
    """None unless it is `forced`, or most of the sites are not numbers."""
    rows = _rows(lines)
    start = next((k + 1 for k, row in enumerate(rows[:_HIGHEST_HEADER]) if _is_header(row, rows[k + 1 :])), 0)
    body = [row for row in rows[start:] if not re.fullmatch(r"[-=:|+,;\s]+", row.text)]  # a rule
    names = _column_names(rows[start - 1], body) if start else []
    source, target = _ends(names)
    sites = {row.cell(column) for row in body for column in (source, target)} - {""}
    if not body or not (forced or 2 * sum(map(_is_name, sites)) > len(sites)):
        return None
    if not start and _stands_alone(body[0], body[1:]):
        raise body[0].error(
            "it may be a header or an edge; put # before a title, or begin the file with a header of `from` and `to`"
        )
    column = 2 if weight in (None, 3) and not names else None
    if column is None and (heading := weight_among(filter(None, names), weight)):
        column = names.index(heading)
    edges = []
    for row in body:
        first, second = row.cell(source), row.cell(target)
        rest = [cell for cell in row.cells[len(names) or 2 :] if cell not in ("", "{}")]
        is_weight = not names and len(rest) == 1 and words.is_number(rest[0]) and bool(row.cell(2))
        if (
            not first
            or not second
            or "{}" in second
            or (rest and not is_weight)
            or re.search("<-|<=|\N{LEFTWARDS ARROW}", row.text)
        ):
            raise row.error(
                "expected an edge, as two names and perhaps a weight; put a name that has spaces in quotes, and "
                "give further columns a header"
            )
        given = row.cell(column) if column is not None else ""
        edges.append(
            Edge(
                f"line {row.line}",
                first,
                second,
                as_weight(given) if is_weight or (names and column is not None) else None,
            )
        )
    _warn_of_slips(edges)
    return Listing(edges, undirected=says_undirected(names, body))


def _warn_of_slips(edges: list[Edge]) -> None:
    spellings: dict[str, str] = {}
    for edge in edges:
        for name in str(edge.source), str(edge.target):
            other = spellings.setdefault(" ".join(name.casefold().strip(".*_ ").split()), name)
            if other != name and len(name) > 1:
                message = f"lattice: {edge.place}: {show(name)} and {show(other)} are taken for two different sites"
                warnings.warn(message, ResultWarning, stacklevel=2)
                return


def says_undirected(names: list[str], rows: list[Row]) -> bool:
    """Gephi has a column for it."""
    columns = [column for column, name in enumerate(names) if name.lower() == "type"]
    saying = [row for row in rows for column in columns if row.cell(column).lower() == "undirected"]
    if saying and len(saying) < len(rows):
        raise saying[0].error("it is Undirected and other edges are not; list it both ways, or make all alike")
    return bool(saying)


def _is_name(cell: str) -> bool:
    """Digits and marks alone are more likely numbers with an odd separator. networkx names a grid's sites (0, 1)."""
    return not words.is_number(cell) and (cell.startswith("(") or any(map(str.isalpha, cell)))


def _rows(lines: list[Line]) -> list[Row]:
    texts = {line.number: line.text.replace(" -> ", _ARROW) for line in lines if line.text.strip()}
    texts = {number: unicodedata.normalize("NFKC", text) for number, text in texts.items()}
    bare = [_QUOTED.sub("x", text.strip()) for text in texts.values()]
    marked = [_LAST_DECIMAL.sub("", text) for text in bare]
    separator = next((mark for mark in _SEPARATORS if 2 * sum(mark in text for text in marked) >= len(bare)), SPACE)
    if separator == "\t" and len({text.count("\t") for text in texts.values()}) > 1:  # tabs that line up the text
        texts = {number: re.sub(r"\t[ \t]*", "\t", text) for number, text in texts.items()}
    rows = [split(number, text, separator) for number, text in texts.items()]
    return [row for row in rows if any(row.cells)]


def _headed_ends(cells: list[str], patterns: list[re.Pattern[str]]) -> list[int]:
    found = [[column for column, cell in enumerate(cells) if end.fullmatch(cell)] for end in patterns]
    return [columns[0] for columns in found] if all(len(columns) == 1 for columns in found) else []


def _is_header(row: Row, below: list[Row]) -> bool:
    if ends := _headed_ends(row.cells, words.EDGE_ENDS) or _headed_ends(row.cells, _NUMBERED_ENDS):
        # Sites may be called `start` or `node1` too.
        kinds = {words.family(row.cells[end].lower()) or row.cells[end].lower() for end in ends}
        return not any((words.family(cell.lower()) or cell.lower()) in kinds for own in below for cell in own.cells)
    if below and row.cells in (["", "0", "1"], ["0", "1"]):  # pandas numbers the columns that have no name
        return all(not words.is_number(own.cell(len(row.cells) - 1)) for own in below)
    heads_weights = len(row.cells) == 3 and bool(re.fullmatch("weights?|value", row.cells[2], re.IGNORECASE))
    return heads_weights and _stands_alone(row, below)


def _column_names(header: Row, body: list[Row]) -> list[str]:
    """R's write.table, and a printed DataFrame, put nothing over the rows' numbers."""
    has_index = all(len(row.cells) == len(header.cells) + 1 for row in body)
    return (
        ["", *header.cells] if body and has_index and words.counts_up([row.cells[0] for row in body]) else header.cells
    )


def _ends(names: list[str]) -> list[int]:
    first = int(names[:1] == [""])
    return _headed_ends(names, words.EDGE_ENDS) or _headed_ends(names, _NUMBERED_ENDS) or [first, first + 1]


def _stands_alone(row: Row, others: list[Row]) -> bool:
    return bool(others) and not any(cell in row.cells[:2] for other in others for cell in other.cells[:2])
