"""Rows into a table of data, with the names of its columns."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.headings import first_data, is_blank_units, is_decoration, is_header
from ctebd.study.reading.files.rows import SPACE, Line, Row, separators, split, split_all

_SENTENCE = re.compile(r"^Rates \w|\s(by|for|of|at|on|the)\s")


@dataclass(frozen=True)
class Table:
    separator: str
    heading: str  # the header as written, if there is one
    names: list[str]  # of the columns, or empty if the header does not line up with them
    rows: list[Row]
    model: Row  # a row that is laid out as most are
    above: list[Row]  # titles and the header, apart from comments

    @property
    def width(self) -> int:
        return max(len(self.names), len(self.model.cells))

    def name(self, column: int) -> str:
        return self.names[column] if column < len(self.names) else ""

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def is_index(self, column: int) -> bool:
        """Whether it is the column without a name that pandas and R put first."""
        return column == 0 and len(self.names) > 1 and not self.names[0] and 0 in self.model.shape


def read_tables(lines: list[Line], item: str) -> list[Table]:
    """One table, or two where a comma may be a separator or a decimal mark. `item` is what a row holds."""
    tables = [_table(lines, separator, item) for separator in separators(lines)]
    return [table for table in tables if table.separator == "," and len(table.names) > 1] or tables


def check_layout(table: Table, item: str) -> None:
    """Refuse a row in which a value may have slipped into another column."""
    model = table.model
    takes_notes = table.separator != SPACE or len(model.shape) < len(model.cells)
    for row in table.rows:
        extra = row.cells[table.width :]
        if len(row.cells) <= model.shape[-1] or any(map(words.is_number, extra)) or (any(extra) and not takes_notes):
            raise unlike(row, table, item)
    named = len(split(0, table.heading, ",").cells)
    if table.separator == "," and not table.names and 1 < named < len(model.cells):
        digits = [all(map(str.isdecimal, table.cells(column))) for column in range(table.width)]
        if any(left and right for left, right in pairwise(digits)):
            raise model.error(f"it has more cells than the header {show(table.heading)}; write decimals with a point")


def unlike(row: Row, table: Table, item: str) -> StudyError:
    example = "" if row is table.model else f", laid out as in {show(table.model.text.strip())}"
    return row.error(f"expected {'an' if item[0] in 'aeiou' else 'a'} {item}{example}")


def _table(lines: list[Line], separator: str, item: str) -> Table:
    rows = split_all(lines, separator)
    layouts = Counter((row.shape, len(row.cells)) for row in reversed(rows) if row.shape)
    if not layouts:
        if not rows:
            raise StudyError(f"it holds no {item}s")
        raise rows[-1].error(f"it holds no {item} that can be read, since no cell is a plain number")
    # Of layouts that are equally common, the later is data and the earlier a title.
    layout = layouts.most_common(1)[0][0]
    usual = [row for row in rows if (row.shape, len(row.cells)) == layout]
    start = first_data(rows, usual)
    body = rows[start:]
    model = next(row for row in body if (row.shape, len(row.cells)) == layout)
    units = {row.line for header, row in pairwise(rows[:start]) if is_blank_units(row, header)}
    above = headers = [row for row in rows[:start] if not is_decoration(row) and row.line not in units]
    if not headers:  # NumPy writes its header as a comment
        comments = [line for line in lines if line.number < body[0].line and line.comment]
        headers = [split(line.number, line.comment, separator) for line in comments]
    if not headers:
        return Table(separator, "", [], body, model, above)
    names = _names(headers[-1], body, model, separator)
    return Table(separator, headers[-1].text.strip(), names, body, model, above)


def _names(header: Row, body: list[Row], model: Row, separator: str) -> list[str]:
    width, text = len(model.cells), header.text.strip()
    if separator == "," and ", " in text and ", " not in model.text and not is_header(header, model):
        return []  # a sentence
    options = [header.cells]
    if separator == SPACE:
        if width == 1:
            return [text.strip('",;')]
        if _SENTENCE.search(text) and '"' not in text:
            return []
        # A name may have several words, or a unit.
        options = [re.split(r"\s\s+|\t", text), re.split(r"\s+(?![(\[])", text)] if '"' not in text else []
        options.append(split(0, text, SPACE).cells)
    filled = [column for column in range(width) if any(row.cell(column) for row in body)]
    for names in options:
        if len(names) == width or (len(names) > width and separator != SPACE):
            return names
        if len(given := [name for name in names if name]) == len(filled):
            by_column = dict(zip(filled, given, strict=True))
            return [by_column.get(column, "") for column in range(width)]
    # R's write.table, and a printed DataFrame, put nothing over the rows' names.
    has_row_names = model.text.startswith('"') or (separator != "," and words.counts_up([row.cells[0] for row in body]))
    return next((["", *names] for names in options if has_row_names and len(names) == width - 1), [])
