"""Rates along a gene, from its coding sequence and a table of codons."""

import re
import warnings

import numpy as np

from ctebd.errors import ResultWarning, StudyError
from ctebd.models.errors import show
from ctebd.study.reading import limits
from ctebd.study.reading.files.rate_file import Column
from ctebd.study.reading.files.table import Table
from ctebd.study.reading.files.words import CODON

_STOPS = ("TAA", "TAG", "TGA")
_NOT_A_BASE = re.compile(r"[^ACGTURYSWKMBDHVN]")  # with IUPAC's letters for an uncertain base


def read_codons(text: str) -> list[str]:
    """From FASTA or bare letters, in capitals. Spaces and the numbers of a GenBank listing are skipped."""
    parts: list[str] = []
    has_title = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.startswith(">"):
            if has_title or parts:
                raise StudyError(f"line {number}, {show(line)}: a second record starts here; keep one gene in a file")
            has_title = True
        elif line and not line.startswith((";", "#", "//")) and line != "ORIGIN":
            parts.append(re.sub(r"^\d+\s|\s\d+$|\s", "", line).upper())
            if letter := _NOT_A_BASE.search(parts[-1]):
                raise StudyError(f"line {number}, {show(line)}: {letter[0]!r} is not a base of DNA or RNA")
    bases = "".join(parts)
    if not bases:
        raise StudyError("it holds no sequence")
    if len(bases) % 3:
        raise StudyError(f"it has {len(bases):,} bases, which is not a multiple of 3; give the coding sequence alone")
    if len(bases) > 3 * (limits.SITES + 1):  # and a stop
        raise StudyError(f"it has more codons than the limit of {limits.SITES:,} sites")
    return [bases[start : start + 3] for start in range(0, len(bases), 3)]


def rates_by_codon(column: Column) -> dict[str, float]:
    where = _codon_column(column.table)
    rates: dict[str, float] = {}
    lines: dict[str, int] = {}
    for row, rate in zip(column.table.rows, column.values, strict=True):
        if not CODON.fullmatch(cell := row.cell(where)):
            raise row.error(f"{show(cell)} is not a codon")
        if (codon := _as_dna(cell)) in rates:
            raise row.error(f"the codon {cell} is repeated; it is also on line {lines[codon]}")
        rates[codon], lines[codon] = float(rate), row.line
    return rates


def look_up(codons: list[str], rates: dict[str, float]) -> np.ndarray:
    values: list[float] = []
    for place, codon in enumerate(codons, 1):
        if (rate := rates.get(_as_dna(codon))) is not None:
            values.append(rate)
        elif _as_dna(codon) not in _STOPS:
            raise StudyError(f"codon {place}, {codon}, is not in the table")
        elif place == 1:
            raise StudyError(f"it starts with the stop codon {codon}")
        else:
            if place < len(codons):
                message = f"the stop codon {codon} ends the sequence at codon {place} of {len(codons)}"
                warnings.warn(f"{message}; check the reading frame", ResultWarning, stacklevel=2)
            break
    return np.array(values)


def _as_dna(codon: str) -> str:
    return codon.upper().replace("U", "T")


def _codon_column(table: Table) -> int:
    found = [
        k for k in range(table.width) if 2 * sum(map(bool, map(CODON.fullmatch, table.cells(k)))) > len(table.rows)
    ]
    found = [column for column in found if "anti" not in table.name(column).lower()]
    found = [column for column in found if table.name(column).lower() in ("codon", "codons")] or found
    if not found:
        raise table.rows[0].error("expected a codon and its rate, since a sequence is given")
    if len(found) > 1:
        raise table.rows[0].error("several columns hold codons; head the one to use with `codon`")
    return found[0]
