"""Study files as people write them."""

import pytest

from ctebd import StudyError
from ctebd.study import load_study

CLEAN = """\
# café
sweeps:
  jam:
    model: tasep
    N: 4
    alpha: 0.3
    beta: [0.25, 0.5]
    chi: 5
    dt: 0.01
    times: [2, 4]
    initial: {configuration: "0110"}
    observables: [density]
"""


@pytest.fixture
def keys(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
        return [point.key for sweep in load_study(tmp_path / "study.yaml").sweeps.values() for point in sweep.points()]

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_gives_the_same_points(keys, encoding):
    assert keys(CLEAN.replace("\n", "\r\n"), encoding) == keys(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.01", "1E-2"),
        ("0.01", "'1e-2'"),
        ("0.01", "1/100"),
        ("0.3", ".30"),
        ("0.3", "min(0.3, 1)"),
        ("0.3", "['min(0.3, 1)']"),
        ("0.3", "pow(pow, 1) + ln\n    pow: 0.3\n    ln: ln(1)"),
        ("[2, 4]", "{start: 2, stop: N, step: 2}"),
        ("0.3", "0.3\n    hop: 1\n    method: Weighted\n    seed: 7"),
        ("chi: 5", "chi: 5.0"),
        ("chi: 5", "chi: 05"),
        ("chi: 5", "<<: {chi: 5, dt: 1}"),
        ("N: 4", "N: [4]"),
        ("tasep", "TASEP"),
        ("[density]", "Density"),
        ("[2, 4]", "[N, 0.5N, 4.0]"),
        ("[2, 4]", "[2,4]"),
        ("[2, 4]", "{start: N/2, stop: 1 N, count: 2}"),
        ("[0.25, 0.5]", "{start: 0.25, stop: 0.5, count: 2.0}"),
        ('"0110"', "0110"),
        ('"0110"', "[0, 1, 1, 0]"),
        ('{configuration: "0110"}', "{density: 1 < i < N}"),
        ("    ", "\xa0\xa0\xa0\xa0"),
        ("# café", "---"),
    ],
)
def test_any_spelling_gives_the_same_points(keys, old, new):
    assert old in CLEAN
    assert keys(CLEAN.replace(old, new)) == keys(CLEAN)


def test_states_may_have_names_that_yaml_would_read_as_something_else(tmp_path):
    (tmp_path / "study.yaml").write_text("""
        sweeps:
          2024:
            model: {states: [off, on, null, 01], reactions: [{from: off, to: on, rate: lambda}]}
            lambda: 1
            N: 2
            initial: {configuration: null 01}
            patterns: [on, 01]
            method: exact
            times: 1
    """)
    problem = load_study(tmp_path / "study.yaml").sweeps["2024"].points()[0].problem()
    assert problem.chain.states == ("off", "on", "null", "01")
    assert problem.patterns == ((1,), (3,))
    assert problem.initial.to_dense()[2 * 4 + 3] == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("chi: 5", "chi: 5\n    chi: 6", "line 9: sweep 'jam': the key 'chi' is repeated; it is also on line 8"),
        ("0.3", "0,3", "sweep 'jam': alpha: .*comma"),
        ("0.01", "1,5e-2", "sweep 'jam': dt: .*comma"),
        ("[0.25, 0.5]", "[0,25, 1,5]", "sweep 'jam': beta: .*decimal comma"),
        ("[0.25, 0.5]", "[0,25,0,5]", "sweep 'jam': beta: .*decimal comma"),
        ("[0.25, 0.5]", "[0,05]", "sweep 'jam': beta: .*decimal comma"),
        ("[0.25, 0.5]", "{start: 0,2, stop: 1, count: 2}", "beta: start: .*decimal comma"),
        ("0.3", "[max(1, 2), 3]", r"line 6: sweep 'jam': alpha: 'max\(1'.*quotes"),
        ("tasep", "{states: [0, 1], reactions: [{from: 0, to: 1, rate: where(t<1,1,1)}]}", "line 4.*rate: .*quotes"),
        ("0.3", "-0.3", "sweep 'jam': alpha: .*negative"),
        ("0.3", ".nan", "sweep 'jam': alpha: .*not a finite"),
        ("0.3", "NaN", "sweep 'jam': alpha: .*not a finite"),
        ("0.3", "", "sweep 'jam': alpha: it has no value"),
        ("0.3", "true", "sweep 'jam': alpha: True is not a number"),
        ("alpha", "alhpa", "sweep 'jam': unknown key 'alhpa'; did you mean 'alpha'"),
        ("model", "modle", "did you mean 'model'"),
        ("N:", "n:", "did you mean 'N'"),
        ("sweeps", "sweep", "did you mean 'sweeps'"),
        ("jam", "../jam", "cannot be a path"),
        ("jam", "a\\b", "cannot be a path"),
        ("jam", "'..'", "cannot be a path"),
        ("jam", "x" * 300, "cannot be a path"),
        ("  jam:\n", "", "give each sweep a name"),
        ("    chi", "\tchi", "line 8 .*tabs"),
        ("[2, 4]", "[2, 4", "not valid YAML"),
        ("0.3", "!!python/object/apply:os.getcwd []", "tag"),
        ("0.3", "&a [*a]", "alias"),
        ("0.3", "[" * 50_000, "nested deeper|nesting depth"),
        ("chi: 5", "chi: " + "9" * 5000, "chi: .*not a finite"),
        ("# café", "#" * 5_000_000, "larger than the limit"),
        ("# café", "PK\x03\x04", "not a text file"),
        ("[density]\n", "[density]\n---\na: 1", "second document"),
        (CLEAN, "", "starts with `sweeps:`"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_bad_file_gets_a_short_message(keys, old, new, message):
    with pytest.raises(StudyError, match=message) as raised:
        keys(CLEAN.replace(old, new))
    assert len(str(raised.value)) < 500


def test_aliases_cannot_multiply_without_limit(keys):
    wide = "".join(f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 10)}]\n" for k in range(12))
    with pytest.raises(StudyError, match="aliases written out"):
        keys("a0: &a0 1\n" + wide)
    with pytest.raises(StudyError, match="nested deeper"):
        keys("a0: &a0 1\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(2000)))
