"""What the tests' Slurm cannot be made to do in good time. Shell scripts play its commands, and the clock is set."""

import os
import threading
from types import SimpleNamespace

import pytest
from distributed import Security

from ctebd.cluster.pool import ClusterError, Demand
from ctebd.cluster.resources import Resources
from ctebd.cluster.slurm import fleet as fleets
from ctebd.cluster.slurm.commands import Slurm
from ctebd.cluster.slurm.identity import JobId
from ctebd.cluster.slurm.keys import read_keys, write_keys
from ctebd.cluster.slurm.script import job_script


def refusing(reason):
    return f"echo 'sbatch: error: Batch job submission failed: {reason}' >&2; exit 1"


UNREACHABLE = "echo 'error: Unable to contact slurm controller (connect failure)' >&2; exit 1"


class Site:
    """Takes every job, and lists it until it is cancelled."""

    def __init__(self, folder, monkeypatch):
        self._folder, self._now = folder, 1.0
        (folder / "queue").mkdir()
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.setattr(fleets, "time", SimpleNamespace(monotonic=lambda: self._now))
        self.behave()
        script = job_script(Resources(), 1, "tls://127.0.0.1:1", folder / "keys", folder)
        self.fleet = fleets.Fleet(Slurm(script, threading.Event()), 2, 1, folder)

    def behave(self, **scripts):
        usual = {
            "sbatch": "echo >> ../count; id=$(wc -l < ../count); touch $id; echo 'Welcome, 1 and all'; echo $id",
            "squeue": "ls | sed 's/$/|PENDING|all|Priority/'",
            "scancel": 'shift; rm -f "$@"',
        }
        for name, text in (usual | scripts).items():
            (self._folder / name).write_text(f"#!/bin/sh\ncd '{self._folder}/queue'\n{text}\n")
            (self._folder / name).chmod(0o700)

    def after(self, seconds, busy=(), tasks=5, advances=0):
        """The jobs in the queue once the fleet has been adjusted."""
        self._now += seconds
        self.fleet.adjust(Demand(tasks, advances), {JobId(job, "home"): tasks for job, tasks in dict(busy).items()})
        return self.queued()

    def queued(self):
        return sorted(os.listdir(self._folder / "queue"), key=int)

    def end_job(self, job):
        (self._folder / "queue" / job).unlink()

    def end_all_jobs(self):
        for job in (self._folder / "queue").iterdir():
            job.unlink()


@pytest.fixture
def site(tmp_path, monkeypatch):
    return Site(tmp_path, monkeypatch)


def test_a_controller_that_is_down_is_waited_for_and_costs_no_job(site):
    site.behave(sbatch=UNREACHABLE)
    assert site.after(0) == []
    site.behave()
    assert site.after(0.1) == []  # it is not asked again at once
    assert site.after(3600) == ["1", "2"]
    site.behave(squeue=UNREACHABLE)
    assert site.after(3600) == ["1", "2"]
    site.behave()
    assert site.after(3600) == ["1", "2"]
    assert "Priority" in site.fleet.obstacle


@pytest.mark.parametrize(
    "refusal",
    [
        "MaxJobCount limit reached",
        "Slurm backup controller in standby mode",
        "Controller is in standby mode, try a different controller",
        "Communication connection failure",
        "Message receive failure",
        "Rate limit exceeded, please retry later",
        "System submissions disabled",
    ],
)
def test_a_passing_refusal_is_waited_out_with_no_job_alive(site, refusal):
    site.behave(sbatch=refusing(refusal))
    assert site.after(0) == []
    site.behave()
    assert site.after(3600) == ["1", "2"]


@pytest.mark.parametrize(
    ("refusal", "message"),
    [
        ("Invalid account or account/partition combination specified", "combination specified.$"),
        ("Requested node configuration is not available", "is not available.$"),
        ("Requested time limit is invalid (missing or exceeds some limit)", "Lower walltime_minutes"),
    ],
)
def test_a_lasting_refusal_ends_the_run(site, refusal, message):
    site.behave(sbatch=refusing(refusal))
    with pytest.raises(ClusterError, match=message):
        site.after(0)


def test_jobs_that_can_never_start_end_the_run_only_once_no_other_is_left(site):
    site.after(0)
    site.behave(squeue="ls | sed 's/1$/1|RUNNING|all|None/; s/[2-9]$/&|PENDING|all|PartitionTimeLimit/'")
    assert site.after(3600) == ["1", "2"]
    assert site.after(3600, {"1": True}) == ["1", "2"]
    site.end_job("1")
    with pytest.raises(ClusterError, match="walltime_minutes"):
        site.after(3600)


def test_a_job_with_a_choice_of_partitions_is_waited_for_whatever_the_reason(site):
    site.behave(squeue="ls | sed 's/$/|PENDING|long,short|PartitionTimeLimit/'")
    site.after(0)
    assert site.after(3600) == ["1", "2"]
    assert "PartitionTimeLimit" in site.fleet.obstacle


def test_a_cluster_that_does_not_answer_keeps_its_job_and_hides_no_other(site):
    site.behave(
        sbatch='echo >> ../count; id=$(wc -l < ../count); touch $id; echo "$id;c$id"',
        squeue=f"[ $1 != --clusters=c1 ] || {{ {UNREACHABLE}; }}",
        scancel=f'[ $1 != --clusters=c1 ] || {{ {UNREACHABLE}; }}; [ $1 = --clusters=c$3 ] && rm "$3"',
    )
    site.after(0)
    site.end_job("2")
    assert site.after(3600) == ["1", "3"]
    site.fleet.disband()
    assert site.queued() == ["1"]


@pytest.mark.parametrize(
    ("known", "meant"),
    [
        ([], JobId("7")),
        ([JobId("7")], JobId("7")),
        ([JobId("7", "a"), JobId("7", "b")], JobId("7", "b")),
        ([JobId("7", "a")], JobId("7", "a")),  # a federation has moved it
        ([JobId("6", "a")], JobId("7", "b")),  # sbatch timed out
    ],
)
def test_a_worker_is_counted_to_the_job_that_sbatch_named(known, meant):
    assert JobId.of_worker(JobId("7", "b").worker_name(0)).as_submitted(known) == meant


def test_a_job_that_is_cut_off_is_replaced_but_not_one_that_restarts_its_worker(site):
    site.after(0)
    site.after(1, {"1": True, "2": True})
    assert site.after(fleets.REJOIN_SECONDS - 1, {"1": True}) == ["1", "2"]
    assert site.after(2, {"1": True}) == ["1", "3"]


def test_jobs_without_a_worker_are_cancelled_first_and_busy_ones_never(site):
    site.after(0)
    assert site.after(1, {"2": False}, tasks=1) == ["2"]
    assert site.after(1, {"2": True}, tasks=0) == ["2"]


@pytest.mark.parametrize("progresses", [True, False])
def test_brief_jobs_are_replaced_for_as_long_as_the_run_gets_further(site, progresses):
    def go_round():
        for turn in range(2 * fleets.FRUITLESS_ALLOWED):
            state = {"tasks": 1, "advances": turn * progresses}
            (job,) = site.after(3600, **state)
            site.after(1, {job: True}, **state)
            site.end_all_jobs()
            site.after(fleets.SQUEUE_SECONDS, **state)

    if progresses:
        go_round()
    else:
        with pytest.raises(ClusterError, match="5 Slurm jobs in a row ended with no progress"):
            go_round()


def test_a_job_asks_for_memory_in_one_way_and_inherits_no_grant(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "300")
    usual, by_core = (
        job_script(Resources(sbatch_options=options), 2, "tls://127.0.0.1:1", tmp_path, tmp_path)
        for options in ("--mem-bind=local", "--qos=long --mem-per-cpu 2G")
    )
    assert "#SBATCH --mem=8G" in usual.text
    assert "--mem=" not in by_core.text
    assert "SLURM_MEM_PER_NODE" not in by_core.environment


def test_keys_reach_the_file_server_before_they_appear_and_a_job_waits_for_them(tmp_path, monkeypatch):
    path, security, synced = tmp_path / "keys", Security.temporary(), []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_size, path.exists())))
    threading.Timer(0.2, write_keys, [path, security]).start()
    assert read_keys(path).tls_worker_key == security.tls_worker_key
    assert synced == [(path.stat().st_size, False)]
