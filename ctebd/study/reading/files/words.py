"""What a cell of a table looks like: a number, a spoilt number, a unit, a heading or a label."""

import re


def _any_case(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eEdD][-+]?[0-9]+)?(?<!,)")
SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]\b|NV\b|[A-Z/0]+[!?])")
GAP = _any_case(r"[-+]?(nan|inf|infinity)|<?n[/.]?[ad]\.?>?|null|none|missing|[-?.\N{EN DASH}\N{EM DASH}]+|#.*")
UNIT = re.compile(r"[(\[]?(%|1?/ ?[a-z]+|per [a-z]+|([a-z]+/)?([mµun]?s|sec|min|h)(\^?-1|⁻¹)?|k?Hz)[)\]]?")
CODON = _any_case("[ACGTU]{3}")

RATE_HEADING = _any_case(r"([a-z]+[ _])?(rate|speed)s?( ?[(\[].*)?")
SITE_HEADING = _any_case(r"(site|bond|position|pos|index)s?([ _]?(number|no\.?|index|id))?|unnamed: 0")
LABEL_HEADING = _any_case(r"(codon|label|name|id|i|n|no\.?|nr\.?|edge)s?")
NOTE_HEADING = _any_case(r"(note|comment|remark|unit)s?")
TITLE = _any_case(r"(supp\w*\.? )?(table|figure|fig\.?|sheet) ?S?\d.*|\d+ (codons|sites|bonds|rates|values|edges)\b.*")

EDGE_ENDS = [
    _any_case(rf"({names})([ _]?(site|node|id|name))?")
    for names in ("from|source|src|start|origin|tail", "to|target|dst|dest|destination|end|head")
]

DATE = re.compile(r"\d{4}[-/.]\d+[-/.]\d|\d[-/.]\d+[-/.]\d{4}|\d\d\.\d\d\.\d\d")
_DECIMAL = re.compile(r"(?<![\w.])(\d*|[OolI])[.,]\d")
_SPOILT_WHOLE = re.compile(r"[<>~≈=$] ?\d+|[-+]?\d+([ '_/±+]+[-\d].*|[*?]+|[eE][-+]?)")


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def to_float(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e")) + 0.0


def has_decimals(cell: str) -> bool:
    return bool(_DECIMAL.search(cell)) and not DATE.search(cell)


def starts_as_number(cell: str) -> bool:
    return bool(re.match(r"[-+]?[.,]?\d", cell)) and not DATE.search(cell)


def stands_for_number(cell: str) -> bool:
    """Whether it is a number, a missing one, or one that cannot be read, such as 0.5/s or 50%."""
    if is_number(cell) or GAP.fullmatch(cell) or has_decimals(cell) or _SPOILT_WHOLE.fullmatch(cell):
        return True
    whole = re.match(r"\d+ ?", cell)
    return bool(whole and UNIT.fullmatch(cell[whole.end() :]))


def family(label: str) -> str | None:
    """What the labels of one table have in common, if it is distinctive: ATG and ACT, or s1 and s2."""
    if CODON.fullmatch(label):
        return "codon"
    if re.fullmatch(r"[A-Z*]", label):  # amino acids, and the stop
        return "letter"
    return re.sub(r"\d+", "0", label) if re.search(r"\d", label) and not is_number(label) else None


def counts_up(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2... or 1, 2, 3..."""
    if not is_number(cells[0]) or (first := to_float(cells[0])) not in (0, 1):
        return False
    return all(is_number(cell) and to_float(cell) == first + k for k, cell in enumerate(cells))
