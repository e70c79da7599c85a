"""A file of rates, one to a row. What could be read in two ways is refused."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.columns import check_order, named_column, only_column
from ctebd.study.reading.files.rows import read_lines
from ctebd.study.reading.files.strays import refuse_strays
from ctebd.study.reading.files.table import Table, check_layout, read_tables

_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


class Column(NamedTuple):
    values: np.ndarray
    heading: str
    table: Table


def read_column(text: str, column: Any = None) -> Column:
    """The rates of the sites, in order. `column` is a header, a number from 1, or None for the only one."""
    return surest_reading(read_tables(read_lines(text), "rate"), partial(_read, column=column), column)


def surest_reading(tables: list[Table], read: Callable[[Table], Column], column: Any) -> Column:
    """Where a comma may be a separator or a decimal mark, the readings that make sense must agree."""
    found, errors = [], []
    for table in tables:
        try:
            found.append(read(table))
        except StudyError as error:
            # Where there seem to be columns, a fault in them is no reason to take the comma for a decimal mark.
            if table.separator == "," and not found and (column is not None or _is_numbered(table)):
                raise
            errors.append(error)
    if not found:
        raise errors[0]
    if not np.array_equal(found[0].values, found[-1].values):
        raise found[0].table.model.error(
            "the comma may be a decimal comma or follow a site's number; use a decimal point, or a header"
        )
    return found[0]


def _is_numbered(table: Table) -> bool:
    rows = table.rows[1:] if table.rows[0].cells == ["0", "1"] and table.cells(0)[1:2] == ["0"] else table.rows
    return len(rows) > 1 and all("," in row.text for row in rows) and words.counts_up([row.cells[0] for row in rows])


def _read(table: Table, column: Any) -> Column:
    refuse_strays(table)
    check_layout(table, "rate")
    chosen = only_column(table) if column is None else named_column(table, column)
    found = read_rates(table, chosen)
    check_order(table, chosen)
    return found


def read_rates(table: Table, column: int, item: str = "rate", signed: bool = False) -> Column:
    """`item` is what a row holds, if that is no rate."""
    return Column(_numbers(table, column, item, signed), table.name(column) if table.names else table.heading, table)


def _numbers(table: Table, column: int, item: str, signed: bool) -> np.ndarray:
    cells = _without_unit(table, column, item)
    for row, cell in zip(table.rows, cells, strict=True):
        if not words.is_number(cell):
            raise row.error(
                f"expected a {item}, as a plain number, in place of {show(cell) if cell else 'an empty cell'}"
            )
    commas = [(row, cell) for row, cell in zip(table.rows, cells, strict=True) if "," in cell]
    if commas and any("." in cell for cell in cells):
        raise commas[0][0].error("it has a comma where other lines have a decimal point")
    if commas and all(_THOUSANDS.fullmatch(cell) and ";" not in row.text for row, cell in commas):
        raise commas[0][0].error("the comma may mark decimals or thousands; use a decimal point, or none")
    rates = np.array([words.to_float(cell) for cell in cells])
    for index in np.flatnonzero((rates < 0) & (not signed) | np.isinf(rates))[:1]:
        raise table.rows[index].error(f"a {item} must be finite" + ", and cannot be negative" * (not signed))
    return rates


def _without_unit(table: Table, column: int, item: str) -> list[str]:
    """A unit that stands apart from the number is dropped, if it is the same on every row."""
    cells, units = [], []
    for row in table.rows:
        number, _, unit = row.cell(column).partition(" ")
        if not words.UNIT.fullmatch(unit):
            number, unit = row.cell(column), row.cell(column + 1)
        cells.append(number)
        units.append(unit if words.UNIT.fullmatch(unit) else "")
        if "%" in units[-1] or "%" in row.cell(column):
            raise row.error(f"expected a {item}, as a plain number, in place of a percentage")
        if units[-1] != units[0]:
            raise row.error(f"its unit differs from that in {show(table.rows[0].text.strip())}")
    return cells
