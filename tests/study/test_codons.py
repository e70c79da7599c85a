import pytest

import ctebd
from ctebd.study.reading.rates import read_rate

TABLE = "codon\trate\nATG\t2\nGCT\t0.5\nAAA\t7.25\n"
GENE = ">gene 1, made up\nATGGCTA\nAAGCTTAA\n"
RATES = [2, 0.5, 7.25, 0.5]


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
    ],
)
def test_a_table_in_any_form(rates, table, column):
    assert rates(table, **({"column": column} if column else {})) == RATES


def test_a_stop_codon_is_a_site_only_if_the_table_has_it(rates):
    assert rates(TABLE + "UAA\t9\n") == [*RATES, 9]
    with pytest.warns(ctebd.ResultWarning, match="TAG ends the sequence at codon 2 of 3"):
        assert rates(gene="ATGTAGGCT") == [2]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"gene": "ATGCCC"}, "sequence 'gene.fasta': codon 2, CCC, is not in the table"),
        ({"gene": "ATGGNT"}, "codon 2, GNT"),
        ({"gene": "ATGGC"}, "5 bases.*multiple of 3"),
        ({"gene": GENE + GENE}, "line 4.*second record"),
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
