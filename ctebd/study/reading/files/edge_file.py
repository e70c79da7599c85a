"""A file of edges, one to a row."""

import re

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.headings import is_title
from ctebd.study.reading.files.listing import Edge, Listing, as_weight, weight_among
from ctebd.study.reading.files.named_edges import read_named_edges, says_undirected
from ctebd.study.reading.files.rows import LONGEST_LINE, Line, Row, read_lines
from ctebd.study.reading.files.table import Table, check_layout, read_tables, unlike

_ENDS = words.EDGE_ENDS
_NOT_A_SITE = re.compile(r"(weight|rate|length|capacity|cost)s?", re.IGNORECASE)
_BRACKETS = re.compile(r"^[ \t]*[(\[]([^()\[\]\n]*)[)\]],?[ \t]*$", re.MULTILINE)
_ARROW = re.compile("(?<![-<=]) ?(--?>|=>|\N{RIGHTWARDS ARROW}) ?")
_OTHER_DIRECTION = re.compile("undirected|<[-=]+>?|\N{LEFTWARDS ARROW}|\N{LEFT RIGHT ARROW}|.+->.+", re.IGNORECASE)
_HARMLESS = ("", "{}", "->")
# As networkx writes them, after the sites. It spells NumPy's numbers with their type.
_ATTRIBUTES = re.compile(r"""\{(['"][^\n]*)?\}(?=\s*(#|$))""")
_ATTRIBUTE = re.compile(r"""['"]([^'"]*)['"]: *(?:np\.\w+\()?(\{[^{}]*\}|'[^']*'|"[^"]*"|[^,)}]*)""")
_TUPLES = re.compile(r"^(\(\d+(?:, \d+)+\))([ \t,;|]+)(\(\d+(?:, \d+)+\))", re.MULTILINE)  # the sites of its grids
_STARTS_AS_EDGE = re.compile(r"\W*\d+(\W+\d|\D{1,4}\d|[,;|\t]+\w)")
_MOST_WORDS = 2  # in an edge between named sites
_NAME_THEM = "name every column in a header, with `from` and `to` over the sites"


def read_edge_list(text: str, weight: str | int | None, named: bool) -> Listing:
    """Its sites are numbers if they can be, unless it is said to be `named`."""
    text, attributes = _without_attributes(text)
    key = weight_among((name for own in attributes.values() for name in own), weight) if attributes else None
    lines = read_lines(_ARROW.sub(" -> ", _BRACKETS.sub(r"\1", _TUPLES.sub(r'"\1"\2"\3"', text))))
    listing = _read_either(lines, None if attributes else weight, named)
    if not key:
        return listing
    weights = {f"line {line}": as_weight(own[key]) for line, own in attributes.items() if key in own}
    return listing._replace(edges=[edge._replace(weight=weights.get(edge.place)) for edge in listing.edges])


def _without_attributes(text: str) -> tuple[str, dict[int, dict[str, str]]]:
    """Each edge is left with {}, which networkx writes for none. The attributes come by the number of their line."""
    lines, attributes = text.split("\n"), {}
    for index, line in enumerate(lines):
        if len(line) <= LONGEST_LINE and (found := _ATTRIBUTES.search(line)):
            lines[index] = line[: found.start()] + "{}"
            if found[1]:
                attributes[index + 1] = dict(_ATTRIBUTE.findall(found[0]))
    return "\n".join(lines), attributes


def _read_either(lines: list[Line], weight: str | int | None, named: bool) -> Listing:
    fault = StudyError("it holds no edges")
    if not named:
        try:
            return _read_numbered(lines, weight)
        except StudyError as error:
            fault = error
    if listing := read_named_edges(lines, weight, forced=named):
        return listing
    raise fault


def _read_numbered(lines: list[Line], weight: str | int | None) -> Listing:
    tables = read_tables(lines, "edge")
    table = next((table for table in tables if table.separator == ","), tables[0])  # a site has no decimals
    named = [[k for k, name in enumerate(table.names) if end.fullmatch(name)] for end in _ENDS]
    is_named = all(len(columns) == 1 for columns in named) and table.is_index(0) == _has_index(table)
    if not is_named:
        _check_nothing_is_lost(table)
    check_layout(table, "edge")
    if is_named:
        heading = weight_among(filter(None, table.names), weight)
        source, target, weights = named[0][0], named[1][0], table.names.index(heading) if heading else None
    else:
        source, target, weights = _unnamed_columns(table, weight)
    undirected, edges = says_undirected(table.names, table.rows), []
    for row in table.rows:
        if source not in row.shape or target not in row.shape:
            raise unlike(row, table, "edge")
        for column, cell in enumerate(row.cells):
            is_unexplained = not is_named and not table.name(column) and column not in table.model.shape
            if (is_unexplained and cell not in _HARMLESS) or (_OTHER_DIRECTION.fullmatch(cell) and not undirected):
                raise row.error(f"{show(cell)} has no meaning here; an edge is two sites, from the first to the second")
        ends = words.to_float(row.cells[source]), words.to_float(row.cells[target])
        edges.append(Edge(f"line {row.line}", *ends, None if weights is None else as_weight(row.cell(weights))))
    return Listing(edges, undirected=undirected)


def _check_nothing_is_lost(table: Table) -> None:
    """An edge that is written unlike the others, or has a name for a site, must not pass for a title or a header."""
    sites = {row.cells[column] for row in table.rows for column in row.shape}
    for row in table.above:
        if _may_be_edge(row, table, sites):
            raise row.error(
                f"expected an edge, as two site numbers laid out as in {show(table.model.text.strip())}; "
                "if this is a title, put # before it, and if sites have names, give the lattice names: true"
            )
        if len(row.cells) == len(table.model.cells):
            sites |= set(row.cells) - set(_HARMLESS)


def _may_be_edge(row: Row, table: Table, sites: set[str]) -> bool:
    cells = [cell for cell in row.cells if cell and cell != "->"]
    if is_title(row) or (_leaves_first_blank(row.text) and cells == [str(k) for k in range(len(cells))]):
        return False  # pandas numbers the columns that have no name
    if _STARTS_AS_EDGE.match(row.text) and not words.DATE.search(row.text):
        return True
    if len(row.cells) == len(table.model.cells) and (row.shape or "{}" in cells):
        return True
    if sum(not words.is_number(cell) for cell in cells) <= _MOST_WORDS and any(map(words.is_number, cells[:2])):
        return True
    # A name may have spaces. Then only the number beside it tells an edge, as `New York 2`, from `Roads in 2020`.
    return any(cell in sites for cell in cells)


def _leaves_first_blank(header: str) -> bool:
    return header.startswith((" ", "\t", ",", ";", "|", '""'))


def _unnamed_columns(table: Table, weight: str | int | None) -> tuple[int, int, int | None]:
    """Those of the two sites, and that of the weights."""
    columns = [column for column in table.model.shape if not (column == 0 and _has_index(table))]
    weights = None
    if len(columns) == 3 and (weight == 3 or _ends_with_weights(table, columns, weight)):
        weights = columns.pop()
    elif len(columns) > 2:
        raise table.rows[0].error(
            "it has more than two numbers, and a weight cannot be told from a site or an index; "
            f"{_NAME_THEM}, or give the lattice weight: 3 if the third of three is the weight"
        )
    else:
        weight_among([], weight)
    if len(columns) < 2:
        raise table.rows[0].error("expected an edge, as two site numbers")
    labels = [cell for cell in table.model.cells[: columns[1]] if cell not in _HARMLESS and not words.is_number(cell)]
    if len(labels) > 1 or any(_NOT_A_SITE.fullmatch(table.name(column)) for column in columns):
        raise table.rows[0].error(f"its two numbers may not be the sites; {_NAME_THEM}")
    if _ENDS[1].fullmatch(table.name(columns[0])) or _ENDS[0].fullmatch(table.name(columns[1])):
        return columns[1], columns[0], weights
    return columns[0], columns[1], weights


def _ends_with_weights(table: Table, columns: list[int], weight: str | int | None) -> bool:
    """Whether the last of three columns is headed so, or cannot be one of sites."""
    if any(_NOT_A_SITE.fullmatch(table.name(column)) for column in columns[:2]):
        return False
    if heading := table.name(columns[2]):
        return weight_among([heading], weight) is not None
    first, second, last = ([cell.isdecimal() for cell in table.cells(column)] for column in columns)
    has_fractions = any(as_weight(cell) % 1 for cell in table.cells(columns[2]))
    return weight is None and (has_fractions or (all(first + second) and not all(last)))


def _has_index(table: Table) -> bool:
    """A header that merely has one name too few may lack that of the weights."""
    if not table.is_index(0):
        return False
    header = table.above[-1].text if table.above else table.heading
    return _leaves_first_blank(header) or table.model.text.startswith('"')
