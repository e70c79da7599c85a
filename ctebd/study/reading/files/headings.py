"""Where a table's titles and header end, and its data begin.

A row that may be data counts as data, so that a spoilt first row is refused and never dropped.
Each row is compared with `model`, a row that is laid out as most are.
"""

import re

from ctebd.study.reading.files import words
from ctebd.study.reading.files.rows import Row

_RULE = re.compile(r"[-=_:+|\s]{4,}")
_NO_UNIT = re.compile(r"[(\[]?([-\N{EN DASH}\N{EM DASH}]*|a\.?u\.?)[)\]]?")
_MOST_TITLES = 20  # rows in which a header is looked for below titles that resemble data


def first_data(rows: list[Row], usual: list[Row]) -> int:
    """The index in `rows` of the first that is data. The `usual` ones have the commonest layout."""
    model = usual[-1]
    # Above site numbers that start at 0 or 1, no site is missing.
    numbered = len(model.shape) > 1 and words.counts_up([row.cells[model.shape[0]] for row in usual])
    header = _plain_header(rows, model)
    for index in range(0 if header is None else header + 1, len(rows)):
        row = rows[index]
        if row is model:
            break
        if is_decoration(row) or is_header(row, model) or (is_title(row) and not is_title(model)):
            continue
        if index and is_blank_units(row, rows[index - 1]):
            continue
        # Over a single column, `Rates` may be a title with the header below it.
        follows_header = header is not None and (len(model.cells) > 1 or not rows[header].text.istitle())
        if follows_header or _may_be_data(row, model, numbered):
            break
    return index


def is_decoration(row: Row) -> bool:
    """A rule, or a row of units."""
    units = [cell for cell in row.cells if not _NO_UNIT.fullmatch(cell)]
    return bool(_RULE.fullmatch(row.text) or (units and all(map(words.UNIT.fullmatch, units))))


def is_blank_units(row: Row, above: Row) -> bool:
    """A row of units such as `-,-`. Alone in its row, or under no header, a dash is a missing rate."""
    is_headed = not above.shape and len(above.cells) == len(row.cells) > 1
    return is_headed and all(map(_NO_UNIT.fullmatch, row.cells))


def is_header(row: Row, model: Row) -> bool:
    """Whether it names the columns, though some of the names may be numbers."""
    first = row.cells[0]
    if any(words.has_decimals(row.cells[column]) for column in row.shape) and 0 not in model.shape:
        return False
    if first != model.cells[0] and (words.SITE_HEADING.fullmatch(first) or words.LABEL_HEADING.fullmatch(first)):
        return len(first) > 1 or not row.shape  # N and I are also amino acids
    if not row.shape:
        return _names_rates(row, model)
    # pandas numbers the columns that have no name.
    numbers = [cell for cell in row.cells if cell]
    if numbers != [str(k) for k in range(len(numbers))]:
        return False
    over_index = len(row.cells) < len(model.cells) or (not first and _is_row_name(model.cells[0]))
    over_label = any(row.cell(k) and cell for k, cell in enumerate(model.cells) if k not in model.shape)
    return over_index or over_label


def _is_row_name(cell: str) -> bool:
    return cell.isdecimal() or (bool(cell) and not words.is_number(cell))


def _plain_header(rows: list[Row], model: Row) -> int | None:
    """The row that heads a column with `rate`, unless something above it is surely data."""
    for index, row in enumerate(rows[:_MOST_TITLES]):
        if row is model or _is_akin(row, model) or (row.shape and _is_all_numbers(row)):
            break
        if not row.shape and len(row.cells) == len(model.cells) and _names_rates(row, model):
            return index
    return None


def _names_rates(row: Row, model: Row) -> bool:
    return any(words.RATE_HEADING.fullmatch(row.cell(column)) for column in model.shape)


def is_title(row: Row) -> bool:
    return words.TITLE.fullmatch(row.text.strip(' \t",;')) is not None


def _is_all_numbers(row: Row) -> bool:
    return len(row.shape) == sum(map(bool, row.cells))


def _is_akin(row: Row, model: Row) -> bool:
    """Whether it has a label of the same kind as the data's. One letter may also name a column."""
    kinds = [(words.family(ours), words.family(theirs)) for ours, theirs in zip(row.cells, model.cells, strict=False)]
    return any(ours and ours == theirs and (ours != "letter" or len(row.cells) == 1) for ours, theirs in kinds)


def _may_be_data(row: Row, model: Row, numbered: bool) -> bool:
    if _is_all_numbers(row) or _is_akin(row, model) or _is_bare_label(row, model):
        return True
    values = [row.cell(column) for column in model.shape]
    if numbered:
        return words.stands_for_number(values[0])
    if len(row.cells) == len(model.cells):
        return any(words.stands_for_number(value) or words.starts_as_number(value) for value in values)
    starts_alike = 0 in model.shape and (0 in row.shape or bool(words.GAP.fullmatch(row.cells[0])))
    # As in `about 1.25` or `ATG 50%`. A longer line is a sentence.
    last = row.cells[-1]
    ends_alike = len(row.cells) <= len(model.cells) + 1 and words.stands_for_number(last) and not last.isdecimal()
    return starts_alike or ends_alike or row.shape == model.shape or any(map(words.has_decimals, values))


def _is_bare_label(row: Row, model: Row) -> bool:
    label, other = row.cells[0], model.cells[0]
    alone = not any(row.cells[1:]) and 0 not in model.shape
    return alone and (len(label), label.isupper()) == (len(other), other.isupper())
