"""What a report consists of, and how it reaches the disk."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Report(NamedTuple):
    answer: str  # what the report found, in a sentence or two
    table: pd.DataFrame
    figure: Figure
    details: pd.DataFrame | None = None  # the data behind a fit


def column_name(axis: str, taken: Sequence[str]) -> str:
    """A model's parameter may be called `a` or `error`, and must not replace the report's own column."""
    return f"{axis} (axis)" if axis in taken else axis


def tabulate(
    rows: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]], axes: Sequence[str], columns: Sequence[str]
) -> pd.DataFrame:
    """A table from pairs of (place on the grid, results). Results that are left out are NaN."""
    lines = [
        [place[axis] for axis in axes] + [results.get(column, float("nan")) for column in columns]
        for place, results in rows
    ]
    return pd.DataFrame(lines, columns=[*(column_name(axis, columns) for axis in axes), *columns])


def save_figure(figure: Figure, stem: Path) -> None:
    figure.savefig(stem.with_suffix(".png"), metadata={"Software": None})
    figure.set_layout_engine("none")  # laying out is half the cost of drawing, and once is enough
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})


def save_table(table: pd.DataFrame, path: Path) -> None:
    safe = table.rename(columns=_inert)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map({cell: _inert(cell) for cell in safe[column].unique()})
    safe.to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def _inert(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    cell = cell.replace("\r", " ")
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t") else cell
