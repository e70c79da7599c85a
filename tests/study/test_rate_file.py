import re
import warnings

import numpy as np
import pytest

import ctebd
from ctebd.study import load_study
from ctebd.study.reading.files.rate_file import read_column
from ctebd.study.reading.rates import read_rate
from ctebd.study.reading.text import read_text


def parse_rates(text, column=None):
    return read_column(text, column).values


RATES = [1.25, 12.0, 0.375, 4.5]
FORMS = [
    "1.25\n12\n0.375\n4.5\n",
    "1,25\n12\n0,375\n4,5",
    "  1.25E+000  \n1.2D1\n+.375\n45e-1\n\n\n",
    "rate\n1.25\n12\n0.375\n4.5",
    "Rates of gène 12, measured 2020-01-05\n\nrate (1/s)\n1.25\n12\n0.375\n4.5",
    "# comment\n1.25 # slow\n\n% another\n12\n0.375\n// and one more\n4.5",
    "ATG    1.25\nACT    12\nTTG    0.375\nGCT    4.5",
    "ATG 1,25\nACT 12\nTTG 0,375\nGCT 4,5",
    "codon\trate\nATG\t1,25\nACT\t12\nTTG\t0,375\nGCT\t4,5",
    "My gene,\ncodon,rate\nATG,1.25\nACT,12\nTTG,0.375\nGCT,4.5\n,\n",
    "ATG, 1.25,\nACT, 12,\nTTG, 0.375,\nGCT, 4.5,",
    "sep=;\ncodon;rate\nATG;1,25\nACT;12\nTTG;0,375\nGCT;4,5\n;\n",
    '"codon","rate"\n"ATG","1,25"\n"ACT","12"\n"TTG","0,375"\n"GCT","4,5"',
    "1,1.25\n2,12\n3,0.375\n4,4.5",
    ",codon,rate\n0,ATG,1.25\n1,ACT,12\n2,TTG,0.375\n3,GCT,4.5",
    "site,rate\n-,-\n1,1.25\n2,12\n3,0.375\n4,4.5",
    "codon;rate\n[-];[a.u.]\nATG;1,25\nACT;12\nTTG;0,375\nGCT;4,5",
    "M,1.25\nT,12\nL,0.375\n*,4.5",
    "site 1  1.25\nsite 2  12\nsite 3  0.375\nsite 4  4.5",
    "first codon;1.25\nACT;12\nTTG;0.375\nthe last codon;4.5",
]


@pytest.mark.parametrize("text", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")],
)
def test_every_form_gives_the_same_rates(text, encoding, newline, tmp_path):
    (tmp_path / "rates").write_bytes(text.replace("\n", newline).encode(encoding))
    assert parse_rates(read_text(tmp_path / "rates")).tolist() == RATES


def test_a_header_settles_what_a_comma_means():
    assert parse_rates("site,rate\n1,5\n2,7\n3,5").tolist() == [5, 7, 5]
    assert parse_rates("ATG;6,735\nACT;12,034").tolist() == [6.735, 12.034]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rates"),
        ("codon rate\n", "line 1.*no rate"),
        ("1,5\n2,7\n3,5", "line 1.*decimal comma"),
        ("1,500\n12,250\n7", "line 1.*thousands"),
        ("1.5\n2,5\n3.5", "line 2.*comma"),
        ("1.5\n-2\n3", "line 2.*negative"),
        ("1.5\n1e999\n3", "line 2.*finite"),
        ("1.5\nnan\n3", "line 2.*expected a rate"),
        ("NaN\n2\n3", "line 1.*expected a rate"),
        ("1.5\n#N/A\n3", "line 2.*expected a rate"),
        ("rate\n-\n2\n3", "line 2.*expected a rate"),
        ("-,-\nACT,2\nTTG,3", "line 1, '-,-'"),
        ("1.5x\n2\n3", "line 1.*expected a rate"),
        ("ATG 1.5\nACT\nTTG 3", "line 2.*expected a rate"),
        ("ATG,\nACT,2.5\nTTG,3.5", "line 1.*expected a rate"),
        ("1,1.5\n2,2.5\n3,", "line 3.*expected a rate"),
        ("ATG 1\nACT 2\nTotal 3", "line 3.*summary"),
        ("ATG 1.5 0.1\nACT 2.5 0.2", "line 1.*several numbers"),
        ("1 1.5\n3 2.5\n2 0.5", "line 1.*several numbers"),
        ("1.5 1\n2.5 2\n0.5 3", "line 1.*several numbers"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(text, cause):
    with pytest.raises(ctebd.StudyError, match=cause):
        parse_rates(text)


def test_a_rate_file_lies_beside_its_study_and_is_part_of_the_identity(tmp_path):
    study = tmp_path / "study.yaml"
    study.write_text("sweeps: {a: {model: tasep, N: 4, alpha: 1, hop: {file: r.dat}, method: exact, times: 1}}")
    sweeps = []
    for text in FORMS[0], FORMS[6], FORMS[0].replace("4.5", "4.6"):
        (tmp_path / "r.dat").write_text(text)
        sweeps.append(load_study(study).sweeps["a"])
    assert sweeps[0].fingerprint == sweeps[1].fingerprint != sweeps[2].fingerprint
    (tmp_path / "r.dat").unlink()
    _, hop, leave = sweeps[0].points()[0].problem().chain.events
    np.testing.assert_array_equal([*hop.rates, leave.rates[-1]], RATES)
    with pytest.raises(ctebd.StudyError, match=r"sweep 'a': hop: file 'r\.dat': cannot read it: No such file"):
        load_study(study)


@pytest.mark.parametrize("text", ["codon,rate\nstart,\nACT,1.5\nTTG,2.5\n", "ATG\nACT 1.5\nTTG 2.5\n"])
def test_a_first_label_without_its_rate_is_not_taken_for_a_title(text):
    with pytest.raises(ctebd.StudyError, match="expected a rate"):
        parse_rates(text)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("bad", ["0.5/s", "50%", "50 %", "#N/A", "", "NA", "fast", "~3", "0.5±0.1"])
@pytest.mark.parametrize(
    "layout", ["site,rate\n1,@\n2,@\n3,@", "1,@\n2,@\n3,@", "x,k\n0,@\n1,@\n2,@", ",site,rate\n0,1,@\n1,2,@\n2,3,@"]
)
def test_site_numbers_never_stand_in_for_rates_that_cannot_be_read(layout, bad, separator):
    text = layout.replace(",", separator).replace("@", bad)
    if text == "1 \n2 \n3 ":
        assert parse_rates(text).tolist() == [1, 2, 3]
    else:
        with pytest.raises(ctebd.StudyError, match=r"line \d"):
            parse_rates(text)


@pytest.mark.parametrize(
    "text",
    [
        '"","x"\n"1",1.25\n"2",12\n"3",0.375\n"4",4.5',
        '"";"x"\n"1";1,25\n"2";12\n"3";0,375\n"4";4,5',
        '"x"\n"1" 1.25\n"2" 12\n"3" 0.375\n"4" 4.5',
        '"site" "rate"\n"1" 1 1.25\n"2" 2 12\n"3" 3 0.375\n"4" 4 4.5',
        ",0\n0,1.25\n1,12.0\n2,0.375\n3,4.5",
        ",0\nATG,1.25\nACT,12.0\nTTG,0.375\nGCT,4.5",
        "0,1\nATG,1.25\nACT,12.0\nTTG,0.375\nGCT,4.5",
        "codon,0\nATG,1.25\nACT,12.0\nTTG,0.375\nGCT,4.5",
        "rate,site\n1.25,1\n12,2\n0.375,3\n4.5,4",
        "position,rate\n101,1.25\n102,12\n103,0.375\n104,4.5",
        "Table 2\n1.25\n12\n0.375\n4.5",
        "4 codons\n1.25\n12\n0.375\n4.5",
        'A report\n""\nrate\n1.25\n12\n0.375\n4.5',
        "Table 2\nATG 1.25\nACT 12\nTTG 0.375\nGCT 4.5",
        "Gene 12\ncodon rate\nATG 1.25\nACT 12\nTTG 0.375\nGCT 4.5",
        "Temperature,37.5\nsite,k\n1,1.25\n2,12\n3,0.375\n4,4.5",
        "codon,replicate 1\nATG,1.25\nACT,12\nTTG,0.375\nGCT,4.5",
        "site,rate\n,1/s\n1,1.25\n2,12\n3,0.375\n4,4.5",
        "site,rate,note\n1,1.25,\n2,12,0.5 before\n3,0.375\n4,4.5,",
        "1.25 /s\n12 /s\n0.375 /s\n4.5 /s",
        "1.25 ATG\n12 ACT\n0.375 TTG\n4.5 GCT",
        "ATG 1,25\nACT 12,0\nTTG 0,375\nGCT 4,5",
        "a\t\t1.25\nlong label\t12\nb\t\t0.375\nc    4.5",
        "| site | rate |\n|---|---|\n| 1 | 1.25 |\n| 2 | 12 |\n| 3 | 0.375 |\n| 4 | 4.5 |",
    ],
)
def test_titles_headers_and_indices_are_passed_over(text):
    assert parse_rates(text).tolist() == RATES


@pytest.mark.parametrize(
    "text", ["1\n2\n3", "ATG 1\nACT 2\nTTG 3", "site,rate\n1,1\n2,2\n3,3", "rate,site\n1,7\n2,8\n3,9"]
)
def test_rates_may_count_up(text):
    assert parse_rates(text).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n0.5\n0.25", "line 1.*pandas.*0.0"),
        ("0,1\n1,0.5\n2,0.25", "line 1.*pandas"),
        ("0,1\n1,5\n2,7", "line 1.*pandas"),
        ("0,1\n0,5\n1,7", "line 1.*pandas"),
        ("1,5\n2,7\n3,", "line 3"),
        ("ATG 1.5\nACT 2\nmedian 1.25", "line 3.*summary"),
        ("ATG 1.5\nACT 2\nIQR 1.25", "line 3.*unlike the others"),
        ("Yeast 2\nATG 1.5\nACT 2", "line 1.*unlike the others"),
        ("12x\n2\n3", "line 1"),
        ("rate\nslow\n2\n3", "line 2"),
        ("about 1.25\n2\n3", "line 1"),
        ("codon replicate 1\nATG 1.5\nACT 2", "line 1.*unlike the others"),
        ("Run 2\nslow 1.5\nquick 2", "line 1.*unlike the others"),
        ("1.5 (guess)\n2\n3", "line 1"),
        ("ATG,fast\nACT,2\nTTG,3", "line 1"),
        ("ATG 6,735\nACT 12,034", "line 1.*thousands"),
        ('rate\n1.5\n""\n3', "line 3"),
        ("1.5 /s\n30 /min", "line 2.*unit"),
        ("site,rate\n1,5\n3,7\n2,4", "line 3.*site 3 follows site 1"),
        (",rate\n2,0.5\n0,0.7\n1,0.9", "line 3.*site 0 follows site 2"),
        ("site,rate,error\n1,0.5,0.1\n2,0.7,0.2", "line 2.*column: 'rate', 'error'"),
        ("site,mean,error\n1,,0.1\n2,,0.2", "line 2.*column: 'mean', 'error'"),
        ("1,0.5/s,0.1\n2,0.7/s,0.2", "line 1.*column: 2, 3"),
        ("site\n1\n2\n3", "line 2.*site's number"),
    ],
)
def test_what_only_the_user_knows_is_asked_for(text, cause):
    with pytest.raises(ctebd.StudyError, match=cause):
        parse_rates(text)


SETS = "site,Wild type,37,2\n1,0.5,NA,5\n2,0.25,3,6\n"


@pytest.mark.parametrize(
    ("text", "column", "rates"),
    [
        (SETS, "wild  TYPE", [0.5, 0.25]),
        (SETS, 4, [5, 6]),
        (SETS, "2", [5, 6]),
        (SETS.replace("NA", "4"), 37, [4, 3]),
        ("# site mean sd\n1 0.5 0.1\n2 0.25 0.2", "sd", [0.1, 0.2]),
        ("site  dwell time  sd\n1 0.5 0.1\n2 0.25 0.2", "dwell time", [0.5, 0.25]),
        ("0.5 1\n0.25 2", 1, [0.5, 0.25]),
        ("a;b\n0,5;1,5\n0,25;2,5", "b", [1.5, 2.5]),
        ("from,to,rate\n3,1,0.5\n1,2,0.25", "rate", [0.5, 0.25]),
    ],
)
def test_a_column_is_chosen_by_its_header_or_its_number(text, column, rates):
    assert parse_rates(text, column).tolist() == rates


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        (SETS, "mean", "no column 'mean'; choose from 'site', 'Wild type'"),
        (SETS, 0, "no column 0"),
        (SETS, 2, "both a column's number and a header"),
        (SETS, 3, "line 2.*'NA'"),
        (SETS, [2, 3], "neither a header nor a number"),
        ("k,k\n1.5,2.5", "k", "several columns"),
        ("1 0.5 0.1\n2 0.2\n3 0.7 0.3", 2, "line 2"),
        ("1 0.5\n3 0.2\n2 0.7", 2, "line 2.*follows"),
        ("codon,rate\nATG,1,25\nACT,0,5", 2, "line 2.*more cells than the header"),
    ],
)
def test_a_column_in_doubt_is_refused(text, column, cause):
    with pytest.raises(ctebd.StudyError, match=cause):
        parse_rates(text, column)


def test_columns_of_one_file_can_be_an_axis(tmp_path):
    (tmp_path / "r.csv").write_text("site,a,b\n1,0.5,1\n2,0.25,1\n")
    hop = [{"file": tmp_path / "r.csv", "column": column} for column in "ab"]
    ds = ctebd.run(model="tasep", N=3, alpha=0.3, beta=0.6, hop=hop, method="exact", times="steady")
    density = ds.density.sel(hop=f"{tmp_path / 'r.csv'}[a]").squeeze()
    np.testing.assert_allclose(density, [0.578105, 0.576319, 0.210947], atol=1e-6)


@pytest.mark.parametrize("header", ["time", "Dwell time", "site,dwell_time", "site mean dwell time (s)", "site,t (ms)"])
def test_times_taken_as_rates_give_a_warning(header, tmp_path):
    rows = "1,0.5\n2,4" if "," in header else "1 0.5\n2 4" if "site" in header else "0.5\n4"
    (tmp_path / "r.csv").write_text(f"{header}\n{rows}")
    with pytest.warns(ctebd.ResultWarning, match=r"`hop: 1/dwell` and `dwell: \{file: r.csv\}`"):
        assert read_rate({"file": "r.csv"}, tmp_path, "hop").values.tolist() == [0.5, 4]
    with warnings.catch_warnings(action="error"):
        read_rate({"file": "r.csv"}, tmp_path, "tau")
        read_rate({"file": "r.csv"}, tmp_path, "w", in_expression=True)
        (tmp_path / "r.csv").write_text("time,rate (1/time)\na,0.5\nb,4")
        read_rate({"file": "r.csv"}, tmp_path, "hop")


@pytest.mark.parametrize("name", ["rates.csv", "data/gene 12.TXT", "C:\\data\\r.dat"])
def test_a_bare_file_name_is_pointed_to_file(name, tmp_path):
    with pytest.raises(ctebd.StudyError, match=re.escape(f"{{file: {name}}}")):
        read_rate(name, tmp_path)
