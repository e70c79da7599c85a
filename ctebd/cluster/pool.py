"""Workers to compute on, wherever they come from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from distributed import Client

from ctebd.cluster import tls

# Dask serves HTTP even without a dashboard, on every interface unless told otherwise.
LOOPBACK = "127.0.0.1:0"

DASK_SETTINGS = {
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.preload": [tls.__name__],
    # Dask would drop a worker for good if it happened to be down 15 s after an earlier death.
    "distributed.deploy.lost-worker-timeout": "365d",
    # Results go straight to disk, so there is nothing to spill and a pause would never end.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
}


class ClusterError(Exception):
    """No workers are to be had."""


class Demand(NamedTuple):
    tasks: int  # running or still to run
    advances: int  # rises whenever the run gets further, which shows that its workers are of use


@dataclass
class Pool:
    client: Client
    capacity: int  # the most workers there will be
    memory: float = float("inf")  # bytes that all of them share
    resize: Callable[[Demand], None] = lambda demand: None  # raises ClusterError once there is no hope of workers
    obstacle: Callable[[], str | None] = lambda: None  # why there is no worker, if that is worth telling
