"""A gene's coding sequence, and the rates along it."""

import re
from collections.abc import Iterator

import numpy as np

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading import limits

STOPS = ("TAA", "TAG", "TGA")
_STARTS = ("ATG", "GTG", "TTG")  # bacteria use all three
_NOT_A_BASE = re.compile(r"[^ACGTURYSWKMBDHVN]")  # with IUPAC's letters for an uncertain base


def read_codons(text: str) -> list[str]:
    """From FASTA or bare letters, in capitals. Spaces and the numbers of a GenBank listing are skipped."""
    parts: list[str] = []
    has_title = has_ended = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line == "//" and parts:  # GenBank's end of a record
            has_ended = True
        if not line or line.startswith((";", "#", "//")):
            continue
        if has_ended or (line.startswith(">") and (has_title or parts)):
            raise StudyError(f"line {number}, {show(line)}: a second record starts here; keep one gene in a file")
        if line.startswith(">"):
            has_title = True
        elif line != "ORIGIN":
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


def look_up(codons: list[str], rates: dict[str, float]) -> np.ndarray:
    """Up to the first stop codon that has no rate."""
    values: list[float] = []
    for place, codon in enumerate(codons, 1):
        if (rate := rates.get(as_dna(codon))) is not None:
            values.append(rate)
        elif as_dna(codon) not in STOPS:
            raise StudyError(f"codon {place}, {codon}, is not in the table")
        elif place == 1:
            raise StudyError(f"it starts with the stop codon {codon}")
        else:
            break
    return np.array(values)


def doubts_about_gene(codons: list[str], rates: dict[str, float]) -> Iterator[str]:
    """Signs that it is not a coding sequence alone, in its reading frame."""
    advice = "check the reading frame, and leave out any untranslated ends"
    if as_dna(codons[0]) not in _STARTS:
        yield f"it begins with {codons[0]}, which is not a start codon; {advice}"
    place = next((k for k, codon in enumerate(codons, 1) if as_dna(codon) in STOPS), None)
    if place is None:
        return
    stop = codons[place - 1]
    rate, where = rates.get(as_dna(stop)), f"at codon {place} of {len(codons)}"
    if rate == 0:
        yield f"the stop codon {stop}, {where}, has the rate 0, so nothing leaves it; to end before it, write NA"
    elif place < len(codons) and rate is None:
        yield f"the stop codon {stop} ends the sequence {where}; {advice}"
    elif place < len(codons):
        yield f"the stop codon {stop} is inside it, {where}, and has a rate, so particles run through it; {advice}"


def as_dna(codon: str) -> str:
    return codon.upper().replace("U", "T")
