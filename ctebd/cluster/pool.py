"""Workers to compute on, wherever they come from."""

from collections.abc import Callable
from dataclasses import dataclass

from distributed import Client

# Dask serves HTTP even without a dashboard, on every interface unless told otherwise.
LOOPBACK = "127.0.0.1:0"


class ClusterError(Exception):
    """No workers are to be had."""


@dataclass
class Pool:
    client: Client
    capacity: int  # the most workers there will be
    memory: float = float("inf")  # bytes that all of them share
    resize: Callable[[int], None] = lambda tasks: None  # told how many tasks are left
