"""What the machine and Slurm allow this process: memory and open files."""

import logging
import os
import resource

from distributed.system import MEMORY_LIMIT

log = logging.getLogger("ctebd")

_MEBIBYTE = 2**20
# For logs, stores, Slurm's commands and the coordinator's own connections.
_SPARE_FILES = 100


def memory_allowed() -> int:
    """In bytes. Dask looks only at the root of the cgroups, and a job's limit is further down."""
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    granted = [size * _MEBIBYTE for size in (per_node, per_cpu * cpus) if size]  # 0 means the whole node
    return min([MEMORY_LIMIT, *granted])


def workers_within_file_limit(workers: int, files_each: int) -> int:
    """Raise the limit on open files for that many workers. Returns how many it then allows."""
    needed = _SPARE_FILES + workers * files_each
    soft, hard = (
        needed if limit == resource.RLIM_INFINITY else limit for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    if soft < min(needed, hard):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(needed, hard), resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    allowed = max(1, min(workers, (hard - _SPARE_FILES) // files_each))
    if allowed < workers:
        log.warning(
            "Using %d of %d workers: all would need %d open files, and `ulimit -Hn` allows %d.",
            *(allowed, workers, needed, hard),
        )
    return allowed
