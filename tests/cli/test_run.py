"""The workflow from end to end, through `ctebd run` and through Snakemake itself."""

import shutil
import subprocess
import sys
import zipfile

import holding
import pytest
import yaml
from workspace import REPOSITORY, TINY, assert_same_numbers, finish, points_computed, wait_until

import ctebd
from ctebd.algorithms.status import not_converged
from ctebd.cli import main, summary
from ctebd.cli.workflow import Run
from ctebd.questions.problem import Solution
from ctebd.reports import write_page
from ctebd.store.folder import ResultsFolder
from ctebd.store.manifest import Manifest, all_manifests
from ctebd.store.zarr_store import write_store
from ctebd.study import load_study

OPEN_WITHOUT_CTEBD = """
import sys, warnings
import xarray as xr, zarr, dask.array
sys.modules["ctebd"] = None
warnings.simplefilter("error")
print(xr.open_zarr(sys.argv[1]).load().status.values.tolist())
"""


def snakemake(workspace, *arguments, succeeds=True):
    command = [sys.executable, "-m", "snakemake", "-s", REPOSITORY / "Snakefile", "--configfile", "study.yaml"]
    return finish(workspace.start(*command, "--cores", 2, *arguments), succeeds)


def test_snakemake_runs_the_given_study_once_and_reports_on_it(workspace):
    sweeps = {"jam": TINY | {"chi": [2, 4]}, "compiled": TINY | {"method": "weighted"}}
    workspace.write_study(**sweeps)
    assert points_computed(snakemake(workspace)) == 3
    assert sorted(path.name for path in workspace.results.glob("*.zarr")) == ["compiled.zarr", "jam.zarr"]
    for name, sweep in sweeps.items():
        assert_same_numbers(workspace.open(name), ctebd.run(**sweep))
    store = workspace.results / "jam.zarr"
    assert not list(store.rglob(".snakemake*"))
    assert subprocess.check_output([sys.executable, "-c", OPEN_WITHOUT_CTEBD, store]) == b"['done', 'done']\n"
    assert (workspace.results / "reports/jam/convergence.png").exists()
    assert "Nothing to be done" in snakemake(workspace)

    snakemake(workspace, "--report", "report.zip")
    assert any(name.endswith("convergence.png") for name in zipfile.ZipFile(workspace.folder / "report.zip").namelist())


def test_a_failed_point_is_nan_fails_the_run_and_is_all_that_the_next_run_tries(workspace, capsys):
    workspace.write_study(jam=TINY | {"chi": [2, 3, 4]})
    point = load_study(workspace.study).sweeps["jam"].points()[1]
    obstacle = ResultsFolder(workspace.results).point_file(point.key)
    obstacle.mkdir(parents=True)
    output = workspace.ctebd("run", "study.yaml", "--cores", 1, succeeds=False)
    assert "Points computed: 2. Kept from earlier runs: 0. Missing: 1.\n" in output
    assert output.splitlines()[-3].startswith("Points that failed: 1")
    assert "Traceback" not in output
    stored = workspace.open("jam")
    assert stored.status.sel(chi=3).item().startswith("failed: cannot write")
    assert stored.density.isnull().all(["time", "site"]).values.tolist() == [False, True, False]
    assert stored.bond_dimension.sel(chi=3).isnull().all()
    assert (workspace.results / "report.html").exists()
    main(["status", "--results", str(workspace.results)])
    assert f"failed: {point.label}: cannot write" in capsys.readouterr().out

    obstacle.rmdir()
    shutil.rmtree(workspace.folder / ".snakemake")  # as if the results were used from another folder
    output = workspace.ctebd("run", "study.yaml", "--cores", 1)
    assert points_computed(output) == 1
    assert (workspace.open("jam").status == "done").all()

    ending = output.partition("Points computed: 1. Kept from earlier runs: 2.\n")[2].splitlines()
    assert ending[0] == "Every point is done, and none has a warning."
    assert ending[1].startswith("jam, overview: At the last time, mean density is")
    assert ending[2].startswith("jam, convergence: ")
    assert ending[-1] == f"Report: {workspace.results / 'report.html'}"
    for chatter in ("Job stats", "receipts", "profile"):
        assert chatter not in output
        assert chatter in (workspace.results / "logs/snakemake.log").read_text()
    again = workspace.ctebd("run", "study.yaml")
    assert again.splitlines() == ["Points computed: 0. Kept from earlier runs: 3.", *ending]
    assert "Building DAG" in workspace.ctebd("run", "study.yaml", "--printshellcmds")


def test_the_last_lines_name_each_point_to_distrust_once(workspace):
    workspace.write_study(jam=TINY | {"chi": [2, 3, 4]}, again=TINY)
    folder, sweeps = ResultsFolder(workspace.results), load_study(workspace.study).sweeps
    endings = [Solution({}), Solution({}, not_converged("out of budget")), Solution({}, warnings=["dt is coarse"])]
    for point, solution in zip(sweeps["jam"].points(), endings, strict=True):
        folder.write_point(point.key, point.parameters, solution, 0.0)
    for sweep in sweeps.values():
        write_store(folder, sweep, Manifest(sweep.fingerprint, {point.key: point.label for point in sweep.points()}))
    warned, warning, short, shortfall = summary.doubts(all_manifests(folder))
    assert warned.startswith("Points with a warning: 1.") and warning == "  jam: chi=4: dt is coarse"
    assert short.startswith("Points that did not converge: 1.")
    assert shortfall == "  jam: chi=3: not converged: out of budget"


RAISE_CHI = ["norm is 0.9, far from 1: raise chi or lower cutoff", "a probability may still change by 1e-03; raise chi"]


@pytest.mark.parametrize(
    ("coarsest", "finest", "alone", "alarms"),
    [
        (RAISE_CHI, Solution({}), False, 0),
        (["dt is too coarse for how alpha changes near t = 1: lower it, or use a tolerance"], Solution({}), False, 0),
        (["the steady state may be only long-lived", *RAISE_CHI], Solution({}), False, 1),
        ([*RAISE_CHI, "the steady state may be only long-lived"], Solution({}), False, 1),
        (RAISE_CHI, Solution({}, warnings=RAISE_CHI), False, 2),
        (RAISE_CHI, Solution({}, not_converged("out of budget")), False, 1),
        (RAISE_CHI, Solution({}), True, 1),
    ],
)
def test_a_coarse_point_alarms_unless_the_finest_of_its_scan_cures_it(workspace, coarsest, finest, alone, alarms):
    others = {"alone": TINY | {"chi": 2, "dt": 0.2}} if alone else {}
    workspace.write_study(jam=TINY | {"chi": [4, 2], "dt": [0.2, 0.1]}, **others)
    folder, sweeps = ResultsFolder(workspace.results), load_study(workspace.study).sweeps
    endings = [Solution({}), finest, Solution({}, warnings=coarsest), Solution({})]
    for point, solution in zip(sweeps["jam"].points(), endings, strict=True):
        folder.write_point(point.key, point.parameters, solution, 0.0)
    for sweep in sweeps.values():
        write_store(folder, sweep, Manifest(sweep.fingerprint, {point.key: point.label for point in sweep.points()}))
    doubts, calm = (" ".join(lines(all_manifests(folder))) for lines in (summary.doubts, summary.reassurance))
    assert doubts.startswith(f"Points with a warning: {alarms}.") if alarms else not doubts
    assert ("coarse on purpose, in a scan of chi or dt: 1." in calm) == (not alarms)
    assert workspace.open("jam").warning.sel(chi=2, dt=0.2) == "; ".join(coarsest)
    page = write_page(workspace.results, list(sweeps)).read_text(encoding="utf-8")
    assert coarsest[0] in page and ('class="warning"' in page) == bool(alarms)


def test_two_runs_on_one_folder_take_turns(workspace):
    sweep = TINY | {"chi": [2, 4]}
    workspace.study.write_text(yaml.safe_dump({"sweeps": {"jam": sweep}}), encoding="utf-16", newline="\r\n")
    workspace.results = workspace.folder / "it's $HOME; é"
    hold = workspace.hold(holding.stores)
    runs = [workspace.start_ctebd("run", "study.yaml", "--results", workspace.results, "-c", 1) for _ in range(2)]
    wait_until(lambda: any("Waiting for it to end" in run.output.read_text() for run in runs), runs[0])
    hold.end()
    outputs = [finish(run) for run in runs]
    assert sum("Waiting for it to end" in output for output in outputs) == 1
    assert sorted(map(points_computed, outputs)) == [0, 2]
    assert_same_numbers(workspace.open("jam"), ctebd.run(**sweep))


def test_only_new_points_are_computed_and_nothing_stale_is_kept(workspace):
    def receipts():
        return Run(workspace.study, workspace.results).receipts

    def bring_up_to_date(sweep):
        workspace.write_study(jam=sweep)
        assert not receipts().exists(), "Snakemake would think that there is nothing to do"
        computed = points_computed(workspace.sweeps())
        receipts().mkdir(parents=True)
        assert receipts().exists()
        assert_same_numbers(workspace.open("jam"), ctebd.run(**sweep))
        return computed

    first = TINY | {"chi": [2, 4]}
    assert bring_up_to_date(first) == 2
    assert bring_up_to_date(first | {"chi": [2, 3, 4]}) == 1
    assert bring_up_to_date(first | {"alpha": first["beta"], "beta": first["alpha"]}) == 2
    shutil.rmtree(receipts().parent)
    assert bring_up_to_date(first) == 0
    next(workspace.results.glob("jam.zarr/density/0*")).unlink()
    assert not receipts().exists()
    assert points_computed(workspace.sweeps()) == 0
    assert_same_numbers(workspace.open("jam"), ctebd.run(**first))


@pytest.mark.parametrize("through_snakemake", [False, True])
def test_a_bad_study_gets_a_short_message_before_any_work(workspace, through_snakemake):
    workspace.write_study(jam=TINY | {"alpha": -1})
    if through_snakemake:
        output = snakemake(workspace, succeeds=False)
    else:
        output = workspace.ctebd("run", "study.yaml", succeeds=False)
    assert "jam" in output
    assert "alpha" in output
    assert len(output.splitlines()) < 6
    assert not workspace.results.exists()
