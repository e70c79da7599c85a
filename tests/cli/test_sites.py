"""`ctebd run` where a site differs from a laptop: logouts, homes that cannot be written, and profiles of its own."""

import fcntl
import os
import pty
import signal
import subprocess
import sys
import termios
import time

import psutil
from workspace import PATIENCE, SLOW, TINY, finish, wait_until, workers_of

from ctebd.store.folder import ResultsFolder

ENDLESS = SLOW | {"beta": 0.6, "times": 10_000}
RUN = ("run", "study.yaml", "--cores", "1", "--set-resources")

# Enough of an executor for Snakemake to take it for a cluster's.
EXECUTOR = """
from snakemake_interface_executor_plugins.executors.base import AbstractExecutor
from snakemake_interface_executor_plugins.settings import CommonSettings

common_settings = CommonSettings(non_local_exec=True, implies_no_shared_fs=False, job_deploy_sources=False)

class Executor(AbstractExecutor):
    def run_job(self, job):
        open("submitted", "w").close()
        raise SystemExit
    shutdown = cancel = handle_job_success = handle_job_error = lambda *arguments: None
"""


def coordinator(run):
    (step,) = psutil.Process(run.pid).children()
    return step


def test_a_logout_saves_the_running_point(workspace):
    """On a real terminal, which then refuses every write."""
    workspace.write_study(slow=ENDLESS)
    ours, its = pty.openpty()
    os.set_blocking(ours, False)
    run = subprocess.Popen(
        [sys.executable, "-m", "ctebd.cli", *RUN, "sweeps:checkpoint_seconds=3"],
        **dict.fromkeys(("stdin", "stdout", "stderr"), its),
        cwd=workspace.folder,
        env=workspace.environment | {"TERM": "xterm"},
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY),
    )
    workspace.started.append(run)
    os.close(its)
    wait_until(workspace.saved_times)
    (worker,), (before,) = workers_of(run), workspace.saved_times().values()
    at_the_save = sum(worker.cpu_times()[:2])
    wait_until(lambda: sum(worker.cpu_times()[:2]) > at_the_save + 0.2)  # some steps on, and long before the next save
    assert coordinator(run).cmdline()[0] == sys.executable, "a shell in between would die before the points save"
    assert b"0/1 points" in os.read(ours, 2**16)

    os.close(ours)
    os.killpg(run.pid, signal.SIGHUP)  # as a login shell does to its jobs
    assert run.wait(PATIENCE) == 1
    (reached,) = workspace.saved_times().values()
    assert reached > before


def test_under_nohup_a_run_goes_on_but_never_without_its_lock(workspace):
    workspace.write_study(slow=ENDLESS)
    run = workspace.start("nohup", sys.executable, "-m", "ctebd.cli", *RUN, "sweeps:checkpoint_seconds='0.1'")
    wait_until(workspace.saved_times, run)
    step, workers = coordinator(run), workers_of(run)
    os.killpg(run.pid, signal.SIGHUP)
    time.sleep(1)  # twice what a run takes to notice
    before = workspace.saved_times()
    wait_until(lambda: workspace.saved_times() != before, run)
    assert workers_of(run) == workers
    assert "Stopping" not in run.output.read_text()

    run.kill()  # this process alone, which holds the lock
    wait_until(lambda: not step.is_running() or step.status() == psutil.STATUS_ZOMBIE)
    assert "Stopping" in run.output.read_text()


def test_a_run_that_waits_for_another_can_be_stopped(workspace):
    workspace.write_study(jam=TINY)
    with ResultsFolder(workspace.results).lock():
        run = workspace.start_ctebd("run", "study.yaml")
        wait_until(lambda: "Waiting for it to end" in run.output.read_text(), run)
        run.terminate()
        assert "Traceback" not in finish(run, succeeds=False)


def test_a_site_profile_with_an_executor_stops_with_the_cause_and_its_advice_works_without_a_home(workspace):
    (workspace.folder / "snakemake_executor_plugin_site").mkdir()
    (workspace.folder / "snakemake_executor_plugin_site/__init__.py").write_text(EXECUTOR)
    (workspace.folder / "site").mkdir()
    (workspace.folder / "site/config.yaml").write_text(
        "executor: site\njobs: 100\ndefault-resources: {slurm_account: lab, slurm_partition: short, runtime: 10}"
    )
    for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
        workspace.environment.pop(name, None)
    # A home below a file, since permissions do not hold root back.
    workspace.environment |= {"SNAKEMAKE_PROFILE": "site", "HOME": str(workspace.study / "home")}
    workspace.write_study(jam=TINY)

    output = workspace.ctebd("run", "study.yaml", succeeds=False)
    assert len(output.splitlines()) == 1
    assert "--executor local --cores N" in output
    assert not (workspace.folder / "submitted").exists()

    output = workspace.ctebd("run", "study.yaml", "--executor", "local", "--cores", 1)
    assert "matplotlib" not in output.lower()
    assert output.splitlines()[-1] == f"Report: {workspace.results / 'report.html'}"
