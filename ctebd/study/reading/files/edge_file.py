"""A file of edges, one to a row."""

import re

from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.rows import Row, split
from ctebd.study.reading.files.table import Table, check_layout, read_tables, unlike

_ENDS = [
    re.compile(rf"({names})([ _]?(site|node|id))?", re.IGNORECASE)
    for names in ("from|source|src|start|origin|tail", "to|target|dst|dest|destination|end|head")
]
_BRACKETS = re.compile(r"^[ \t]*[(\[]([^()\[\]\n]*)[)\]],?[ \t]*$", re.MULTILINE)
_HARMLESS = ("", "{}", "->", "\N{RIGHTWARDS ARROW}")  # networkx writes {} for an edge without attributes


def read_edge_rows(text: str) -> list[tuple[Row, float, float]]:
    """Each row, with the site that its edge leaves and the site that it enters."""
    tables = read_tables(_BRACKETS.sub(r"\1", text), "edge")
    table = next((table for table in tables if table.separator == ","), tables[0])  # a site has no decimals
    check_layout(table, "edge")
    named = [[k for k, name in enumerate(table.names) if end.fullmatch(name)] for end in _ENDS]
    is_named = all(len(columns) == 1 for columns in named)
    source, target = (named[0][0], named[1][0]) if is_named else _unnamed_ends(table)
    for row in table.rows:
        if source not in row.shape or target not in row.shape:
            raise unlike(row, table, "edge")
        for column, cell in enumerate(row.cells):
            is_unexplained = not is_named and not table.name(column) and column not in table.model.shape
            if cell.lower() == "undirected" or (is_unexplained and cell not in _HARMLESS):
                raise row.error(f"{show(cell)} has no meaning here; an edge is two sites, from the first to the second")
    return [(row, words.to_float(row.cells[source]), words.to_float(row.cells[target])) for row in table.rows]


def _unnamed_ends(table: Table) -> tuple[int, int]:
    columns = [column for column in table.model.shape if not table.is_index(column)]
    # No site is 0, so a count from 0 is an index.
    if len(columns) == 3 and table.rows[0].cell(columns[0]) == "0" and words.counts_up(table.cells(columns[0])):
        columns = columns[1:]
    if len(columns) < 2:
        raise table.model.error("expected an edge, as two site numbers")
    if len(columns) > 2:
        raise table.model.error("it has more than two numbers; head the sites' columns with `from` and `to`")
    numbers = [cell for cell in split(0, table.heading, table.separator).cells if words.is_number(cell)]
    if table.names and len(numbers) == 1 and table.names[columns[1]] in numbers:
        raise table.rows[0].error(f"the line above, {show(table.heading)}, is neither a header nor an edge")
    if _ENDS[1].fullmatch(table.name(columns[0])) or _ENDS[0].fullmatch(table.name(columns[1])):
        return columns[1], columns[0]
    return columns[0], columns[1]
