"""A file of edges, one to a row."""

import re

from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.headings import is_title
from ctebd.study.reading.files.rows import Row, read_lines
from ctebd.study.reading.files.table import Table, check_layout, read_tables, unlike

_ENDS = [
    re.compile(rf"({names})([ _]?(site|node|id))?", re.IGNORECASE)
    for names in ("from|source|src|start|origin|tail", "to|target|dst|dest|destination|end|head")
]
_NOT_A_SITE = re.compile(r"(weight|rate|length|capacity|cost)s?", re.IGNORECASE)
_BRACKETS = re.compile(r"^[ \t]*[(\[]([^()\[\]\n]*)[)\]],?[ \t]*$", re.MULTILINE)
_ARROW = re.compile("(?<![-<=]) ?(--?>|=>|\N{RIGHTWARDS ARROW}) ?")
_OTHER_DIRECTION = re.compile("undirected|<[-=]+>?|\N{LEFTWARDS ARROW}|\N{LEFT RIGHT ARROW}|.+->.+", re.IGNORECASE)
_HARMLESS = ("", "{}", "->")  # networkx writes {} for an edge without attributes
_ATTRIBUTES = re.compile(r"\{'")  # and this for one with some
_STARTS_AS_EDGE = re.compile(r"\W*\d+(\W+\d|\D{1,4}\d|[,;|\t]+\w)")
_MOST_WORDS = 2  # in an edge between named sites
_NAME_THEM = "name every column in a header, with `from` and `to` over the sites"


def read_edge_rows(text: str) -> list[tuple[Row, float, float]]:
    """Each row, with the site that its edge leaves and the site that it enters."""
    tables = read_tables(read_lines(_ARROW.sub(" -> ", _BRACKETS.sub(r"\1", text))), "edge")
    table = next((table for table in tables if table.separator == ","), tables[0])  # a site has no decimals
    named = [[k for k, name in enumerate(table.names) if end.fullmatch(name)] for end in _ENDS]
    is_named = all(len(columns) == 1 for columns in named) and table.is_index(0) == _has_index(table)
    _check_nothing_is_lost(table, is_named)
    check_layout(table, "edge")
    source, target = (named[0][0], named[1][0]) if is_named else _unnamed_ends(table)
    for row in table.rows:
        if source not in row.shape or target not in row.shape:
            raise unlike(row, table, "edge")
        for column, cell in enumerate(row.cells):
            is_unexplained = not is_named and not table.name(column) and column not in table.model.shape
            if (is_unexplained and cell not in _HARMLESS) or _OTHER_DIRECTION.fullmatch(cell):
                raise row.error(f"{show(cell)} has no meaning here; an edge is two sites, from the first to the second")
    return [(row, words.to_float(row.cells[source]), words.to_float(row.cells[target])) for row in table.rows]


def _check_nothing_is_lost(table: Table, is_named: bool) -> None:
    """An edge that is written unlike the others, or has a name for a site, must not pass for a title or a header."""
    for row in table.rows:
        if _ATTRIBUTES.search(row.text) and not is_named:
            raise row.error("it has attributes, which a lattice cannot use; write the edges with data=False")
    sites = {row.cells[column] for row in table.rows for column in row.shape}
    for row in table.above:
        if not is_named and _may_be_edge(row, table, sites):
            raise row.error(
                f"expected an edge, as two site numbers laid out as in {show(table.model.text.strip())}; "
                "if this is a title, put # before it"
            )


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


def _unnamed_ends(table: Table) -> tuple[int, int]:
    columns = [column for column in table.model.shape if not (column == 0 and _has_index(table))]
    if len(columns) > 2:
        raise table.rows[0].error(
            f"it has more than two numbers, and a weight cannot be told from a site or an index; {_NAME_THEM}"
        )
    if len(columns) < 2:
        raise table.rows[0].error("expected an edge, as two site numbers")
    labels = [cell for cell in table.model.cells[: columns[1]] if cell not in _HARMLESS and not words.is_number(cell)]
    if len(labels) > 1 or any(_NOT_A_SITE.fullmatch(table.name(column)) for column in columns):
        raise table.rows[0].error(f"its two numbers may not be the sites, which cannot have names; {_NAME_THEM}")
    if _ENDS[1].fullmatch(table.name(columns[0])) or _ENDS[0].fullmatch(table.name(columns[1])):
        return columns[1], columns[0]
    return columns[0], columns[1]


def _has_index(table: Table) -> bool:
    """A header that merely has one name too few may lack that of the weights."""
    if not table.is_index(0):
        return False
    header = table.above[-1].text if table.above else table.heading
    return _leaves_first_blank(header) or table.model.text.startswith('"')
