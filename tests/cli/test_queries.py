"""`ctebd plan`, `status`, `prune` and `init`."""

import shutil

import pytest
from workspace import TINY

from ctebd.accuracy.solve import solve
from ctebd.cli import main
from ctebd.store.folder import ResultsFolder, write_json
from ctebd.store.manifest import Manifest
from ctebd.store.zarr_store import write_store
from ctebd.study import load_study


@pytest.fixture
def command(workspace, monkeypatch, capsys):
    monkeypatch.chdir(workspace.folder)

    def run(*arguments, code=0):
        assert main(list(arguments)) == code
        return "".join(capsys.readouterr())

    return run


def finish_points(workspace, count=None):
    """Leave the folder as a run would after that many points."""
    folder, sweep = ResultsFolder(workspace.results), load_study(workspace.study).sweeps["jam"]
    manifest = Manifest(sweep.fingerprint, {point.key: point.label for point in sweep.points()})
    manifest.save(folder, "jam")
    for point in sweep.points()[:count]:
        folder.write_point(point.key, point.parameters, solve(point.problem()), 0.0)
    if count is None:
        write_store(folder, sweep, manifest)
    return folder, sweep.points()


def row(output, name):
    return next(line.split()[1:] for line in output.splitlines() if line.startswith(name))


def test_plan_counts_shared_points_once_and_only_the_work_left(workspace, command):
    workspace.write_study(jam=TINY | {"chi": [2, 3, 4]}, again=TINY)
    before = command("plan", "study.yaml")
    assert row(before, "total")[:2] == ["3", "0"]
    assert not workspace.results.exists()
    finish_points(workspace, 2)
    after = command("plan", "study.yaml")
    assert row(after, "jam")[:2] == ["3", "2"]
    assert 0 < float(row(after, "total")[2]) < float(row(before, "total")[2])


def test_status_shows_points_as_running_only_while_their_run_lives(workspace, command):
    assert "Nothing has been run" in command("status")
    workspace.write_study(jam=TINY | {"chi": [1, 2, 3, 4]})
    folder, points = finish_points(workspace, 1)
    write_json(folder.activity, {"running": [points[1].key], "failures": {points[2].key: "out of memory"}})
    with folder.lock():
        output = command("status")
    assert row(output, "jam") == ["1", "1", "1", "1"]
    assert f"running: {points[1].label}" in output
    assert f"failed: {points[2].label}: out of memory" in output
    assert row(command("status"), "jam") == ["1", "0", "2", "1"]


def test_prune_shows_first_and_spares_what_a_study_or_a_store_uses(workspace, command):
    workspace.write_study(jam=TINY | {"chi": [2, 3]})
    folder, (dropped, _) = finish_points(workspace)
    workspace.write_study(jam=TINY | {"chi": [3, 4]})
    _, (_, only_in_store) = finish_points(workspace)
    workspace.write_study(jam=TINY | {"chi": [3]})
    everything = folder.stored_keys()
    assert dropped.key in command("prune", "study.yaml")
    with folder.lock():
        assert "a run is in progress" in command("prune", "study.yaml", "--delete", code=2)
    assert folder.stored_keys() == everything
    command("prune", "study.yaml", "--delete")
    assert folder.stored_keys() == everything - {dropped.key}
    shutil.rmtree(folder.store("jam"))
    command("prune", "study.yaml", "--delete")
    assert folder.stored_keys() == everything - {dropped.key, only_in_store.key}


def test_init_never_overwrites(workspace, command):
    workspace.study.write_text("mine")
    assert "Kept" in command("init", ".")
    assert workspace.study.read_text() == "mine"
    assert (workspace.folder / "profiles/slurm/config.yaml").exists()


def test_a_missing_study_is_named(command):
    assert "absent.yaml" in command("plan", "absent.yaml", code=2)
