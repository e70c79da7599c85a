"""A rate in all its forms."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ctebd.errors import ResultWarning, StudyError
from ctebd.models.errors import show
from ctebd.models.expression import parse
from ctebd.models.rates import Rate, Table
from ctebd.study.reading.files.codons import look_up, rates_by_codon, read_codons
from ctebd.study.reading.files.paths import text_of
from ctebd.study.reading.files.rate_file import read_column
from ctebd.study.reading.values import about, check_keys, listed, literal, number

_FILE_NAME = re.compile(r".*[\w)]\.[A-Za-z]{2,5}")  # no expression ends like this
_TIME = re.compile(r"(?<![a-z])(dwell\w*|(life|wait|waiting)?times?|tau|durations?|residence)(?![a-z])|[(\[]m?s[)\]]")
_PER_TIME = re.compile(r"rate|speed|inverse|\bper\b|1 ?/|/ ?time|-1")


def read_rate(value: Any, folder: Path, key: str = "", in_expression: bool = False) -> Rate:
    """A number may be negative here: it may be an energy or a phase inside another rate.

    A file of times gives a warning, unless `key` is named like a time, or is only used `in_expression`.
    """
    if isinstance(value, dict):
        check_keys(value, ("sites", "file", "column", "sequence"))
        if ("sites" in value) == ("file" in value):
            raise StudyError("give either sites or file")
        if "file" in value:
            return _read_file(value, folder, key, may_be_times=in_expression or _is_time(key))
        if len(value) > 1:
            raise StudyError("column and sequence go with file, not with sites")
        return _read_sites(value["sites"])
    if isinstance(value, str) and literal(value) is None and re.search(r"[^\W\d]", value):
        if _FILE_NAME.fullmatch(name := value.strip()[-200:]):
            raise StudyError(f"{show(value)} is not a number or an expression; for a file, write {{file: {name}}}")
        expression = parse(value)
        if expression.names:
            return expression
    return number(value)


def _read_sites(given: Any) -> Table:
    with about("sites"):
        values = [number(value) for value in listed(given)]
    return Table(np.array(values), f"[{', '.join(f'{value:g}' for value in values[:6])}{', ...' * (len(values) > 6)}]")


def _read_file(given: dict[str, Any], folder: Path, key: str, may_be_times: bool) -> Table:
    with text_of("file", given["file"], folder) as text:
        if given.get("column", "") is None:
            raise StudyError("column: it has no value")
        column = read_column(text, given.get("column"), by_site="sequence" not in given)
        by_codon = rates_by_codon(column) if "sequence" in given else None
    values, label = column.values, given["file"]
    if "column" in given:
        label += f"[{given['column']}]"
    if by_codon is not None:
        with text_of("sequence", given["sequence"], folder) as text:
            values = look_up(read_codons(text), by_codon)
        label += f" on {given['sequence']}"
    if _is_time(column.heading) and not may_be_times:
        written = ", ".join(f"{name}: {item}" for name, item in given.items())
        warnings.warn(
            f"file {given['file']!r}: the column {show(column.heading)} seems to hold times, but is taken as rates; "
            f"for times, write `{key or 'rate'}: 1/dwell` and `dwell: {{{written}}}`",
            ResultWarning,
            stacklevel=2,
        )
    return Table(values, label)


def _is_time(name: str) -> bool:
    return bool(_TIME.search(name.lower())) and not _PER_TIME.search(name.lower())
