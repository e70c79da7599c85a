"""Studies on a real Slurm, which is started here. `make test-slurm` runs these."""

import re
import shlex
import sys
from contextlib import ExitStack, suppress

import holding
import psutil
import pytest
import yaml
from cluster.private_slurm import PrivateSlurm
from workspace import CONSTANTLY, DRIVEN, TINY, Workspace, assert_same_numbers, finish, wait_for_text, wait_until

import ctebd

pytestmark = pytest.mark.slurm

THREE = DRIVEN | {"beta": [0.5, 0.6, 0.7]}
SLOWER_THAN_DASK_WAITS = 9  # its nanny kills a worker 8 s after asking it to go


@pytest.fixture(scope="module")
def site():
    with ExitStack() as stack:
        yield PrivateSlurm(stack)


@pytest.fixture
def slurm(site):
    yield site
    site.clear()


@pytest.fixture
def workspace(tmp_path, slurm):
    folder = tmp_path / "my study; 100%"
    folder.mkdir()
    with Workspace(folder) as made:
        made.prefix = slurm.on_head
        made.write_study(three=THREE)
        yield made


@pytest.fixture(scope="module")
def local():
    return ctebd.run(**THREE)


@pytest.fixture
def start(workspace, slurm):
    usual = {"cluster": "slurm", "interface": slurm.network.interface, "workers": 3}
    return lambda **resources: workspace.start_sweeps(**usual | resources)


def start_with_profile(workspace, slurm, *options, **resources):
    """The profile that `ctebd init` gives, filled in as a user would."""
    workspace.ctebd("init", ".")
    path = workspace.folder / "profiles/slurm/config.yaml"
    profile = yaml.safe_load(path.read_text())
    profile["set-resources"]["sweeps"] |= {"queue": "'all'", "interface": repr(slurm.network.interface)} | resources
    path.write_text(yaml.safe_dump(profile))
    return workspace.start_ctebd("run", "study.yaml", "--profile", "profiles/slurm", *options)


def submitted(workspace):
    (log,) = workspace.folder.rglob("sweeps.log")
    return ", ".join(re.findall(r"Submitted Slurm jobs: (.*)", log.read_text())).split(", ")


def test_a_job_cancelled_in_the_middle_of_a_point_saves_it_on_a_slow_disk(workspace, slurm, local):
    workspace.write_study(slow=THREE | {"beta": 0.6})
    workspace.slow_disk(SLOWER_THAN_DASK_WAITS)
    hold = workspace.hold(holding.points)
    workspace.environment |= {"SBATCH_PARTITION": "hidden", "SBATCH_TIMELIMIT": "5"}  # the profile wins
    settings = {"workers": 1, "walltime_minutes": 30, "checkpoint_seconds": 3600, "sbatch_options": "'--hold'"}
    options = ["--default-resources", "slurm_account=physics", "--until", "sweeps"]
    run = start_with_profile(workspace, slurm, *options, **settings)
    (job,) = wait_until(slurm.jobs, run)
    assert slurm.ask("squeue", "--noheader", "--format=%P %a %l").split() == ["all", "physics", "30:00"]
    assert f"tls://{slurm.network.head}" in slurm.ask("scontrol", "write", "batch_script", job, "-")
    (keys,) = workspace.results.glob(".ctebd/scratch/*")
    assert {path.stat().st_mode & 0o077 for path in [keys, *keys.iterdir()]} == {0}

    slurm.ask("scontrol", "release", job)
    hold.wait(run)
    slurm.ask("scancel", job)
    (successor,) = wait_until(lambda: set(slurm.jobs()) - {job}, run)
    (reached,) = workspace.saved_times().values()  # only the SIGTERM can have saved it
    assert 0 < reached < THREE["times"][-1]
    hold.end()
    workspace.slow_disk(0)
    slurm.ask("scontrol", "release", successor)
    finish(run)
    assert submitted(workspace) == [job, successor]
    assert_same_numbers(workspace.open("slow"), local.sel(beta=0.6))
    assert not keys.exists()
    wait_until(lambda: not slurm.jobs())


def test_a_limit_on_submitted_jobs_is_waited_out_and_worked_within(workspace, slurm, start, local):
    others = [slurm.ask("sbatch", "--parsable", "--hold", "--qos=two", "--wrap=true").strip() for _ in range(2)]
    run = start(sbatch_options="--qos=two")
    wait_for_text(run, "Slurm refuses jobs for now")
    slurm.ask("scancel", *others)
    assert "QOSMaxSubmitJobPerUserLimit" in finish(run)
    assert len(submitted(workspace)) <= 2
    assert_same_numbers(workspace.open("three"), local)


def test_pending_jobs_are_waited_for_whatever_squeue_is_set_to_show(workspace, slurm, start, local):
    workspace.environment |= {"SQUEUE_STATES": "RUNNING", "SQUEUE_PARTITION": "all", "SCANCEL_STATE": "SUSPENDED"}
    run = start(queue="hidden", sbatch_options="--hold")
    wait_for_text(run, "pending (JobHeld")
    wait_until(lambda: len(slurm.jobs()) == 3, run)
    jobs = slurm.jobs()
    slurm.ask("scontrol", "release", ",".join(jobs[:2]))
    finish(run)
    assert sorted(submitted(workspace)) == sorted(jobs)
    assert_same_numbers(workspace.open("three"), local)
    wait_until(lambda: not slurm.jobs())  # the third was cancelled


def test_an_ordinary_user_sees_their_jobs_in_a_hidden_partition(workspace):
    code = """if True:
        import os, pwd, threading
        from ctebd.cluster.slurm.commands import Slurm
        from ctebd.cluster.slurm.script import Script

        os.chdir("/")
        os.setuid(pwd.getpwnam("nobody").pw_uid)  # nothing is hidden from root
        slurm = Slurm(Script("#!/bin/sh\\n#SBATCH --hold --partition=hidden\\n", dict(os.environ)), threading.Event())
        job = slurm.submit()
        assert not os.popen("squeue --me --noheader").read()
        assert slurm.queue(job.cluster)[job].state == "PENDING"
    """
    finish(workspace.start(sys.executable, "-c", code))


def test_memory_can_be_asked_for_by_the_core_and_then_limits_the_workers(workspace, start, local):
    facts = "worker.memory_manager.memory_limit, worker.http_server.address, file=open('facts', 'a'), flush=True"
    workspace.on_start_of_a_point(f"worker = sys.modules['distributed'].get_worker(); print({facts})")
    workspace.environment["SLURM_MEM_PER_NODE"] = "300"  # as if the run were itself a small job
    finish(start(sbatch_options="--mem-per-cpu=900M"))
    assert len(submitted(workspace)) == 3
    assert set((workspace.folder / "facts").read_text().split()) == {str(900 * 2**20), "127.0.0.1"}
    assert_same_numbers(workspace.open("three"), local)


def test_a_home_that_cannot_be_written_is_not_needed(workspace, slurm, local):
    workspace.environment = {name: value for name, value in workspace.environment.items() if "XDG_" not in name}
    workspace.environment["HOME"] = str(workspace.study / "home")  # below a file, which stops even root
    assert "Traceback" not in finish(start_with_profile(workspace, slurm, workers=3))
    assert len(submitted(workspace)) == 3
    assert_same_numbers(workspace.open("three"), local)
    assert (workspace.results / "report.html").exists()


def test_a_node_that_loses_its_link_in_the_middle_of_a_point_changes_no_number(workspace, slurm, start, local):
    if len(slurm.network.nodes) < 2:
        pytest.skip("Slurm has one node only, since network namespaces are not allowed")
    workspace.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = "12s"  # in place of 30, and near the least
    hold = workspace.hold(holding.points, saves=1)
    workspace.on_start_of_a_point("print(os.getpid(), os.environ['SLURMD_NODENAME'][:2], file=open('workers', 'a'))")
    run = start(checkpoint_seconds=CONSTANTLY)
    hold.wait(run, 3)
    assert len(workspace.saved_times()) == 3
    nodes = dict(line.split() for line in (workspace.folder / "workers").read_text().splitlines())
    assert set(nodes.values()) == {"n1", "n2"}
    alone = min(nodes, key=lambda pid: list(nodes.values()).count(nodes[pid]))
    cut_off = [psutil.Process(int(alone)).parent(), psutil.Process(int(alone))]
    with slurm.network.link_down(nodes[alone]):
        wait_for_text(run, "Lost the worker")
        assert not workspace.point_files()
        for process in cut_off:  # or it would finish its point unseen
            with suppress(psutil.NoSuchProcess):
                process.kill()
        hold.end()
        assert "Traceback" not in finish(run)
    assert_same_numbers(workspace.open("three"), local)


def test_a_job_outlives_its_workers_and_no_more_are_submitted_than_the_points_can_use(workspace, slurm, start, local):
    workspace.write_study(two=THREE | {"beta": [0.5, 0.6]})
    hold = workspace.hold(holding.points, saves=1)
    run = start(workers=50, workers_per_job=2, checkpoint_seconds=CONSTANTLY)
    first, second = hold.wait(run, 2)
    first.kill()
    (third,) = hold.wait(run)
    second.kill()
    third.kill()
    hold.wait(run, 2)
    hold.end()
    finish(run)
    assert len(submitted(workspace)) == 1
    assert_same_numbers(workspace.open("two"), local.sel(beta=[0.5, 0.6]))


def test_a_drained_partition_is_waited_for(workspace, slurm, start):
    workspace.write_study(jam=TINY)
    with slurm.draining("all"):
        run = start()
        wait_for_text(run, "Slurm refuses jobs for now")
    assert "Required partition not available" in finish(run)
    assert workspace.open("jam").status == "done"


@pytest.mark.parametrize(
    ("resources", "reason", "culprit"),
    [
        ({"queue": "short"}, "PartitionTimeLimit", "walltime_minutes"),
        ({"sbatch_options": "--qos=small"}, "QOSMaxWallDurationPerJobLimit", "walltime_minutes"),
        ({"sbatch_options": "--qos=small -t 9", "workers_per_job": 2}, "QOSMaxCpuPerJobLimit", "workers_per_job"),
    ],
)
def test_jobs_that_ask_for_too_much_ever_to_start_end_the_run(slurm, start, resources, reason, culprit):
    output = finish(start(**resources), succeeds=False)
    assert f"({reason}). Lower {culprit}" in output
    assert "Traceback" not in output
    assert not slurm.jobs()


def test_a_job_that_is_too_long_for_only_one_of_its_partitions_waits_for_the_other(workspace, slurm, start):
    workspace.write_study(jam=TINY)
    nodes = f"--nodes={len(slurm.network.nodes)}"
    blocker = slurm.ask("sbatch", "--parsable", "--exclusive", nodes, "--output=/dev/null", "--wrap=sleep 1000").strip()
    wait_until(lambda: slurm.jobs("--states=RUNNING"))
    run = start(queue="all,short")
    wait_for_text(run, "are pending")
    slurm.ask("scancel", blocker)
    finish(run)
    assert workspace.open("jam").status == "done"


def test_jobs_on_two_clusters_are_each_followed_and_cancelled_on_their_own(workspace, slurm, start, local):
    """Each cluster takes two jobs, which their starting time keeps pending. Two of them have the same id."""
    latest = int(slurm.ask("sbatch", "--parsable", "--hold", "--wrap=true"))
    slurm.clear()
    workspace.write_study(four=THREE | {"beta": [0.5, 0.6, 0.7, 0.8]})
    hold = workspace.hold(holding.points)
    with slurm.second_cluster("annex", first_job=latest):
        run = start(workers=4, sbatch_options="--clusters=ctebd,annex --qos=two --begin=now+1hour")
        wait_for_text(run, "pending (BeginTime")
        wait_until(lambda: len(slurm.jobs("--clusters=all")) == 4, run)
        jobs = {cluster: set(slurm.jobs(f"--clusters={cluster}")) for cluster in ("ctebd", "annex")}
        shared = min(jobs["ctebd"] & jobs["annex"])
        for cluster in jobs:
            slurm.ask("scontrol", f"--cluster={cluster}", "update", f"JobId={shared}", "StartTime=now")
        assert {worker.environ()["SLURM_CLUSTER_NAME"] for worker in hold.wait(run, 2)} == set(jobs)
        hold.end()
        finish(run)
        wait_until(lambda: not slurm.jobs("--clusters=all"))
    assert sorted(submitted(workspace)) == sorted(f"{job} on {cluster}" for cluster in jobs for job in jobs[cluster])
    assert_same_numbers(workspace.open("four").sel(beta=THREE["beta"]), local)


def test_a_jobqueue_yaml_changes_nothing_in_a_job(workspace, slurm, start):
    def job_of_a_run():
        run = start(workers=1, worker_memory="8GB", sbatch_options="--hold", interface=None)
        (job,) = wait_until(slurm.jobs, run)
        script = slurm.ask("scontrol", "write", "batch_script", job, "-")
        granted = slurm.ask("squeue", "--noheader", "--format=%P %a %C %m %l").split()
        run.terminate()
        finish(run, succeeds=False)
        slurm.clear()
        return re.sub(r"tls://\S+|scratch/\w+", "", script), granted

    script, granted = job_of_a_run()
    assert granted == ["all", "root", "1", "8G", "4:00:00"]
    theirs = {"queue": "hidden", "account": "physics", "job-cpu": 2, "log-directory": "theirs", "interface": "ib9"}
    theirs |= {"shebang": "#!/bin/csh", "local-directory": "/theirs", "job-directives-skip": ["-"]}
    (folder := workspace.folder / "dask").mkdir()
    (folder / "jobqueue.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": theirs}}))
    workspace.environment |= {"DASK_CONFIG": str(folder), "DASK_JOBQUEUE__SLURM__JOB_MEM": "500M"}
    assert job_of_a_run() == (script, granted)


def test_a_queue_that_does_not_exist_is_reported(start):
    output = finish(start(queue="nowhere"), succeeds=False)
    assert "invalid partition" in output
    assert "Traceback" not in output


def test_jobs_that_never_join_end_the_run_with_their_last_words(start):
    output = finish(start(sbatch_options="--export=ALL,PYTHONHASHSEED=none"), succeeds=False)
    assert "end before their workers join" in output
    assert "logs/slurm" in output
    assert ".log ends: " in output


def test_jobs_that_join_and_die_for_ever_end_the_run(workspace, start):
    workspace.write_study(many=TINY | {"alpha": {"start": 0.1, "stop": 0.9, "count": 100}})
    workspace.on_start_of_a_point("time.sleep(1.5), os.kill(os.getppid(), 9), time.sleep(60)")
    workspace.stand_in("""
        if "ctebd.cli.steps" in sys.orig_argv:
            from ctebd.cluster.slurm import fleet

            fleet.SOONEST_SECONDS = fleet.RETRY_SECONDS = 0.5  # the pauses between the jobs are not the point
    """)
    output = finish(start(workers=1), succeeds=False)
    assert "logs/slurm" in output
    assert len(submitted(workspace)) <= 5


def test_a_run_inside_one_allocation_keeps_to_its_memory_and_saves_when_cancelled(workspace, slurm, local):
    workspace.write_study(two=THREE | {"beta": [0.5, 0.6]})
    workspace.slow_disk(SLOWER_THAN_DASK_WAITS)
    hold = workspace.hold(holding.points)
    command = f"exec {shlex.quote(sys.executable)} -m ctebd.cli run study.yaml --cores $SLURM_CPUS_PER_TASK"
    finish(workspace.start("sbatch", "--cpus-per-task=2", "--mem=700M", "--output=job.txt", f"--wrap={command}"))
    hold.wait()
    slurm.ask("scancel", *slurm.jobs())
    wait_until(lambda: not slurm.jobs())  # which lists a job until its last process has gone
    assert "Using 1 of 2 cores" in (workspace.folder / "job.txt").read_text()
    (reached,) = workspace.saved_times().values()
    assert reached > 0

    hold.end()
    workspace.slow_disk(0)
    workspace.sweeps()
    assert_same_numbers(workspace.open("two"), local.sel(beta=[0.5, 0.6]))
