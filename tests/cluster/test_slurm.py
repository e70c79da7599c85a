"""Studies on a real Slurm, which is started here on loopback. `make test-slurm` runs these."""

import os
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from workspace import SLOW, TINY, Workspace, assert_same_numbers, finish, wait_until

import ctebd

pytestmark = pytest.mark.slurm


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def configuration(home):
    host = socket.gethostname().split(".")[0]
    settings = {
        "ClusterName": "ctebd",
        "SlurmUser": "root",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={home}/munge",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home,
        "SlurmctldPidFile": home / "controller.pid",
        "SlurmdPidFile": home / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "ReturnToService": 2,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000",
        "PartitionName": "all Nodes=ALL Default=YES State=UP",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def jobs(*options):
    return ask("squeue", "--noheader", "--format=%i", *options).split()


@pytest.fixture(scope="module", autouse=True)
def slurm():
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)
        (home / "key").write_bytes(os.urandom(1024))
        (home / "key").chmod(0o600)
        (home / "slurm.conf").write_text(configuration(home))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(home / "slurm.conf"))

        def start(*command):
            daemon = stack.enter_context(subprocess.Popen(command))
            stack.callback(daemon.terminate)

        files = {"key-file": "key", "socket": "munge", "pid-file": "munge.pid", "seed-file": "seed"}
        start("munged", "--foreground", "--force", *(f"--{option}={home / name}" for option, name in files.items()))
        wait_until((home / "munge").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: "idle" in ask("sinfo", "--noheader"))
        yield
        ask("scancel", "--me")
        wait_until(lambda: not jobs())


def write_profile(workspace, **resources):
    """The profile that `ctebd init` gives, filled in as a user would."""
    workspace.ctebd("init", ".")
    path = workspace.folder / "profiles/slurm/config.yaml"
    profile = yaml.safe_load(path.read_text())
    profile["set-resources"]["sweeps"] |= {"queue": "'all'", "interface": "'lo'"} | resources
    path.write_text(yaml.safe_dump(profile))


def test_a_job_cancelled_in_the_middle_of_a_point_changes_no_number(tmp_path):
    folder = tmp_path / "my study; 100%"
    folder.mkdir()
    with Workspace(folder) as workspace:
        sweep = SLOW | {"times": [5, 40]}
        workspace.write_study(slow=sweep)
        write_profile(workspace, workers=1, account="'physics'", walltime_minutes=30, checkpoint_seconds=3600)
        run = workspace.start_ctebd("run", "study.yaml", "--profile", "profiles/slurm")
        (job,) = wait_until(lambda: jobs("--states=RUNNING"), run)
        assert ask("squeue", "--noheader", "--format=%P %a %l").split() == ["all", "physics", "30:00"]
        assert "tls://127.0.0.1" in ask("scontrol", "write", "batch_script", job, "-")
        (keys,) = workspace.results.glob(".ctebd/scratch/*")
        assert {path.stat().st_mode & 0o077 for path in [keys, *keys.iterdir()]} == {0}

        wait_until(workspace.point_files, run)
        time.sleep(1)  # into the second point
        ask("scancel", job)
        (reached,) = wait_until(workspace.saved_times, run).values()  # only the SIGTERM can have saved it
        assert 0 < reached < 40
        assert finish(run).count("Submitted Slurm jobs") == 2
        assert_same_numbers(workspace.open("slow"), ctebd.run(**sweep))
        assert (workspace.results / "report.html").exists()
        assert not keys.exists()
        wait_until(lambda: not jobs())


def test_no_more_jobs_are_submitted_than_the_points_can_use(workspace):
    sweep = TINY | {"chi": [2, 4]}
    workspace.write_study(jam=sweep)
    output = workspace.sweeps(cluster="slurm", interface="lo", workers=50, workers_per_job=2)
    (submitted,) = [line for line in output.splitlines() if line.startswith("Submitted")]
    assert "," not in submitted
    assert_same_numbers(workspace.open("jam"), ctebd.run(**sweep))


def test_a_queue_that_does_not_exist_is_reported(workspace):
    workspace.write_study(jam=TINY)
    output = workspace.sweeps(succeeds=False, cluster="slurm", interface="lo", queue="nowhere")
    assert "invalid partition" in output
    assert "Traceback" not in output


def test_jobs_that_never_join_end_the_run(workspace):
    workspace.write_study(jam=TINY | {"chi": [2, 3, 4]})
    broken = "--export=ALL,PYTHONHOME=/nowhere"
    assert "logs/slurm" in workspace.sweeps(succeeds=False, cluster="slurm", interface="lo", sbatch_options=broken)


def test_a_plain_run_inside_one_allocation(workspace):
    workspace.write_study(jam=TINY)
    command = f"{shlex.quote(sys.executable)} -m ctebd.cli run study.yaml --cores $SLURM_CPUS_PER_TASK"
    workspace.start("sbatch", "--cpus-per-task=2", f"--wrap={command}").wait()
    wait_until(lambda: not jobs())
    assert (workspace.results / "report.html").exists()
    assert_same_numbers(workspace.open("jam"), ctebd.run(**TINY))
