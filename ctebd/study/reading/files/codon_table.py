"""A table with a rate for each codon."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.codon_blocks import one_to_a_line
from ctebd.study.reading.files.columns import named_column, only_column
from ctebd.study.reading.files.rate_file import Column, read_rates, surest_reading
from ctebd.study.reading.files.rows import Row, read_lines
from ctebd.study.reading.files.sequence import STOPS, as_dna
from ctebd.study.reading.files.table import Table, check_layout, read_tables


def read_codon_table(text: str, column: Any = None) -> tuple[dict[str, float], str]:
    """The rates by codon, spelt as DNA, and the heading of their column."""
    tables = read_tables(one_to_a_line(read_lines(text)), "rate")
    found = surest_reading(tables, partial(_read, column=column), column)
    codons = map(as_dna, found.table.cells(_codon_column(found.table)))
    return dict(zip(codons, found.values.tolist(), strict=True)), found.heading


def _read(table: Table, column: Any) -> Column:
    where = _codon_column(table)
    lines: dict[str, int] = {}
    for row in table.rows:
        if not words.CODON.fullmatch(cell := row.cell(where)):
            raise row.error(f"{show(cell)} is not a codon; if this is a title or a summary, put # before it")
        if as_dna(cell) in lines:
            raise row.error(f"the codon {cell} is repeated; it is also on line {lines[as_dna(cell)]}")
        lines[as_dna(cell)] = row.line
    # A stop codon needs no rate, so its row says nothing about which column holds them.
    sense = replace(table, rows=[row for row in table.rows if as_dna(row.cell(where)) not in STOPS] or table.rows)
    check_layout(sense, "rate")
    chosen = only_column(sense) if column is None else named_column(table, column)
    rows = [row for row in table.rows if as_dna(row.cell(where)) not in STOPS or not _is_blank(row, chosen)]
    table = replace(table, rows=rows or table.rows)
    check_layout(table, "rate")
    return read_rates(table, chosen)


def _is_blank(row: Row, column: int) -> bool:
    """As with NA, a dash or the word stop. A number that cannot be read is not."""
    return not re.search(r"\d", row.cell(column)) or bool(words.SPREADSHEET_ERROR.match(row.cell(column)))


def _codon_column(table: Table) -> int:
    found = [
        k
        for k in range(table.width)
        if 2 * sum(map(bool, map(words.CODON.fullmatch, table.cells(k)))) > len(table.rows)
    ]
    found = [column for column in found if "anti" not in table.name(column).lower()]
    found = [column for column in found if table.name(column).lower() in ("codon", "codons")] or found
    if not found:
        raise table.rows[0].error("expected a codon and its rate, since a sequence is given")
    if len(found) > 1:
        raise table.rows[0].error("several columns hold codons; head the one to use with `codon`")
    return found[0]
