"""A Dask cluster for one run: on this machine, on Slurm, or already running."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from dask.utils import parse_bytes
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from ctebd.cluster.pool import LOOPBACK, ClusterError, Pool
from ctebd.cluster.resources import Resources
from ctebd.cluster.worker import ONE_THREAD
from ctebd.store.folder import ResultsFolder

DASK_SETTINGS = {
    # The dispatcher decides what a lost worker means for its points.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Results go straight to disk, so there is nothing to spill and a pause would never end.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
}


@contextmanager
def open_pool(resources: Resources, cores: int, folder: ResultsFolder) -> Iterator[Pool]:
    os.environ.update(ONE_THREAD)  # workers inherit Snakemake's thread count otherwise
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_SETTINGS))
        if resources.scheduler:
            try:
                client = stack.enter_context(Client(resources.scheduler, set_as_default=False))
            except (OSError, ValueError, RuntimeError, TypeError) as error:
                raise ClusterError(f"cannot reach the Dask scheduler at {resources.scheduler}: {error}") from error
            yield Pool(client, max(1, sum(client.nthreads().values())))
        elif resources.cluster == "slurm":
            from ctebd.cluster.slurm import slurm_pool

            yield stack.enter_context(slurm_pool(resources, folder))
        else:
            cluster = LocalCluster(
                n_workers=cores,
                threads_per_worker=1,
                host="127.0.0.1",
                security=True,  # other users of this machine can reach loopback too
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": LOOPBACK},
                memory_limit=parse_bytes(resources.worker_memory or MEMORY_LIMIT),
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="ctebd-")),
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)

            def replace_lost_workers(tasks: int) -> None:
                # Dask drops a worker for good if it happens to be down 15 s after an earlier death.
                if len(cluster.workers) < cores:
                    cluster.scale(cores)

            client = stack.enter_context(Client(cluster, set_as_default=False))
            yield Pool(client, cores, MEMORY_LIMIT, replace_lost_workers)
