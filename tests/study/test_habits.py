"""What people type by habit."""

import numpy as np
import pytest
from workspace import TINY

import ctebd
from ctebd.cli import main


@pytest.mark.parametrize(("name", "meaning"), [("pi", "the number 3.14"), ("i", "the site"), ("t", "the time")])
def test_a_name_that_is_taken_says_by_what(name, meaning):
    with pytest.raises(ctebd.StudyError, match=f"{name}: the name is taken: in a rate it is {meaning}"):
        ctebd.run(**TINY | {"alpha": name, name: 0.3})


@pytest.mark.parametrize("method", ["exact", "weighted"])
def test_only_ratios_and_rate_times_time_matter(method):
    def in_units_of(unit):
        rates = {"alpha": 0.3 * unit, "beta": 0.6 * unit, "hop": unit}
        return ctebd.run(**TINY | rates | {"method": method, "chi": 8, "dt": 0.1 / unit, "times": [2 / unit, "steady"]})

    slow, fast = in_units_of(1.0), in_units_of(1e13)
    assert fast.status == "done"
    np.testing.assert_allclose(fast.density, slow.density, atol=1e-7, equal_nan=False)
    np.testing.assert_allclose(fast.current / 1e13, slow.current, atol=1e-7, equal_nan=False)


def test_the_note_on_selecting_a_method_is_where_users_look(tmp_path):
    ds = ctebd.run(**TINY | {"method": ["svd", "exact"], "alpha": "drop", "drop": [0.1, 0.2]})
    assert "method and drop" in ds.attrs["selecting"] or "drop and method" in ds.attrs["selecting"]
    assert "selecting" not in ctebd.run(**TINY).attrs
    main(["init", str(tmp_path)])
    assert all(hint in (tmp_path / "study.yaml").read_text() for hint in ('.sel({"method": "l2"})', "`beta: alpha`"))


def test_plan_and_run_show_a_warning_about_the_study_once(workspace, capsys):
    (workspace.folder / "r.csv").write_text("time\n" + "2\n" * 5)
    workspace.write_study(jam=TINY | {"hop": {"file": "r.csv"}, "beta": [0.3, 0.6]})
    assert main(["plan", str(workspace.study), "--results", str(workspace.results)]) == 0
    output = workspace.ctebd("run", "study.yaml", "--cores", 1, "--until", "sweeps")
    for text in (capsys.readouterr().err, output):
        assert text.startswith("Warning: file 'r.csv': the column 'time' seems to hold times")
        assert text.count("seems to hold times") == 1
    assert "Warnings about the study itself: 1" in output
