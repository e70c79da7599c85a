"""`ctebd run` where a site differs from a laptop: logouts, homes that cannot be written, and profiles of its own."""

import fcntl
import os
import pty
import signal
import sys
import termios
from contextlib import suppress

import holding
import psutil
from workspace import DRIVEN, PATIENCE, TINY, finish, wait_until

from ctebd.store.folder import ResultsFolder

RUN = ("run", "study.yaml", "--cores", "1", "--set-resources", "sweeps:checkpoint_seconds=3600")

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


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_logout_saves_the_running_point(workspace):
    """On a real terminal, which then refuses every write."""
    workspace.write_study(driven=DRIVEN | {"beta": 0.6})
    hold = workspace.hold(holding.points)
    workspace.environment["TERM"] = "xterm"
    ours, its = pty.openpty()
    os.set_blocking(ours, False)
    streams, shown = dict.fromkeys(("stdin", "stdout", "stderr"), its), bytearray()
    run = workspace.start_ctebd(*RUN, **streams, prepare=lambda: fcntl.ioctl(0, termios.TIOCSCTTY))
    os.close(its)

    def held_and_shown():
        with suppress(BlockingIOError):
            shown.extend(os.read(ours, 2**16))  # all along, since a full terminal would stall the run
        return hold.arrivals() and b"0/1 points" in shown

    wait_until(held_and_shown, run)
    assert coordinator(run).cmdline()[0] == sys.executable, "a shell in between would die before the points save"
    assert not workspace.saved_times()

    os.close(ours)
    os.killpg(run.pid, signal.SIGHUP)  # as a login shell does to its jobs
    assert run.wait(PATIENCE) == 1
    (reached,) = workspace.saved_times().values()
    assert reached > 0


def test_under_nohup_a_run_goes_on_but_never_without_its_lock(workspace):
    workspace.write_study(driven=DRIVEN)
    hold = workspace.hold(holding.points)
    run = workspace.start("nohup", sys.executable, "-m", "ctebd.cli", *RUN)
    workers, step = hold.wait(run), coordinator(run)
    os.killpg(run.pid, signal.SIGHUP)
    hold.let_go()
    assert hold.wait(run) == workers  # with the second point, which a run that is stopping would not hand out
    assert "Stopping" not in run.output.read_text()

    run.kill()  # this process alone, which holds the lock
    wait_until(lambda: has_ended(step))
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
