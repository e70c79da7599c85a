import numpy as np
import pytest

import ctebd
from ctebd.study import parse_sweep

SWEEP = {"model": "tasep", "N": 4, "alpha": 0.3, "beta": 0.6, "times": "steady", "method": "exact"}
NAN = np.nan


@pytest.fixture
def point(tmp_path):
    def made(text, observable="density", sweep=None, **keys):
        (tmp_path / "data.csv").write_bytes(text.encode())
        fit = {"vary": "alpha", "to": {observable: {"file": "data.csv"} | keys}}
        given = {key: value for key, value in (SWEEP | (sweep or {})).items() if value is not None}
        return parse_sweep(given | {"fit": fit}, tmp_path).points()[0]

    return made


def profile(point, of="values"):
    (data,) = point.variation.fit.data
    return data.placed(getattr(data, of), (len(point.times), point.N))


@pytest.mark.parametrize(
    "text",
    [
        "12\n0\nNA\n7.5\n",
        '12\n0\n""\n7.5\n',
        "site,reads\n1,12\n2,0\n3,\n4,7.5\n",
        "site,reads\r\n1,12\r\n2,0\r\n3\r\n4,7.5\r\n",
        "site,reads\n4,7.5\n1,12\n2,0\n",
        "position\treads\n0\t12\n1\t0\n3\t7.5\n",
        "pos,reads\n101,12\n102,0\n103,#N/A\n104,7.5\n",
        "Reads of a gene\n\nsite;reads\n1;12\n2;0\n3;-\n4;7,5\n",
        "1 12\n2 0\n3 nan\n4 7.5\n",
        ",site,reads\n0,1,12\n1,2,0\n2,3,\n3,4,7.5\n",
        "codon,reads\nATG,12\nACT,0\nTTG,\nGCT,7.5\n",
        "codon,reads\n2,0\n1,12\n4,7.5\n",
        "time,site,density\ninf,1,12\ninf,2,0\nsteady,3,\ninf,4,7.5\n",
    ],
)
def test_gaps_and_zeros_in_ordinary_files(point, text):
    np.testing.assert_array_equal(profile(point(text)), [[12, 0, NAN, 7.5]])


def test_a_file_that_is_mostly_gaps(point):
    np.testing.assert_array_equal(profile(point("site,mean\n1,\n2,\n3,-0.25\n4,\n")), [[NAN, NAN, -0.25, NAN]])


@pytest.mark.parametrize("keys", [{"column": "mean", "sigma": "sd"}, {"sigma": "SD"}, {"sigma": {"column": 3}}])
def test_a_column_of_sigmas(point, keys):
    found = point("site,mean,sd\n1,0.3,0.01\n2,,\n3,0.2,0.03\n4,0.1,0.02\n", **keys)
    np.testing.assert_array_equal(profile(found), [[0.3, NAN, 0.2, 0.1]])
    np.testing.assert_array_equal(profile(found, "sigmas"), [[0.01, NAN, 0.03, 0.02]])


def test_a_count_of_zero_with_its_root_as_sigma(point):
    with pytest.warns(ctebd.ResultWarning, match="line 3.*least other sigma, 2; for counts, write sigma: poisson"):
        found = point("reads,sd\n9,3\n0,0\n4,2\n16,4\n", sigma="sd")
    np.testing.assert_array_equal(profile(found, "sigmas"), [[3, 2, 2, 4]])


def test_times_with_sites_with_rows_in_order_and_with_one_mean_each(point):
    rows = [(time, site, time + site / 10) for time in (2, 1) for site in (1, 2, 3, 4)]
    for header, columns in ("time (s),site,n", (0, 1, 2)), ("t,n", (0, 2)):
        found = point(
            "\n".join([header, *(",".join(str(row[k]) for k in columns) for row in rows)]), sweep={"times": None}
        )
        np.testing.assert_allclose(profile(found), [[1.1, 1.2, 1.3, 1.4], [2.1, 2.2, 2.3, 2.4]])
    course = point("time,share\n0,0.1\n1,\n2,0.4\n", "occupation", state=1)
    assert course.times == (0, 1, 2, np.inf)
    assert course.variation.fit.data[0].picked(np.arange(32.0).reshape(4, 4, 2)).tolist() == [4, 20]


def test_other_data_are_another_point_and_another_spelling_is_not(point):
    first = point("1\n2\n3\n5\n").key
    assert point("site;n\n1;1.0\n2;2\n3;3\n4;5\n").key == first
    assert first not in (point("1\n2\n3\n6\n").key, point("1\n2\n3\n5\n", sigma=1).key, point("1\n2\nNA\n5\n").key)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("0.1\n0.2\n\n0.4\n", {}, "there are 3 values, but N = 4 needs 4, one for each site; write NA"),
        ("site,n\n1,5\n2,7\n9,4\n", {}, "line 4, '9,4': there is no site 9; they run from 1 to 4"),
        ("site,n\n1,5\n2,7\n2,4\n", {}, "line 4.*at the same .*site.* as .*line 3"),
        ("site,n\n1,5\n2,7x\n3,4\n4,1\n", {}, "line 3"),
        ("site,n\n1,5\n,7\n3,4\n4,1\n", {}, "line 3"),
        ("site,n\n1,5\n2,inf\n3,4\n4,1\n", {}, "line 3"),
        ("1 0.5\n3 0.7\n2 0.4\n4 0.1\n", {"column": 2}, "site 3 follows site 1"),
        ("site,n\n1,5\n2,7\n3,4\n4,1\ntotal,17\n", {}, "line 6.*summary"),
        ("site,a,b\n1,5,1\n2,7,1\n3,4,2\n4,1,2\n", {}, "choose with column: 'a', 'b'"),
        ("site mean sd\n1 0.3 0.1\n2 0.1\n3 0.2 0.1\n4 0.2 0.1\n", {"sigma": "sd"}, "line 3"),
        ("n,sd\n5,1\n7,\n4,1\n1,1\n", {"sigma": "sd", "column": "n"}, "line 3.*its sigma is missing"),
        ("5\n-7\n4\n1\n", {"sigma": "poisson"}, "line 2.*a count cannot be negative"),
        ("site,n\n1,\n2,\n3,\n4,\n", {"column": "n"}, "no datum"),
        ("site;n\n1;120\n2;0\n3;1.450\n4;87\n", {}, "line 4.*decimals or thousands"),
        ("time,n\n1,5\n-2,7\n", {}, "line 3.*a time must be finite, and cannot be negative"),
    ],
)
def test_what_could_be_misread_is_refused_by_line(point, text, keys, message):
    with pytest.raises(ctebd.StudyError, match=message):
        point(text, **keys)
