"""A Dask cluster for one run: on this machine, on Slurm, or already running."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask

from ctebd.cluster.existing import existing_pool
from ctebd.cluster.local import local_pool
from ctebd.cluster.pool import DASK_SETTINGS, Pool
from ctebd.cluster.resources import Resources
from ctebd.cluster.worker import ONE_THREAD
from ctebd.store.folder import ResultsFolder


class _ToLogFile(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger("ctebd").debug("%s", self.format(record))


@contextmanager
def open_pool(resources: Resources, cores: int, folder: ResultsFolder, least_memory: int = 1) -> Iterator[Pool]:
    """`least_memory` is the bytes that the smallest point needs, which limits the workers on this machine."""
    os.environ.update(ONE_THREAD)  # workers inherit Snakemake's thread count otherwise
    # A worker that goes in mid-call leaves Dask with errors that nobody awaits. asyncio would print their tracebacks.
    unawaited = logging.getLogger("asyncio")
    unawaited.handlers, unawaited.propagate = [_ToLogFile()], False
    if not resources.scheduler:  # a cluster's own silence ends before its last connections have closed
        for handler in logging.getLogger("distributed").handlers:
            handler.setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_SETTINGS))
        if resources.scheduler:
            yield stack.enter_context(existing_pool(resources.scheduler))
        elif resources.cluster == "slurm":
            from ctebd.cluster.slurm.pool import slurm_pool

            yield stack.enter_context(slurm_pool(resources, folder))
        else:
            yield stack.enter_context(local_pool(resources, cores, least_memory))
