"""Dask workers on this machine."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import psutil
from dask.utils import format_bytes, parse_bytes
from distributed import Client, LocalCluster, Status

from ctebd.cluster.limits import memory_allowed, workers_within_file_limit
from ctebd.cluster.pool import LOOPBACK, ClusterError, Demand, Pool
from ctebd.cluster.resources import Resources
from ctebd.cluster.stopping import PatientNanny

log = logging.getLogger("ctebd")

# A worker's connections, and both ends of those of its nanny, which lives in the coordinator with its pipes.
FILES_PER_WORKER = 24
# For each core. The run gives up once this many workers in a row could not be started.
FALSE_STARTS_ALLOWED = 3


@contextmanager
def local_pool(resources: Resources, cores: int, least_memory: int) -> Iterator[Pool]:
    allowed = memory_allowed()
    memory = max(least_memory, allowed - psutil.Process().memory_info().rss)
    if (fitting := memory // least_memory) < cores:
        log.warning("Using %d of %d cores: %s of memory holds no more workers.", fitting, cores, format_bytes(allowed))
    cores = workers_within_file_limit(min(cores, fitting), FILES_PER_WORKER)
    with (
        tempfile.TemporaryDirectory(prefix="ctebd-") as directory,
        LocalCluster(
            n_workers=0,  # or one that dies as it starts would end the run
            threads_per_worker=1,
            worker_class=PatientNanny,
            host="127.0.0.1",
            security=True,  # other users of this machine can reach loopback too
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": LOOPBACK},
            memory_limit=min(memory, parse_bytes(resources.worker_memory or memory)),
            local_directory=directory,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Pool(client, cores, memory, _Nannies(cluster, cores).resize)


class _Nannies:
    """A nanny restarts its worker, but gives up on one that dies in its first start, or that Dask has dismissed."""

    def __init__(self, cluster: LocalCluster, cores: int) -> None:
        self._cluster = cluster
        self._cores = cores
        self._advances = 0
        self._given_up = 0
        cluster.scale(cores)

    def resize(self, demand: Demand) -> None:
        if demand.advances != self._advances:
            self._advances, self._given_up = demand.advances, 0
        nannies = dict(self._cluster.workers)
        ended = [name for name, nanny in nannies.items() if nanny.status in (Status.closed, Status.failed)]
        if ended and self._given_up < FALSE_STARTS_ALLOWED * self._cores:
            self._given_up += len(ended)
            self._cluster.sync(self._replace, ended)
        elif ended and len(ended) == len(nannies):
            raise ClusterError(f"workers end as they start, {self._given_up + len(ended)} of them in a row")

    async def _replace(self, names: list[int]) -> None:
        for name in names:
            del self._cluster.workers[name]
        self._cluster.scale(self._cores)
