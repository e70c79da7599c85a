import numpy as np
import pytest

import ctebd
from ctebd.study import load_study
from ctebd.study.reading.rate_file import parse_rates
from ctebd.study.reading.text import read_text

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
