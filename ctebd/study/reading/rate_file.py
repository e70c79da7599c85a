"""A file of rates, one to a line, perhaps each with a label. What could be read in two ways is refused."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading import limits

_COMMENT = re.compile(r"^\s*(%|//|!).*|(^|(?<=[\s\d]))#.*")
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eEdD][-+]?[0-9]+)?(?<!,)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_GAP = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|[-?]+|#.*", re.IGNORECASE)
_SUMMARY = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)
_LONGEST_LINE = 1000


class _Row(NamedTuple):
    line: int
    text: str
    words: list[str]
    numbers: list[str]

    @property
    def shape(self) -> tuple[bool, int]:
        """Whether it has a label, and how many numbers."""
        return len(self.words) > len(self.numbers), len(self.numbers)

    def error(self, cause: str) -> StudyError:
        return StudyError(f"line {self.line}, {show(self.text)}: {cause}")


def parse_rates(text: str) -> np.ndarray:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) > 2 * limits.SITES:
        raise StudyError(f"it has more lines than the limit of {limits.SITES:,} sites can use")
    # A comma is either a decimal mark or a separator. Read the file both ways, and see which makes sense.
    readings = [_rows(lines, "")]
    body = readings[0][len(readings[0]) // 2 :]
    if any("," in row.text for row in body) and not all(re.search("[;\t]", row.text) for row in body):
        readings.append(_rows(lines, ","))
    found = []
    errors: list[tuple[int, int, StudyError]] = []  # the reading with the most plain rows explains best
    for rows in readings:
        try:
            found.append(_column(rows))
        except StudyError as error:
            errors.append((-sum((row.shape[1] == 1) + (row.shape[1] > 0) for row in rows), len(errors), error))
    if not found:
        raise min(errors)[2]
    (first, rates), (_, other) = found[0], found[-1]
    if np.array_equal(rates, other):
        return rates
    if any("," in row.text for row in readings[0] if row.line < first.line):  # a header such as site,rate
        return other
    raise first.error("the comma may be a decimal comma or follow a site's number; use a decimal point, or a header")


def _rows(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    word = re.compile(rf'"([^"]*)"|([^\s;|"{separator}]+)')
    rows = []
    for number, line in lines:
        # A spreadsheet's #N/A or #DIV/0! is a missing value, not a comment.
        text = (line if re.search(r"#(N/A|[A-Z/0]+[!?])", line) else _COMMENT.sub("", line)).strip()
        if len(text) > _LONGEST_LINE:
            raise _Row(number, text, [], []).error("the line is too long; write one rate on each line")
        words = [(quoted or bare).strip(" '") for quoted, bare in word.findall(text.replace("\N{MINUS SIGN}", "-"))]
        words = [word for word in (word.rstrip(",") for word in words) if word]
        if words:
            rows.append(_Row(number, text, words, [word for word in words if _NUMBER.fullmatch(word)]))
    return rows


def _column(rows: list[_Row]) -> tuple[_Row, np.ndarray]:
    """The first row of data, and the rates."""
    shapes = Counter(row.shape for row in reversed(rows) if row.numbers)
    if not shapes:
        raise rows[-1].error("it holds no rate") if rows else StudyError("it holds no rates")
    shape = shapes.most_common(1)[0][0]
    start = next(index for index, row in enumerate(rows) if row.shape == shape)
    header, body = rows[:start], rows[start:]
    for row in [*(row for row in header if _is_damaged_data(row, body[0])), *_bare_labels(header, body), *body]:
        if row.shape != shape:
            raise row.error(f"expected a rate, laid out as in {show(body[0].text)}")
        if _SUMMARY.fullmatch(row.words[0]):
            raise row.error("this looks like a summary, not a site's rate; remove it, or put # before it")
    columns = list(zip(*(row.numbers for row in body), strict=True))
    candidates = [column for column in columns[:-1] if not _counts_up(column)] + [columns[-1]]
    if len(candidates) > 1:
        raise body[0].error("it has several numbers; write one rate on each line, after a label or the site's number")
    return body[0], _numbers(body, columns[-1])


def _is_damaged_data(row: _Row, model: _Row) -> bool:
    """Whether a line above the data is more likely a bad rate than a title."""
    last = row.words[-1]
    if len(row.numbers) == len(row.words):
        return True
    like_a_number = re.match(r"[-+]?[.,]?\d", last) and not re.search(r"\d[-/.:]\d+[-/.:]\d", last)
    return len(row.words) == len(model.words) and bool(like_a_number or _GAP.fullmatch(last))


def _bare_labels(header: list[_Row], body: list[_Row]) -> list[_Row]:
    """The line above the data, if it is a label that lost its rate: it follows the header, or is like the rest."""
    if not header or len(header[-1].words) != 1 or len(body[0].words) != 2:
        return []
    label, others = header[-1].words[0], [row.words[0] for row in body]
    alike = all((len(other), other.isupper()) == (len(label), label.isupper()) for other in others)
    named_above = len(header) > 1 and len(header[-2].words) == 2 and header[-1].text[-1] in ",;"
    return header[-1:] if alike or named_above else []


def _counts_up(column: tuple[str, ...]) -> bool:
    return column[0] in ("0", "1") and column == tuple(str(int(column[0]) + k) for k in range(len(column)))


def _numbers(body: list[_Row], column: tuple[str, ...]) -> np.ndarray:
    commas = [(row, word) for row, word in zip(body, column, strict=True) if "," in word]
    if commas and any("." in word for word in column):
        raise commas[0][0].error("it has a comma where other lines have a decimal point")
    if commas and all(_THOUSANDS.fullmatch(word) and ";" not in row.text for row, word in commas):
        raise commas[0][0].error("the comma may mark decimals or thousands; use a decimal point, or none")
    rates = np.array([float(word.lower().replace(",", ".").replace("d", "e")) for word in column])
    for index in np.flatnonzero((rates < 0) | np.isinf(rates))[:1]:
        raise body[index].error("a rate must be finite, and cannot be negative")
    return rates + 0.0
