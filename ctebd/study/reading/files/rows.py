"""Lines of text into rows of cells, with whichever separator the file uses."""

import csv
import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading.files.words import SPREADSHEET_ERROR, counts_up, is_number

SPACE = " "  # any run of spaces and tabs
LONGEST_LINE = 10_000  # characters: room for hundreds of columns
MOST_LINES = 500_000  # several for each site of the longest chain

_COMMENT = re.compile(r"^\s*(%|//|!|```)|(^|(?<=[\s\d]))#")
_WORD = re.compile(r'"([^"]*)"|([^\s"]+)')
_QUOTED = re.compile(r'"[^"]*"')
_HALF_EMPTY = re.compile(r"\s*(\d+,|,\d+)\s*")
_BETWEEN_WORDS = re.compile(r",[^\W\d]|[^\W\d],\d")
_LOOK_ALIKES = str.maketrans(
    "\N{MINUS SIGN}" + "".join(map(chr, range(0xFF0B, 0xFF1A))), "-+,-./0123456789"
)  # full width
_PADDING = " \t',;"
_SAMPLE = 500  # lines that are enough to tell the separator


class Line(NamedTuple):
    number: int
    text: str  # without its comment
    comment: str


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    shape: tuple[int, ...]  # the columns that hold a number

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def error(self, cause: str) -> StudyError:
        return StudyError(f"line {self.line}, {show(self.text.strip())}: {cause}")


def read_lines(text: str) -> list[Line]:
    lines = []
    for number, line in enumerate(text.translate(_LOOK_ALIKES).split("\n"), 1):
        if not line.strip():
            continue
        mark = _COMMENT.search(line)
        if mark and not SPREADSHEET_ERROR.match(line, mark.start()):
            lines.append(Line(number, line[: mark.start()], line[mark.end() :].strip()))
        else:
            lines.append(Line(number, line, ""))
        if len(lines[-1].text) > LONGEST_LINE:
            raise StudyError(f"line {number} has more than {LONGEST_LINE:,} characters; write one value on each line")
        if len(lines) > MOST_LINES:
            raise StudyError(f"it has more than the limit of {MOST_LINES:,} lines")
    return lines


def split(line: int, text: str, separator: str) -> Row:
    if separator == SPACE:
        cells = [quoted or bare for quoted, bare in _WORD.findall(text)] if '"' in text else text.split()
    elif '"' not in text:
        cells = (text.strip().strip("|") if separator == "|" else text).split(separator)
    else:
        try:
            cells = next(csv.reader([text.strip(" ")], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            cells = [re.sub(r'^\s*"([^"]*)"\s*$', r"\1", cell) for cell in text.split(separator)]
    # A comma is stripped only from the right: ,5 is a half.
    return _row(line, text, [cell.rstrip(_PADDING).lstrip(" \t';") for cell in cells])


def _row(line: int, text: str, cells: list[str]) -> Row:
    return Row(line, text, cells, tuple(column for column, cell in enumerate(cells) if is_number(cell)))


def split_all(lines: list[Line], separator: str) -> list[Row]:
    # A spreadsheet's empty row is only separators. A lone "" is a missing value, and stays.
    rows = [split(line.number, line.text, separator) for line in lines if line.text.strip()]
    rows = [row for row in rows if any(row.cells) or row.text.strip() == '""']
    if separator == SPACE and len({row.shape for row in rows if row.shape}) > 1:
        joined = list(map(_join_words, rows))
        return joined if agreement(joined) > agreement(rows) else rows
    return rows


def _join_words(row: Row) -> Row:
    """Between spaces, a label of several words is one cell."""
    cells: list[str] = []
    for numeric, run in groupby(row.cells, is_number):
        found = list(run)
        cells += found if numeric else [" ".join(found)]
    return _row(row.line, row.text, cells)


def agreement(rows: list[Row]) -> int:
    """How many rows have their numbers in the most usual columns."""
    return max(Counter(row.shape for row in rows if row.shape).values(), default=0)


def separators(lines: list[Line]) -> list[str]:
    """The file's separator, or both the comma and the space where a comma may be a decimal mark, the likelier first."""
    data = [line for line in lines if re.search(r"\d", line.text)]
    data = data[:: len(data) // _SAMPLE + 1]
    bare = [_QUOTED.sub("x", line.text) for line in data]
    for separator in ";|\t":
        if 2 * sum(separator in text for text in bare) < max(len(data), 1):
            continue
        rows = split_all(data, separator)
        if not agreement(rows):
            continue
        # Tabs that only line up the text come in varying numbers.
        uneven = separator == "\t" and len({len(row.cells) for row in rows if row.shape}) > 1
        return [SPACE if uneven and agreement(split_all(data, SPACE)) > agreement(rows) else separator]
    if not any("," in text for text in bare[len(bare) // 2 :]):
        return [SPACE]
    if _has_commas_inside_numbers(bare):
        return [SPACE]
    by_comma, by_space = (agreement(split_all(data, separator)) for separator in (",", SPACE))
    if not by_space or not by_comma:
        return [SPACE if by_space else ","]
    is_likely = by_comma >= by_space
    if any(_HALF_EMPTY.fullmatch(line.text) or (is_likely and _BETWEEN_WORDS.search(line.text)) for line in lines):
        return [","]
    return [",", SPACE] if is_likely else [SPACE, ","]


def _has_commas_inside_numbers(texts: list[str]) -> bool:
    """As in `ATG 1,25`. But `site 1,25` may have a separator, if the next is site 2."""
    rows = [text.split() for text in texts if "," in text]
    marked = [[word for word in row if "," in word] for row in rows if len(row) > 1]
    wholes = [found[0].partition(",")[0] for found in marked if all(map(is_number, found))]
    return 2 * len(wholes) >= len(rows) and not (len(wholes) > 1 and counts_up(wholes))
