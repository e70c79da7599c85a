"""However a gene and a table of codons are saved, the reader gives the rates that were meant, or refuses them."""

import itertools
import random
import textwrap
import warnings

import pytest

from ctebd import StudyError
from ctebd.study.reading.files.codon_table import read_codon_table
from ctebd.study.reading.rates import read_rate

CODONS = ["".join(bases) for bases in itertools.product("TCAG", repeat=3)]
AMINO_ACIDS = dict(zip(CODONS, "FFLLSSSSYY**CC*WLLLLPPPPHHQQRRRRIIIMTTTTNNKKSSRRVVVVAAAADDEEGGGG", strict=True))
STOPS = [codon for codon in CODONS if AMINO_ACIDS[codon] == "*"]
SENSE = [codon for codon in CODONS if codon not in STOPS]
LAYOUTS = ["codon rate", "aa codon rate", "codon aa rate", "rate codon", "codon rate copies", "codon anticodon rate"]


def spell(text, rng):
    return rng.choice([text, text.lower(), text.replace("T", "U")])


def draw_table(rng):
    """Its text, its rates, the `column` to ask for, and whether a rate is spoilt."""
    separator, decimal = rng.choice([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("  ", ",")])
    names, stops = rng.choice(LAYOUTS).split(), rng.choice(["rates", "none", "NA", "-", "stop", "#N/A", ""])
    codons = SENSE if stops == "none" else CODONS
    codons = rng.choice([codons, rng.sample(codons, len(codons)), sorted(codons, key=AMINO_ACIDS.get)])
    rates = {codon: round(rng.uniform(0.1, 40), 2) for codon in codons if stops == "rates" or codon in SENSE}
    cells = {codon: f"{rates[codon]}".replace(".", decimal) if codon in rates else stops for codon in codons}
    if is_spoilt := rng.random() < 0.2:
        sense = [codon for codon in codons if codon in SENSE]
        cells[rng.choice([sense[0], sense[-1], rng.choice(sense)])] = rng.choice(["NA", "0.5/s", "?", "1.2.3"])
    spelt = dict(zip(CODONS, spell(" ".join(CODONS), rng).split(), strict=True))
    side_by_side = 1 if "anticodon" in names or (not stops and " " in separator) else rng.choice([1, 1, 4])
    if not stops and " " in separator:
        names = ["codon", "rate"]  # between spaces, only a last cell can be empty
    rows = []
    for codon in codons:
        anticodon = codon[::-1].translate(str.maketrans("ACGT", "TGCA"))
        row = {"codon": spelt[codon], "rate": cells[codon], "aa": AMINO_ACIDS[codon], "anticodon": anticodon}
        rows.append(separator.join(row.get(name, str(rng.randint(2, 16))) for name in names))
    lines = [separator.join(rows[k : k + side_by_side]) for k in range(0, len(rows), side_by_side)]
    if has_header := "anticodon" in names or rng.random() < 0.6:
        units = [separator.join("-" * len(names) * side_by_side)] * rng.randint(0, 1)
        lines = [separator.join(names * side_by_side), *units, *lines]
    column = ("rate" if has_header else 2) if "copies" in names else None
    return "\n".join(rng.choice([[], ["Speeds in yeast"], ["# made up"]]) + lines), rates, column, is_spoilt


@pytest.mark.parametrize("seed", range(2))
def test_a_random_table_gives_its_rates_or_names_a_line(seed):
    rng = random.Random(seed)
    for _ in range(300):
        text, rates, column, is_spoilt = draw_table(rng)
        try:
            assert read_codon_table(text, column)[0] == rates and not is_spoilt, text
        except StudyError as error:
            assert is_spoilt and str(error).startswith("line "), f"{text}\n{error}"


def write_gene(bases, rng):
    bases = spell(bases, rng)
    form = rng.choice(["bare", "fasta", "codons", "genbank", "embl"])
    if form == "codons":
        return " ".join(textwrap.wrap(bases, 3))
    lines = textwrap.wrap(bases, rng.choice([7, 60, 80]) if form in ("bare", "fasta") else 60)
    groups = [" ".join(textwrap.wrap(line, 10)) for line in lines]
    if form == "genbank":
        lines = ["ORIGIN", *(f"{60 * k + 1:9} {line}" for k, line in enumerate(groups)), "//"]
    if form == "embl":
        lines = [*(f"     {line:65} {60 * k + 60:9}" for k, line in enumerate(groups)), "//"]
    return rng.choice(["\n", "\r\n"]).join([">cat 1, ATG to TAA", *lines] if form == "fasta" else lines)


def test_a_random_sequence_gives_its_rates_and_a_warning_unless_it_is_one_whole_gene(tmp_path):
    rng = random.Random(0)
    for _ in range(300):
        rates = {codon: rng.randint(1, 999) / 8 for codon in rng.choice([CODONS, SENSE])}
        before, after = (rng.choices(SENSE, k=rng.choice([0, 0, 2])) for _ in range(2))
        codons = [*before, "ATG", *rng.choices(SENSE, k=rng.randint(0, 50)), rng.choice(STOPS), *after]
        stray = rng.choice(["", "", "", "", "A", "AC"])
        (tmp_path / "table").write_text("".join(f"{codon},{rate}\n" for codon, rate in rates.items()))
        (tmp_path / "gene").write_bytes(write_gene(stray + "".join(codons), rng).encode())
        given = {"file": "table", "sequence": "gene"}
        if stray:
            with pytest.raises(StudyError, match="not a multiple of 3"):
                read_rate(given, tmp_path)
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            values = read_rate(given, tmp_path).values.tolist()
        said = " ".join(str(warning.message) for warning in caught)
        assert values == [rates[codon] for codon in itertools.takewhile(rates.get, codons)]
        assert ("not a start codon" in said) == (codons[0] not in ("ATG", "GTG", "TTG"))
        assert ("the stop codon" in said) == bool(after)
