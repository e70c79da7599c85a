"""Titles, headers and summaries that hold a number, and so look like a row of data."""

import re
from collections import Counter

from ctebd.study.reading.files import words
from ctebd.study.reading.files.rows import Row
from ctebd.study.reading.files.table import Table

_SUMMARY = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum|mean|average|avg|median|std(dev)?|stdev|s\.?d\.?|sem|var(iance)?|count"
    r"|min(imum)?|max(imum)?)( (rate|value|of).*)?:?",
    re.IGNORECASE,
)
_CAPTION = re.compile(
    r"\b(table|figure|rates?|gene|run|replicate|rep|sample|experiment|trial|data(set)?|version|page|length|strain)\b",
    re.IGNORECASE,
)
_END_OF_CHAIN = re.compile(
    r"\b(start|stop|first|last|end|entry|exit|init\w*|ter|term\w*|utr|alpha|beta)\b", re.IGNORECASE
)
_FIX = "remove it, or put # before it"


def refuse_strays(table: Table) -> None:
    for row in table.rows:
        if _SUMMARY.fullmatch(next(filter(None, row.cells), "")):
            raise row.error(f"this looks like a summary, not a site's rate; {_FIX}")
    if len(table.rows) < 2:
        return
    _refuse_column_numbers(table)
    first = next(column for column, cell in enumerate(table.model.cells) if cell)
    if first in table.model.shape:
        for row in table.rows:
            if row.cell(first) and not words.stands_for_number(row.cell(first)):
                raise row.error(f"expected a rate; if this is a title or a note, {_FIX}")
    elif not any(words.counts_up(table.cells(column)) for column in table.model.shape[:-1]):
        has_header = any(words.RATE_HEADING.fullmatch(name) for name in table.names)
        for end, others in [(table.rows[0], table.rows[1:]), (table.rows[-1], table.rows[:-1])][has_header:]:
            if _stands_out(end, others, first):
                raise end.error(
                    f"its label is unlike the others; if it is a title or a summary, {_FIX}; "
                    "if it is a site's rate, label it as they are"
                )


def _refuse_column_numbers(table: Table) -> None:
    """pandas heads columns without names 0, 1, 2... Only the count of rows could tell that from data."""
    top = table.rows[0]
    if table.names or top.cells != [str(k) for k in range(len(top.cells))]:
        return
    below = table.cells(len(top.cells) - 1)[1:]
    # pandas writes a column's numbers all with a point or all without.
    if len(top.cells) == 1 or len({cell.isdecimal() for cell in below}) == 1:
        raise top.error(f"this may be the header that pandas writes; if so, {_FIX}; if it is data, write 0.0 for 0")


def _stands_out(end: Row, others: list[Row], column: int) -> bool:
    label, labels = end.cell(column), [row.cell(column) for row in others]
    if _END_OF_CHAIN.search(label) or label in labels:
        return False
    kind, count = Counter(map(words.family, labels)).most_common(1)[0]
    if kind and 2 * count > len(labels):
        return words.family(label) != kind and (kind == "codon" or not _is_like_any(label, labels))
    if _CAPTION.search(label) or label.endswith((":", "=")):
        return not any(_CAPTION.search(other) or other.endswith((":", "=")) for other in labels)
    is_wordy = len(end.text.split()) > max(len(row.text.split()) for row in others)
    is_apart = min(abs(end.line - row.line) for row in others) > 1 and others[-1].line - others[0].line < len(others)
    return len(others) > 1 and (is_wordy or is_apart)


def _is_like_any(label: str, labels: list[str]) -> bool:
    """As M1 is like K2."""
    outline = re.sub(r"[^\W\d]", "a", re.sub(r"\d+", "0", label))
    return any(outline == re.sub(r"[^\W\d]", "a", re.sub(r"\d+", "0", other)) for other in labels)
