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
from ctebd.study.reading.files.codon_table import read_codon_table
from ctebd.study.reading.files.paths import text_of
from ctebd.study.reading.files.rate_file import read_column
from ctebd.study.reading.files.sequence import doubts_about_gene, look_up, read_codons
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
        if not expression.is_number:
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
        if "sequence" in given:
            by_codon, heading = read_codon_table(text, given.get("column"))
        else:
            values, heading, _ = read_column(text, given.get("column"))
    label = given["file"]
    if "column" in given:
        label += f"[{given['column']}]"
    if "sequence" in given:
        values = _along_gene(given["sequence"], folder, by_codon)
        label += f" on {given['sequence']}"
    if _is_time(heading) and not may_be_times:
        written = ", ".join(f"{name}: {item}" for name, item in given.items())
        warnings.warn(
            f"file {given['file']!r}: the column {show(heading)} seems to hold times, but is taken as rates; "
            f"for times, write `{key or 'rate'}: 1/dwell` and `dwell: {{{written}}}`",
            ResultWarning,
            stacklevel=2,
        )
    return Table(values, label)


def _along_gene(name: Any, folder: Path, by_codon: dict[str, float]) -> np.ndarray:
    with text_of("sequence", name, folder) as text:
        codons = read_codons(text)
        values = look_up(codons, by_codon)
    for doubt in doubts_about_gene(codons, by_codon):
        warnings.warn(f"sequence {name!r}: {doubt}", ResultWarning, stacklevel=2)
    return values


def _is_time(name: str) -> bool:
    return bool(_TIME.search(name.lower())) and not _PER_TIME.search(name.lower())
