"""Tables with four codons side by side, as the genetic code is printed and as the Kazusa database has them."""

import re

from ctebd.study.reading.files import words
from ctebd.study.reading.files.rows import SPACE, Line, separators, split

_SIDE_BY_SIDE = 4  # two could be a codon and its anticodon
_CODON = re.compile(rf"\b{words.CODON.pattern}\b", re.IGNORECASE)
_COUNT = re.compile(r"\( *\d+\)")  # Kazusa's count of occurrences, after the frequency
_FIELD = re.compile(r"(?<!\()\[([^]:]*)[^]]*\]")  # as in `fields: [triplet] [frequency: per thousand] ([number])`


def one_to_a_line(lines: list[Line]) -> list[Line]:
    """Each codon's block as a line of its own, which keeps its number. Any other table is left as it is."""
    coded = [line for line in lines if _CODON.search(line.text) and re.search(r"\d", line.text)]
    full = [line for line in coded if len(_CODON.findall(line.text)) == _SIDE_BY_SIDE]
    if 2 * len(full) <= len(coded):
        return lines
    separator = separators(list(map(_without_counts, full)))[0]
    first, second, *_ = [k for k, cell in enumerate(_cells(full[0], separator)) if _CODON.fullmatch(cell)] + [0, 0]
    if (width := second - first) < 2:
        return lines
    result = []
    for line in lines:
        cells = _cells(line, separator)
        blocks = [cells[start : start + width] for start in range(0, len(cells), width)]
        if line.number < full[0].number and sum(map(bool, map(_CODON.fullmatch, cells))) < 2:
            blocks = _header(line, blocks)
        elif not any(map(_CODON.fullmatch, cells)):
            blocks = []  # a footer; a codon that is spoilt too is missed when the gene needs it
        elif not any(map(words.stands_for_number, cells[_SIDE_BY_SIDE * width :])):
            blocks = blocks[:_SIDE_BY_SIDE]  # a note may follow
        result += [Line(line.number, "\t".join(block), "") for block in blocks if any(block)]
    return result


def _without_counts(line: Line) -> Line:
    return line._replace(text=_COUNT.sub(SPACE, line.text))


def _cells(line: Line, separator: str) -> list[str]:
    return split(line.number, _without_counts(line).text, separator).cells


def _header(line: Line, blocks: list[list[str]]) -> list[list[str]]:
    """The names of one block's columns, if the line has them."""
    if line.text.lstrip().startswith("fields:"):
        return [_FIELD.findall(line.text)]
    is_repeated = len(blocks) >= _SIDE_BY_SIDE and blocks[0] == blocks[1]
    return blocks[:1] if is_repeated else []
