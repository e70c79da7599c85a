"""A file of measurements, one to a row. It is read as a rate file is, but may have gaps, sigmas and coordinates."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading.files import words
from ctebd.study.reading.files.columns import check_order, named_column, only_column
from ctebd.study.reading.files.rate_file import Column, read_rates, surest_reading
from ctebd.study.reading.files.rows import SPACE, Row, read_lines
from ctebd.study.reading.files.strays import refuse_strays
from ctebd.study.reading.files.table import Table, check_layout, read_tables

_TIME = re.compile(r"(t|times?)( ?[(\[/].*|[ _](in )?(s|ms|sec|min|h|seconds|minutes|hours|days))?", re.IGNORECASE)
_CODON = re.compile(r"codons?([ _]?(number|no\.?|index|position))?", re.IGNORECASE)
_MISSING = re.compile(
    r"|nan|<?n[/.]?a\.?>?|n\.?d\.?|#n/a|null|none|missing|[-?.\N{EN DASH}\N{EM DASH}]+", re.IGNORECASE
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_STEADY = ("steady", "inf")
_IN_WORDS = ("state", "patterns")


class Readings(NamedTuple):
    """Measurements in the order given."""

    values: np.ndarray  # NaN where there is no datum
    sigmas: np.ndarray | None
    coordinates: dict[str, list[Any]]  # of each, for those dimensions that are given
    origins: list[str]  # of each, for a message


def read_data(text: str, dims: Sequence[str], column: Any = None, sigma: Any = None) -> Readings:
    """`column` and `sigma` are headers or numbers from 1. A column headed `time`, or as a dim, has coordinates."""
    readings: list[Readings] = []

    def read(table: Table) -> Column:
        readings.append(_read(table, dims, column, sigma))
        return Column(np.nan_to_num(readings[-1].values, nan=np.inf), "", table)

    surest_reading(read_tables(read_lines(text), "value"), read, column)
    return readings[0]


def _read(given: Table, dims: Sequence[str], column: Any, sigma: Any) -> Readings:
    chosen, of_sigma = (None if own is None else named_column(given, own) for own in (column, sigma))
    located = _coordinates(given, dims, {chosen, of_sigma})
    table = _filled(given, located)
    refuse_strays(table)
    check_layout(table, "value")
    if chosen is None:
        rest = [own for own in range(table.width) if own not in (*located.values(), of_sigma)]
        chosen = rest[only_column(_with_columns(table, rest), "value")]
    if chosen == of_sigma:
        raise StudyError("sigma: it names the column of the values themselves")
    if not located.keys() - {"time"}:  # the rows' order is that of the sites
        rest = [own for own in range(table.width) if own not in located.values()]
        check_order(_with_columns(table, rest), rest.index(chosen))
    _refuse_thousands(given, chosen)
    coordinates = {dim: _labels(given, own, dim) for dim, own in located.items()}
    sigmas = None if of_sigma is None else _numbers(given, of_sigma, "sigma")
    origins = [f"line {row.line}, {show(row.text.strip())}" for row in given.rows]
    return Readings(_numbers(given, chosen, "value"), sigmas, coordinates, origins)


def _coordinates(table: Table, dims: Sequence[str], taken: set[int | None]) -> dict[str, int]:
    """The column of each dimension that has one."""
    located = {}
    for dim in ("time", *dims):
        found = [
            own for own, name in enumerate(table.names) if own not in taken and _heads(table, own, name, dim, dims)
        ]
        exact = [own for own in found if table.names[own].casefold() == dim]
        if len(found := exact or found) > 1:
            raise StudyError(
                f"several columns could give the {dim}: {', '.join(show(table.name(own)) for own in found)}"
            )
        if found:
            located[dim] = found[0]
    return located


def _heads(table: Table, column: int, name: str, dim: str, dims: Sequence[str]) -> bool:
    if name.casefold().replace(" ", "_") in (dim, dim.removesuffix("s")):
        return True
    if dim == "time":
        return bool(_TIME.fullmatch(name))
    if dim not in ("site", "bond") or name.casefold() in ("unnamed: 0", "index"):  # pandas's own count of the rows
        return False
    return bool(words.SITE_HEADING.fullmatch(name) or _CODON.fullmatch(name)) and column in table.model.shape


def _refuse_thousands(table: Table, column: int) -> None:
    """Among counts such as 87 and 120, 1.450 may be one too."""
    pointed = [row for row in table.rows if "." in row.cell(column) and words.is_number(row.cell(column))]
    has_counts = any(cell.isdecimal() and len(cell) > 1 for cell in table.cells(column))
    if pointed and has_counts and all(_THOUSANDS.fullmatch(row.cell(column)) for row in pointed):
        raise pointed[0].error("the point may mark decimals or thousands; leave it out, or write a fourth decimal")


def _is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _filled(table: Table, located: dict[str, int]) -> Table:
    """With a number in each gap, and for each steady time, so that the rows are laid out alike."""
    numeric = {column for row in table.rows for column in row.shape if column < table.width} - set(located.values())
    numeric = {own for own in numeric if not (own == 0 and len(numeric) > 1)}  # a site's number cannot be missing
    examples = {own: next(filter(words.is_number, table.cells(own))) for own in numeric}

    def fill(row: Row) -> Row:
        cells = list(row.cells)
        # Between spaces nothing shows which cell is empty, unless all are.
        if table.separator != SPACE or not numeric & set(range(1, len(cells))):
            cells += [""] * (max(numeric, default=0) + 1 - len(cells))
        cells = [examples[k] if k in numeric and _is_missing(cell) else cell for k, cell in enumerate(cells)]
        if "time" in located and row.cell(located["time"]).casefold() in _STEADY:
            cells[located["time"]] = "1e9"
        return _with_cells(row, cells)

    return _with_rows(table, fill)


def _with_columns(table: Table, columns: list[int]) -> Table:
    table = replace(table, names=[table.name(own) for own in columns] if table.names else [])
    found = _with_rows(table, lambda row: _with_cells(row, [row.cell(own) for own in columns]))
    if not found.model.shape:
        raise found.model.error("expected a value beside the coordinates")
    return found


def _with_rows(table: Table, change: Callable[[Row], Row]) -> Table:
    return replace(table, rows=[change(row) for row in table.rows], model=change(table.model))


def _with_cells(row: Row, cells: list[str]) -> Row:
    return row._replace(cells=cells, shape=tuple(k for k, cell in enumerate(cells) if words.is_number(cell)))


def _numbers(table: Table, column: int, item: str, absent: Callable[[str], bool] = _is_missing) -> np.ndarray:
    present, found = [not absent(cell) for cell in table.cells(column)], np.full(len(table.rows), np.nan)
    if rows := [row for row, own in zip(table.rows, present, strict=True) if own]:
        found[present] = read_rates(replace(table, rows=rows), column, item, signed=item == "value").values
    return found


def _labels(table: Table, column: int, dim: str) -> list[Any]:
    if dim in _IN_WORDS:
        return table.cells(column)
    numbers = _numbers(table, column, dim, lambda cell: dim == "time" and cell.casefold() in _STEADY)
    return np.where(np.isnan(numbers), math.inf, numbers).tolist()
