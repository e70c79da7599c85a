"""Real processes are killed, starved and robbed of files. No finished work may be lost, and no number may change."""

import os
import signal

import holding
import numpy as np
import pytest
from workspace import CONSTANTLY, DRIVEN, TINY, assert_same_numbers, finish, kill_group, points_computed

import ctebd
from ctebd.cluster.losses import Losses
from ctebd.cluster.worker import BatchReport
from ctebd.store.folder import ResultsFolder
from ctebd.study import load_study, parse_study


@pytest.fixture(scope="module")
def unbroken():
    return ctebd.run(**DRIVEN)


def test_a_worker_killed_again_and_again_as_it_saves_costs_no_point(workspace, unbroken):
    workspace.write_study(driven=DRIVEN | {"beta": 0.6})
    hold = workspace.hold(holding.points, saves=1, mid_write=True)
    run = workspace.start_sweeps(checkpoint_seconds=CONSTANTLY)
    before = 0
    for kills_left in (3, 2, 1, 0):  # more than a point may lose without progress
        (worker,) = hold.wait(run)
        (reached,) = workspace.saved_times().values()
        assert reached > before
        before = reached
        worker.suspend()  # so that the hold can end before the last kill
        if not kills_left:
            hold.end()
        worker.kill()
    assert finish(run).count("Lost the worker") == 4
    assert_same_numbers(workspace.open("driven"), unbroken.sel(beta=0.6))
    assert not workspace.saved_times()


def test_the_same_command_continues_after_the_whole_run_was_killed(workspace, unbroken):
    workspace.write_study(driven=DRIVEN)
    points, store = workspace.hold(holding.points, saves=1), workspace.hold(holding.stores)
    command = ["run", "study.yaml", "--cores", 2, "--set-resources", f"sweeps:checkpoint_seconds='{CONSTANTLY}'"]
    run = workspace.start_ctebd(*command)
    points.wait(run, 2)
    kill_group(run)
    before = workspace.saved_times()

    run = workspace.start_ctebd(*command)
    points.wait(run, 2)
    assert [reached > before[key] for key, reached in workspace.saved_times().items()] == [True, True]
    points.end()
    store.wait(run)
    kill_group(run)
    store.end()
    finished = workspace.point_files()

    workspace.ctebd(*command)
    assert len(finished) == 2
    assert workspace.point_files() == finished
    assert_same_numbers(workspace.open("driven"), unbroken)
    assert (workspace.results / "report.html").exists()


def test_sigterm_saves_the_running_point_and_a_sweep_can_be_watched_meanwhile(workspace, unbroken):
    workspace.write_study(driven=DRIVEN)
    hold = workspace.hold(holding.points)
    run = workspace.start_ctebd("run", "study.yaml", "--cores", 1, "--set-resources", "sweeps:checkpoint_seconds=3600")
    hold.wait(run)
    hold.let_go()
    hold.wait(run)
    so_far = ctebd.open_sweep(workspace.study, "driven", workspace.results)
    assert sorted(so_far.status.values) == ["done", "not computed"]
    assert so_far.density.where(so_far.status != "done").isnull().all()

    assert not workspace.saved_times()
    run.send_signal(signal.SIGTERM)
    assert "Traceback" not in finish(run, succeeds=False)
    (reached,) = workspace.saved_times().values()
    assert reached > 0
    hold.end()
    assert points_computed(workspace.sweeps()) == 1
    assert_same_numbers(workspace.open("driven"), unbroken)


def test_a_later_end_time_continues_from_the_kept_state(workspace, unbroken):
    sweep, earlier = DRIVEN | {"beta": 0.6}, DRIVEN["times"][:6]
    workspace.write_study(driven=sweep | {"times": earlier})
    workspace.sweeps(checkpoint_seconds=CONSTANTLY)
    workspace.write_study(driven=sweep)
    hold = workspace.hold(holding.points, saves=1)
    run = workspace.start_sweeps(checkpoint_seconds=CONSTANTLY)
    hold.wait(run)
    (reached,) = workspace.saved_times().values()
    assert reached >= earlier[-1]
    hold.end()
    finish(run)
    assert_same_numbers(workspace.open("driven"), unbroken.sel(beta=0.6))


def test_a_point_that_runs_out_of_memory_fails_alone(workspace):
    workspace.write_study(driven=DRIVEN)
    _, greedy = load_study(workspace.study).sweeps["driven"].points()
    workspace.hold(holding.points, key=greedy.key, hoard=400 * 10**6)
    assert "out of memory" in workspace.sweeps(worker_memory="400MB")
    stored = workspace.open("driven")
    assert stored.status.sel(beta=0.6) == "done"
    assert "out of memory" in stored.status.sel(beta=0.7).item()
    assert stored.density.sel(beta=0.7).isnull().all()


def test_a_disk_without_room_for_a_point_and_a_damaged_file_cost_those_points_only(workspace):
    workspace.on_start_of_a_point("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))")
    sweep = TINY | {"N": [4, 5, 200], "observables": ["density", "correlation"]}
    workspace.write_study(sizes=sweep)
    assert "cannot write" in workspace.sweeps()
    assert list(workspace.open("sizes").status == "done") == [True, True, False]
    assert not list(workspace.results.rglob("*.partial"))

    (workspace.folder / "stand-in/sitecustomize.py").unlink()
    damaged, intact = workspace.point_files()
    written = workspace.point_files()[intact]
    damaged.write_bytes(damaged.read_bytes()[:-8] + np.float64(0.5).tobytes())
    output = workspace.sweeps()
    assert f"{damaged} is damaged" in output
    assert points_computed(output) == 2
    assert workspace.point_files()[intact] == written
    assert_same_numbers(workspace.open("sizes"), ctebd.run(**sweep))


def test_partial_files_are_cleared_whether_this_run_or_an_earlier_one_lost_their_writer(workspace):
    workspace.write_study(jam=TINY)
    for home in ("points/00", "checkpoints/00", ".ctebd", ".ctebd/sweeps"):
        (workspace.results / home).mkdir(parents=True)
        (workspace.results / home / "earlier.partial").touch()
    workspace.stand_in("""
        import glob, multiprocessing, os, sys

        def hear(event, details):
            if event == "os.rename" and str(details[1]).endswith(".point") and not os.path.exists("found"):
                print(*glob.glob("**/*.partial", recursive=True, include_hidden=True), file=open("found", "w"))
                os.kill(os.getpid(), 9)

        sys.addaudithook(hear)
    """)
    assert "Lost the worker" in workspace.sweeps()
    found = (workspace.folder / "found").read_text()
    assert "results/points" in found and "earlier" not in found
    assert not list(workspace.results.rglob("*.partial"))
    assert workspace.open("jam").status == "done"


def test_workers_that_die_on_every_point_are_not_fed_the_whole_sweep(tmp_path):
    """Real workers take seconds to restart, so this is the dispatcher's bookkeeping alone."""
    sweep = TINY | {"alpha": [0.1, 0.2, 0.3, 0.4], "N": [4, 8]}
    points = parse_study({"sweeps": {"all": sweep}}, ".").sweeps["all"].points()
    losses = Losses(ResultsFolder(tmp_path))

    def fail_a_probe():
        probe = losses.probe(points)
        points.remove(probe)
        assert probe.N == 4
        assert [bool(losses.blame([probe]).failures) for _ in range(3)] == [False, False, True]

    fail_a_probe()
    losses.note(BatchReport(seconds={"another": 1.0}))
    fail_a_probe()
    assert losses.verdict() is None
    fail_a_probe()
    assert "not tried" in losses.verdict()


def test_a_hang_up_of_every_process_stops_the_run_without_a_traceback(workspace):
    workspace.write_study(driven=DRIVEN | {"beta": 0.6})
    hold = workspace.hold(holding.points)
    run = workspace.start_sweeps(checkpoint_seconds=3600)
    hold.wait(run)
    os.killpg(run.pid, signal.SIGHUP)
    output = finish(run, succeeds=False)
    assert "Stopping" in output
    assert workspace.saved_times()
    assert "resource_tracker" not in output and "Traceback" not in output
