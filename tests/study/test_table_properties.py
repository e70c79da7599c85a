"""However a table is saved, the reader gives the rates that were written, or refuses it."""

import csv
import io
import itertools
import random

import numpy as np
import pandas as pd
import pytest

from ctebd import StudyError
from ctebd.study.reading.files.rate_file import read_column

RATES = [1.25, 12.0, 0.375, 4.5, 2.0]
CODONS = ["ATG", "ACT", "TTG", "GCT", "AAA"]
SHAPES = {
    "one column": {"rate": RATES},
    "site and rate": {"site": range(1, 6), "rate": RATES},
    "label and rate": {"codon": CODONS, "rate": RATES},
    "site, label and rate": {"site": range(1, 6), "codon": CODONS, "rate": RATES},
}


def read(text, column=None):
    return read_column(text, column).values.tolist()


@pytest.mark.parametrize("shape", SHAPES)
def test_what_pandas_and_csv_write(shape):
    frame = pd.DataFrame(SHAPES[shape])
    dialects = [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]
    quotings = [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL]
    for (sep, decimal), index, header, quoting in itertools.product(dialects, [True, False], [True, False], quotings):
        text = frame.to_csv(sep=sep, decimal=decimal, index=index, header=header, quoting=quoting)
        assert read(text) == RATES, text
    assert read(frame.to_string()) == read(frame.to_string(index=False)) == RATES
    frame.columns = range(frame.shape[1])
    assert read(frame.to_csv()) == read(frame.to_csv(sep="\t")) == read(frame.to_string()) == RATES


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("names", [["rate"], ["site", "rate"], ["rate", "site"], ["site", "rate", "error"]])
def test_what_numpy_writes(names, delimiter):
    columns = {"site": range(1, 6), "rate": RATES, "error": [0.1] * 5}
    for form in "%.18e", "%g", "%8.3f":
        file = io.StringIO()
        np.savetxt(file, np.transpose([columns[name] for name in names]), form, delimiter, header=delimiter.join(names))
        assert read(file.getvalue(), "rate" if "error" in names else None) == RATES


def draw_table(rng):
    """Its text, its rates (None if one is spoilt), the `column` to ask for, and whether it is plain."""
    size = rng.randint(3, 8)
    separator, decimal = rng.choice(
        [(",", "."), (", ", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("  ", ",")]
    )
    draw = rng.choice([lambda: rng.randint(1, 9), lambda: round(rng.uniform(0.01, 30), 2)])
    rates = [draw() for _ in range(size)]
    form, first = rng.choice(["{}", "{:g}", "{:.4e}"]), rng.randint(0, 1)
    columns = {
        "rate": [form.format(rate).replace(".", decimal) for rate in rates],
        "site": [str(first + k) for k in range(size)],
        "codon": ["".join(rng.choices("ACGT", k=3)) for _ in rates],
        "error": [f"0{decimal}{rng.randint(1, 99)}" for _ in rates],
    }
    names = rng.choice(["rate", "site rate", "codon rate", "site codon rate", "rate site", "site rate error"]).split()
    has_header, has_title, has_footer, is_spoilt = (rng.random() < chance for chance in (0.6, 0.25, 0.15, 0.3))
    if is_spoilt:
        bad = rng.choice(
            ["#N/A", "nan", "0.5/s", "50%", "?", "1.2.3", "<0.1", *[""] * (" " not in separator and len(names) > 1)]
        )
        for row in rng.choice([[0], [size - 1], [1], range(size), range(1, size), range(size - 1)]):
            columns["rate"][row] = bad
    lines = [separator.join(row) for row in zip(*(columns[name] for name in names), strict=True)]
    if has_header:
        heading = rng.choice(["rate", "rate", "k", "replicate 1", "rate (1/s)"])
        lines.insert(0, separator.join(heading if name == "rate" else name for name in names))
    if has_title:
        lines.insert(
            0, rng.choice(["Table 2", "Run 7", "Rates, 2020", "Gene YAL008W at 30 C", f"Temperature{separator}37"])
        )
    if has_footer:
        lines.append(rng.choice(["median", "Total", "n ="]) + separator + "3")
    column = names.index("rate") + 1 if "error" in names or (names[-1] == "site" and not has_header) else None
    is_plain = not (has_title or has_footer or is_spoilt) and has_header and heading == "rate"
    return "\n".join(lines), None if is_spoilt else rates, column, is_plain


@pytest.mark.parametrize("seed", range(4))
def test_a_random_table_gives_its_rates_or_names_a_line(seed):
    rng = random.Random(seed)
    for _ in range(1000):
        text, rates, column, is_plain = draw_table(rng)
        try:
            assert read(text, column) == rates, text
        except StudyError as error:
            assert not is_plain, f"{text}\n{error}"
            assert str(error).startswith(("line ", "column: ")), text


def test_any_text_gives_rates_or_a_study_error():
    rng = random.Random(0)
    pieces = [*"0123,,;;\t  \n\n\n\n.-\"'#|%e", "1.5", "site", "rate", "ATG", "nan", "Table 2", "/s", "1e999", "٣"]
    for _ in range(4000):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 16)))
        try:
            rates = read(text, rng.choice([None, None, 1, 2, "rate"]))
        except StudyError:
            continue
        assert rates and all(0 <= rate < np.inf for rate in rates), text
