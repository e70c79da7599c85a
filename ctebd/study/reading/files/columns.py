"""Which column of a table holds the rates."""

import re
from itertools import pairwise
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.rows import SPACE
from ctebd.study.reading.files.table import Table, unlike

_MOST_SHOWN = 8  # columns in a message


def named_column(table: Table, column: Any) -> int:
    """The column with this header, or this number from 1."""
    if isinstance(column, bool) or not isinstance(column, str | int | float) or column == "":
        raise StudyError(f"column: {show(column)} is neither a header nor a number; list whole files for an axis")
    text = column.strip() if isinstance(column, str) else show(column).removesuffix(".0")
    found = [k for k, name in enumerate(table.names) if name == text]
    found = found or [k for k, name in enumerate(table.names) if _spelling(name) == _spelling(text)]
    if re.fullmatch("[0-9]{1,9}", text) and 1 <= int(text) <= table.width and not (found and isinstance(column, str)):
        if found and found != [int(text) - 1]:
            raise StudyError(f"column: {text} is both a column's number and a header; write a header in quotes")
        return int(text) - 1
    if len(found) > 1:
        raise StudyError(f"column: several columns are headed {show(text)}; give its number from 1")
    if not found:
        raise StudyError(
            f"column: there is no column {show(column)}; choose from {_menu(table, list(range(table.width)))}"
        )
    return found[0]


def _spelling(name: str) -> str:
    return " ".join(name.casefold().split())


def only_column(table: Table, item: str = "rate") -> int:
    """The one column that can hold rates. One whose values cannot be read counts too, so no other takes its place."""
    for row in table.rows:
        if not set(table.model.shape) <= set(row.shape) and len(_candidates(table)) <= 1 + _nearly_counts(table):
            raise unlike(row, table, item)
    found = _candidates(table)
    if not found:
        raise table.rows[0].error(
            f"expected a {item} beside the site's number; if these are the {item}s, name their column"
        )
    if len(found) > 1:
        advice = f"write one {item} on each line, or " * (len(table.rows) == 1)
        raise table.rows[0].error(
            f"it has several numbers, or columns for them; {advice}choose with column: {_menu(table, found)}"
        )
    return found[0]


def _candidates(table: Table) -> list[int]:
    numeric = [column for column in table.model.shape if not _numbers_the_rows(table, column)]
    is_settled = len(numeric) == 1 and _is_headed_rates(table, numeric[0])
    others = (
        [] if is_settled else [k for k in range(table.width) if k not in table.model.shape and _is_spoilt(table, k)]
    )
    return sorted(numeric + others)


def _is_headed_rates(table: Table, column: int) -> bool:
    """A title may happen to put the word over the site numbers."""
    return bool(words.RATE_HEADING.fullmatch(table.name(column))) and not (
        column == 0 and words.counts_up(table.cells(0))
    )


def _numbers_the_rows(table: Table, column: int) -> bool:
    name, cells = table.name(column), table.cells(column)
    if _is_headed_sites(table, column):
        return True
    if not words.counts_up(cells):
        return False
    if table.separator == SPACE and table.heading and all(row.text.endswith(" ") for row in table.rows):
        return True  # an empty cell follows
    if words.RATE_HEADING.fullmatch(name) and table.width > 1:
        return False
    if words.LABEL_HEADING.fullmatch(name):
        return True
    if column != table.model.shape[-1]:
        return not name or cells[0].isdecimal()
    # Rates of 1, 2, 3 are believed only where nothing is missing to their right.
    is_last = column == table.width - 1 and not table.model.text.rstrip(" ").endswith((",", ";", "\t"))
    unplaced = [] if table.names and table.width > 1 else re.split(r"[\s,;]+", table.heading)
    return not is_last or any(map(words.SITE_HEADING.fullmatch, unplaced))


def _is_headed_sites(table: Table, column: int) -> bool:
    if column not in table.model.shape or words.to_float(table.model.cells[column]) % 1:
        return False
    return table.is_index(column) or bool(words.SITE_HEADING.fullmatch(table.name(column)))


def _is_spoilt(table: Table, column: int) -> bool:
    name, cells = table.name(column), table.cells(column)
    if words.NOTE_HEADING.fullmatch(name) or words.LABEL_HEADING.fullmatch(name):
        return False
    if column in table.model.shape or (column > 0 and words.RATE_HEADING.fullmatch(name)):
        return True
    filled = [cell for cell in cells if cell]
    if not filled:
        return bool(name)
    if not name and all(cell == "-" for cell in cells) and column < table.model.shape[-1] == table.width - 1 == 2:
        return False  # as in `ATG - 1.25`
    spoilt = [cell for cell in filled if words.stands_for_number(cell) and not words.UNIT.fullmatch(cell)]
    return any(map(words.is_number, filled)) or 2 * len(spoilt) > len(filled)


def _nearly_counts(table: Table) -> bool:
    """Whether the first column has no name, and holds site numbers, though perhaps not in order or not all."""
    cells = table.cells(0)
    numbers = [words.to_float(cell) for cell in cells if words.is_number(cell)]
    if table.name(0) or len(table.model.shape) < 2 or len(numbers) < 2 or min(numbers) not in (0, 1):
        return False
    steps = sum(right - left == 1 for left, right in pairwise(sorted(numbers)))
    return 2 * steps >= len(numbers) and not any(number % 1 for number in numbers)


def check_order(table: Table, chosen: int) -> None:
    """Rates are taken in the file's order, so numbers that say otherwise must not be passed over."""
    numbering = [column for column in range(table.width) if _is_headed_sites(table, column)]
    numbering = [column for column in numbering if not table.is_index(column)] or numbering
    for column in numbering or [0] * _nearly_counts(table):
        if column == chosen:
            continue
        for row in table.rows:
            if column not in row.shape:
                raise row.error("expected a site's number")
        numbers = [words.to_float(cell) for cell in table.cells(column)]
        for row, (left, right) in zip(table.rows[1:], pairwise(numbers), strict=True):
            if right - left != 1:
                raise row.error(
                    f"site {right:g} follows site {left:g}; list every site in order, "
                    f"or, if column {column + 1} does not number the sites, give it another header"
                )


def _menu(table: Table, columns: list[int]) -> str:
    shown = [show(table.name(column)) if table.name(column) else str(column + 1) for column in columns[:_MOST_SHOWN]]
    return ", ".join(shown) + ", ..." * (len(columns) > _MOST_SHOWN)
