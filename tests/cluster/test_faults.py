"""Real processes are killed, starved and robbed of files. No finished work may be lost, and no number may change."""

import os
import random
import signal
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from workspace import (
    CONSTANTLY,
    SLOW,
    TINY,
    assert_same_numbers,
    finish,
    kill_group,
    points_computed,
    wait_until,
    workers_of,
)

import ctebd
from ctebd.cluster.losses import Losses
from ctebd.cluster.worker import BatchReport
from ctebd.store.folder import ResultsFolder
from ctebd.study import parse_study


@pytest.fixture(scope="module")
def unbroken():
    return ctebd.run(**SLOW)


def advance(workspace, process, chance):
    """Wait until some point has got further, then for a random moment. No checkpoint may ever fall back."""
    start = workspace.saved_times()

    def further():
        now = workspace.saved_times()
        assert all(now[key] >= start[key] for key in now.keys() & start.keys())
        return any(reached > start.get(key, 0) + 0.3 for key, reached in now.items())

    wait_until(further, process)
    time.sleep(chance.uniform(0, 0.1))


def test_a_worker_killed_again_and_again_costs_no_point(workspace, unbroken):
    chance = random.Random(1)
    workspace.write_study(slow=SLOW)
    run = workspace.start_sweeps(checkpoint_seconds=CONSTANTLY)
    for _ in range(4):  # more than a point may lose without progress
        advance(workspace, run, chance)
        for worker in workers_of(run):
            with suppress(psutil.NoSuchProcess):
                worker.kill()
                worker.wait()
    assert finish(run).count("Lost the worker") >= 4
    assert_same_numbers(workspace.open("slow"), unbroken)
    assert not workspace.saved_times()


def test_the_same_command_continues_after_the_whole_run_was_killed(workspace, unbroken):
    chance = random.Random(2)
    workspace.write_study(slow=SLOW)
    command = ["run", "study.yaml", "--cores", 2, "--set-resources", f"sweeps:checkpoint_seconds='{CONSTANTLY}'"]
    for _ in range(2):
        run = workspace.start_ctebd(*command)
        advance(workspace, run, chance)
        kill_group(run)
    run = workspace.start_ctebd(*command)
    wait_until(lambda: list(workspace.results.glob(".ctebd/scratch/*")) or (workspace.results / "slow.zarr").exists())
    kill_group(run)  # while the store is being written
    finished = workspace.point_files()
    workspace.ctebd(*command)
    assert len(finished) == 2
    assert workspace.point_files() == finished
    assert_same_numbers(workspace.open("slow"), unbroken)
    assert (workspace.results / "report.html").exists()


def test_sigterm_saves_the_running_point_and_a_sweep_can_be_watched_meanwhile(workspace, unbroken):
    workspace.write_study(slow=SLOW)
    run = workspace.start_ctebd("run", "study.yaml", "--cores", 1, "--set-resources", "sweeps:checkpoint_seconds=3600")
    wait_until(workspace.point_files, run)
    (first,) = workspace.point_files()
    activity = workspace.results / ".ctebd" / "activity.json"
    wait_until(lambda: first.stem not in activity.read_text(), run)
    time.sleep(0.1)
    run.send_signal(signal.SIGTERM)
    assert "Traceback" not in finish(run, succeeds=False)
    (reached,) = workspace.saved_times().values()
    assert reached > 0

    so_far = ctebd.open_sweep(workspace.study, "slow", workspace.results)
    assert sorted(so_far.status.values) == ["done", "not computed"]
    assert so_far.density.where(so_far.status != "done").isnull().all()
    assert points_computed(workspace.sweeps()) == 1
    assert_same_numbers(workspace.open("slow"), unbroken)


def test_a_later_end_time_continues_from_the_kept_state(workspace, unbroken):
    sweep = SLOW | {"beta": 0.6}
    workspace.write_study(slow=sweep | {"times": [5]})
    workspace.sweeps(checkpoint_seconds=CONSTANTLY)
    workspace.write_study(slow=sweep)
    run = workspace.start_sweeps(checkpoint_seconds=CONSTANTLY)
    assert min(wait_until(workspace.saved_times, run).values()) >= 5
    finish(run)
    assert_same_numbers(workspace.open("slow"), unbroken.sel(beta=0.6))


def test_a_point_that_runs_out_of_memory_fails_alone(workspace):
    workspace.write_study(big=TINY | {"method": "exact", "N": [4, 22], "times": [50]})
    assert "out of memory" in workspace.sweeps(worker_memory="300MB")
    stored = workspace.open("big")
    assert stored.status.sel(N=4) == "done"
    assert "out of memory" in stored.status.sel(N=22).item()
    assert stored.density.sel(N=22).isnull().all()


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
    workspace.write_study(slow=SLOW | {"beta": 0.6, "times": 10_000})
    run = workspace.start_sweeps(checkpoint_seconds=0.1, limit=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    wait_until(workspace.saved_times, run)
    os.killpg(run.pid, signal.SIGHUP)
    output = finish(run, succeeds=False)
    assert "Stopping" in output
    assert "resource_tracker" not in output and "Traceback" not in output
