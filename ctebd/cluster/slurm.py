"""Dask workers as Slurm jobs, as many as the work left can use."""

import logging
import math
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Status

from ctebd.cluster.pool import LOOPBACK, ClusterError, Pool
from ctebd.cluster.resources import Resources
from ctebd.cluster.worker import ONE_THREAD
from ctebd.store.folder import ResultsFolder

log = logging.getLogger("ctebd")

DEFAULT_MEMORY = "4GB"
SQUEUE_SECONDS = 15.0
# The run gives up once this many jobs in a row have ended without ever joining, and no worker is left.
FALSE_STARTS_ALLOWED = 3


class _WorkerJob(SLURMJob):
    """dask-jobqueue leaves the paths of its keys unquoted, and a job unmarked when it is closed."""

    def __init__(self, *args: Any, keys: str, **options: Any) -> None:
        super().__init__(*args, **options)
        self._keys = keys

    def job_script(self) -> str:
        return super().job_script().replace(self._keys, shlex.quote(self._keys))

    async def close(self) -> None:
        await super().close()
        self.status = Status.closed  # or closing the cluster fails, and hides why the run ended


@contextmanager
def slurm_pool(resources: Resources, folder: ResultsFolder) -> Iterator[Pool]:
    if not shutil.which("sbatch"):
        raise ClusterError("the profile asks for Slurm, but there is no sbatch on this machine")
    if set(str(folder.root)) & set('"$\\\n'):
        raise ClusterError('with Slurm, the path of the results may not hold a line break or any of " $ \\')
    logs = folder.logs / "slurm"
    logs.mkdir(parents=True, exist_ok=True)
    per_job = min(resources.workers_per_job, resources.workers)
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"}),  # _Jobs replaces lost jobs
        tempfile.TemporaryDirectory(dir=folder.scratch) as keys,  # readable by its owner alone
        _closing_keys(_cluster(resources, per_job, keys, logs)) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        jobs = _Jobs(cluster, client, resources.workers // per_job, per_job, logs)
        yield Pool(client, resources.workers, resize=jobs.resize)


@contextmanager
def _closing_keys(cluster: SLURMCluster) -> Iterator[SLURMCluster]:
    """The cluster holds its key files open, and complains if their folder has gone when it is collected."""
    try:
        with cluster:
            yield cluster
    finally:
        for name in "ca_file", "cert", "key":
            if file := getattr(cluster, f"_job_{name}", None):
                file.close()


def _cluster(resources: Resources, per_job: int, keys: str, logs: Path) -> SLURMCluster:
    directives = [f'--output="{str(logs).replace("%", "%%")}/%j.log"', "--no-requeue"]
    environment = ONE_THREAD | {
        f"DASK_DISTRIBUTED__WORKER__MEMORY__{threshold}": "False" for threshold in ("TARGET", "SPILL", "PAUSE")
    }
    try:
        return SLURMCluster(
            job_cls=_WorkerJob,  # type: ignore[arg-type]  # annotated as an instance
            keys=keys,
            job_name="ctebd",
            queue=resources.queue,
            account=resources.account,
            walltime=str(resources.walltime_minutes),
            cores=per_job,
            processes=per_job,
            memory=f"{per_job * parse_bytes(resources.worker_memory or DEFAULT_MEMORY)}B",
            interface=resources.interface,
            python=shlex.quote(sys.executable),
            security=True,
            shared_temp_directory=keys,
            scheduler_options={"dashboard": False, "dashboard_address": LOOPBACK},
            worker_extra_args=["--no-dashboard", "--dashboard-address", LOOPBACK],
            job_extra_directives=directives + ([resources.sbatch_options] if resources.sbatch_options else []),
            job_script_prologue=[f"export {name}={value}" for name, value in environment.items()],
            silence_logs=logging.CRITICAL,
        )
    except (RuntimeError, ValueError) as error:
        raise ClusterError(str(error)) from error


class _Jobs:
    """Keeps the right number of jobs alive. Dask's adaptive scaling never notices a job that died before it joined."""

    def __init__(self, cluster: SLURMCluster, client: Client, most: int, per_job: int, logs: Path) -> None:
        self._cluster = cluster
        self._client = client
        self._most = most
        self._per_job = per_job
        self._logs = logs
        self._joined: set[str] = set()
        self._present: set[str] = set()
        self._false_starts = 0
        self._asked = time.monotonic()

    def resize(self, tasks: int) -> None:
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        job_of = {address: self._job_name(worker["name"]) for address, worker in workers.items()}
        present = set(job_of.values())
        self._joined |= present
        if present - self._present:
            self._false_starts = 0
        lost, self._present = (self._joined - present) & set(self._cluster.worker_spec), present
        self._remove(lost | self._ended_unseen())

        wanted = min(self._most, math.ceil(tasks / self._per_job))
        names = set(self._cluster.worker_spec)
        if wanted < len(names):
            busy = {job_of.get(address) for address, keys in self._client.processing().items() if keys}
            spare = sorted(names - busy, key=lambda name: name in present)  # those still queued go first
            self._remove(set(spare[: len(names) - wanted]))
        elif wanted > len(names):
            self._submit(wanted - len(names))

    def _job_name(self, worker: str) -> str:
        return worker.rpartition("-")[0] if self._per_job > 1 else worker

    def _submit(self, count: int) -> None:
        async def submit() -> None:
            for _ in range(count):
                # Never reuse a name: a new job would be taken for the lost one.
                (spec,) = self._cluster.new_worker_spec().values()
                self._cluster.worker_spec[f"ctebd-{time.monotonic_ns()}"] = spec
            await self._cluster

        before = set(self._cluster.worker_spec)
        try:
            self._cluster.sync(submit)
        except RuntimeError as error:
            raise ClusterError(f"Slurm refused a job: {str(error).rpartition('stderr:')[2].strip()}") from error
        new = sorted(set(self._cluster.worker_spec) - before)
        log.info("Submitted Slurm jobs: %s", ", ".join(self._cluster.workers[name].job_id for name in new))

    def _remove(self, names: set[str]) -> None:
        if names:
            self._cluster.sync(self._cluster.scale_down, names)

    def _ended_unseen(self) -> set[str]:
        """Jobs that left the queue without ever joining."""
        awaited = {name: job.job_id for name, job in self._cluster.workers.items() if name not in self._joined}
        if not awaited or time.monotonic() - self._asked < SQUEUE_SECONDS:
            return set()
        self._asked = time.monotonic()
        listing = subprocess.run(["squeue", "--me", "--noheader", "--format=%i"], capture_output=True, text=True)
        if listing.returncode:
            return set()  # a busy controller: ask again later
        ended = {name for name, job_id in awaited.items() if job_id not in listing.stdout.split()}
        self._false_starts += len(ended)
        if self._false_starts >= FALSE_STARTS_ALLOWED and not self._present:
            raise ClusterError(f"Slurm jobs end before their workers join. Their output is in {self._logs}")
        return ended
