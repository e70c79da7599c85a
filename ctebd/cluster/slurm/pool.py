"""A scheduler here, and its workers in as many Slurm jobs as the work left can use."""

import logging
import shutil
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from distributed import Client, Scheduler, Security, SpecCluster

from ctebd.cluster.limits import workers_within_file_limit
from ctebd.cluster.pool import LOOPBACK, ClusterError, Demand, Pool
from ctebd.cluster.resources import Resources
from ctebd.cluster.slurm.commands import Slurm
from ctebd.cluster.slurm.fleet import Fleet
from ctebd.cluster.slurm.identity import JobId
from ctebd.cluster.slurm.keys import write_keys
from ctebd.cluster.slurm.script import job_script
from ctebd.store.folder import ResultsFolder

# A worker's stream and heartbeats, its nanny's connection, and those that the scheduler opens to them.
FILES_PER_WORKER = 6


@contextmanager
def slurm_pool(resources: Resources, folder: ResultsFolder) -> Iterator[Pool]:
    if not shutil.which("sbatch"):
        raise ClusterError("the profile asks for Slurm, but there is no sbatch on this machine")
    if set(str(folder.root)) & set('"$\\\n'):
        raise ClusterError('with Slurm, the path of the results may not hold a line break or any of " $ \\')
    logs = folder.logs / "slurm"
    logs.mkdir(parents=True, exist_ok=True)
    workers = workers_within_file_limit(resources.workers, FILES_PER_WORKER)
    per_job = min(resources.workers_per_job, workers)
    security = Security.temporary()
    with (
        tempfile.TemporaryDirectory(dir=folder.scratch, ignore_cleanup_errors=True) as private,  # its owner's alone
        _scheduler(resources, security) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        keys, closing = Path(private, "keys.json"), threading.Event()
        write_keys(keys, security)
        slurm = Slurm(job_script(resources, per_job, cluster.scheduler_address, keys, logs), closing)
        fleet = Fleet(slurm, workers // per_job, per_job, logs)
        with ThreadPoolExecutor(1) as thread:  # so that no worker waits for a slow controller
            adjusting = thread.submit(lambda: None)

            def adjust(demand: Demand) -> None:
                fleet.adjust(demand, _busy_jobs(client.run_on_scheduler(_busy_workers)))

            def resize(demand: Demand) -> None:
                nonlocal adjusting
                if adjusting.done():
                    adjusting.result()
                    adjusting = thread.submit(adjust, demand)

            try:
                yield Pool(client, workers, resize=resize, obstacle=lambda: fleet.obstacle)
            finally:
                closing.set()
                thread.submit(fleet.disband).result()


def _scheduler(resources: Resources, security: Security) -> SpecCluster:
    options = {
        "protocol": "tls://",
        "security": security,
        "interface": resources.interface,
        "dashboard": False,
        "dashboard_address": LOOPBACK,
    }
    try:
        return SpecCluster(
            scheduler={"cls": Scheduler, "options": options}, security=security, silence_logs=logging.CRITICAL
        )
    except (RuntimeError, ValueError) as error:
        raise ClusterError(str(error)) from error


def _busy_workers(dask_scheduler: Scheduler) -> dict[str, bool]:
    return {str(worker.name): bool(worker.processing) for worker in dask_scheduler.workers.values()}


def _busy_jobs(workers: dict[str, bool]) -> dict[JobId, bool]:
    busy: dict[JobId, bool] = {}
    for name, has_task in workers.items():
        job = JobId.of_worker(name)
        busy[job] = busy.get(job, False) or has_task
    return busy
