import pytest

import ctebd
from ctebd.study.reading.rates import read_rate

TABLE = "codon\trate\nATG\t2\nGCT\t0.5\nAAA\t7.25\n"
GENE = ">gene 1, made up\nATGGCTA\nAAGCTTAA\n"
RATES = [2, 0.5, 7.25, 0.5]
KAZUSA = """Made up [gbpln]: 12 CDS's (3456 codons)
fields: [triplet] [frequency: per thousand] ([number])

AUG  2.0(     7)  ACG 11.0(    38)  AAA 7.25(    25)  AGG  9.5(    33)

GUU 22.0(100076)  GCU  0.5(     2)  GAU 37.5(   130)  GGU 24.0(    83)

Coding GC 39.77% 1st letter GC 44.58% 2nd letter GC 36.64% 3rd letter GC 38.10%
"""
KAZUSA_WITH_AMINO_ACIDS = """fields: [triplet] [amino acid] [fraction] [frequency: per thousand] ([number])
AUG M 1.00  2.0 (     7)  ACG T 0.14 11.0 (    38)  AAA K 0.58 7.25 (    25)  UAG * 0.23  0.5 (     2)
GUU V 0.39 22.0 (    76)  GCU A 0.38  0.5 (     2)  GAU D 0.65 37.5 (   130)  GGU G 0.47 24.0 (    83)
"""

pytestmark = pytest.mark.filterwarnings("error::ctebd.ResultWarning")


@pytest.fixture
def rates(tmp_path):
    def read(table=TABLE, gene=GENE, **more):
        (tmp_path / "speeds.tsv").write_text(table)
        (tmp_path / "gene.fasta").write_bytes(gene.encode("utf-8-sig"))
        return read_rate({"file": "speeds.tsv", "sequence": "gene.fasta", **more}, tmp_path).values.tolist()

    return read


@pytest.mark.parametrize(
    "gene",
    [
        GENE,
        "auggcuaaagcu",
        "ATG GCT AAA GCT TGA",
        ";old\r\n>g\r\n\r\nATGgct\r\nAAAgct\r\n",
        "  1 atggctaaag\n 11 cttag\n//",
    ],
)
def test_a_sequence_in_any_form(rates, gene):
    assert rates(gene=gene) == RATES


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("aug 2\ngcu 0.5\naaa 7.25", None),
        ("aa;codon;k\nM;ATG;2\nA;GCT;0,5\nK;AAA;7,25", None),
        (",codon,rate\n7,ATG,2\n0,GCT,0.5\n3,AAA,7.25", None),
        ("anticodon,codon,slow,quick\nCAT,ATG,2,1\nAGC,GCT,0.5,1\nTTT,AAA,7.25,1", "slow"),
        ("ATG,2\nTAA,NA\nGCT,0.5\nAAA,7.25", None),
        ("codon,rate\n-,-\nTAA,\nATG,2\nGCT,0.5\nAAA,7.25\nTGA,-", None),
        ("TAG stop\nATG 2\nGCT 0.5\nAAA 7.25", None),
        ("M,ATG,2\nA,GCT,0.5\nK,AAA,7.25\n*,TAG,1", None),
        ("* TAG 1\nM ATG 2\nA GCT 0.5\nK AAA 7.25", None),
        (KAZUSA, None),
        ("codon,k,codon,k,codon,k,codon,k,note\nATG,2,GCT,0.5,AAA,7.25,CCC,1,checked", None),
        (KAZUSA_WITH_AMINO_ACIDS, "frequency"),
    ],
)
def test_a_table_in_any_form(rates, table, column):
    assert rates(table, **({"column": column} if column else {})) == RATES


def test_a_stop_codon_is_a_site_only_if_the_table_has_it(rates):
    assert rates(TABLE + "UAA\t9\n") == [*RATES, 9]
    with pytest.warns(ctebd.ResultWarning, match="TAG ends the sequence at codon 2 of 3"):
        assert rates(gene="ATGTAGGCT") == [2]


def test_a_transcript_with_its_untranslated_ends(rates):
    table = "GCC 1\nACC 2\nATG 3\nGTA 4\nCTG 5\nTAA 6\nGCA 7\nAGA 8"
    with pytest.warns(ctebd.ResultWarning) as caught:
        assert rates(table, "GCCACCATGGTACTGTAAGCAAGA") == [1, 2, 3, 4, 5, 6, 7, 8]
    start, stop = (str(warning.message) for warning in caught)
    assert start.startswith("sequence 'gene.fasta': it begins with GCC, which is not a start codon")
    assert "TAA is inside it, at codon 6 of 8" in stop
    assert rates(table, "ATGGTACTGTAA") == [3, 4, 5, 6]


def test_a_stop_codon_that_nothing_leaves(rates):
    with pytest.warns(ctebd.ResultWarning, match="TAA, at codon 5 of 5, has the rate 0"):
        assert rates(TABLE + "TAA\t0") == [*RATES, 0]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"gene": "ATGCCC"}, "sequence 'gene.fasta': codon 2, CCC, is not in the table"),
        ({"gene": "ATGGNT"}, "codon 2, GNT"),
        ({"gene": "ATGGC"}, "5 bases.*multiple of 3"),
        ({"gene": GENE + GENE}, "line 4.*second record"),
        ({"gene": "1 atggct\n//\nORIGIN\n1 atgaaa\n//"}, "line 3.*second record"),
        ({"table": TABLE + "CCC\tNA"}, "line 5.*expected a rate"),
        ({"table": TABLE + "TAA\t0.5/s"}, "line 5.*expected a rate"),
        ({"table": TABLE + "mean\t3.25"}, "line 5.*'mean' is not a codon"),
        ({"table": "1,ATG,2,GCT,0.5,AAA,7.25,CCC,1"}, "line 1"),
        ({"table": KAZUSA.replace("37.5", "")}, "line 6"),
        ({"table": KAZUSA_WITH_AMINO_ACIDS}, "line 2.*column: 'fraction', 'frequency'"),
        ({"gene": ">protein\nMAKLE"}, "line 2.*'L' is not a base"),
        ({"gene": ">empty"}, "no sequence"),
        ({"gene": "TAA"}, "starts with the stop"),
        ({"gene": "ATG" * 100_002}, "limit"),
        ({"table": TABLE + "aug\t3"}, "file 'speeds.tsv': line 5.*aug is repeated.*line 2"),
        ({"table": TABLE.replace("GCT", "GC")}, "line 3.*'GC' is not a codon"),
        ({"table": "2\n0.5"}, "line 1.*expected a codon"),
        ({"table": "ATG CAT 2\nGCT AGC 1"}, "several columns hold codons"),
    ],
)
def test_what_does_not_fit_is_named(rates, given, cause):
    with pytest.raises(ctebd.StudyError, match=cause):
        rates(**given)
