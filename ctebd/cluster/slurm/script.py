"""The script that every job of a run is submitted with."""

import os
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from dask.utils import parse_bytes
from dask_jobqueue.slurm import SLURMJob

from ctebd.cluster.resources import Resources
from ctebd.cluster.worker import ONE_THREAD

DEFAULT_MEMORY = "4GB"
# For a worker to load its libraries and join. Dask's minute is too little when many read one file server at once.
JOINING_SECONDS = 300
# Slurm takes one way to ask for memory at a time.
_MEMORY_OPTIONS = {"--mem", "--mem-per-cpu", "--mem-per-gpu"}
# sbatch lets these variables override a script, or they would make it block or submit an array.
_OVERRIDES = "JOB_NAME OUTPUT ERROR TIMELIMIT REQUEUE MEM_PER_NODE MEM_PER_CPU MEM_PER_GPU WAIT ARRAY_INX"


class Script(NamedTuple):
    text: str
    environment: dict[str, str]  # for sbatch


def job_script(resources: Resources, workers: int, scheduler: str, keys: Path, logs: Path) -> Script:
    options = resources.sbatch_options or ""
    own_memory = any(word.partition("=")[0] in _MEMORY_OPTIONS for word in shlex.split(options))
    memory = workers * parse_bytes(resources.worker_memory or DEFAULT_MEMORY)
    if own_memory and not resources.worker_memory:
        memory = sys.maxsize  # the job lowers this to what Slurm grants it
    job = SLURMJob(
        scheduler,
        job_name="ctebd",
        queue=resources.queue,
        account=resources.account,
        walltime=str(resources.walltime_minutes),
        cores=workers,
        processes=workers,
        memory=f"{memory}B",
        interface=resources.interface,
        death_timeout=JOINING_SECONDS,
        # Without `exec` the shell dies on SIGTERM, and Slurm kills what is left before the points have saved.
        python=f"exec {shlex.quote(sys.executable)} -P",
        worker_command="ctebd.cluster.slurm.job",
        worker_extra_args=["--workers", str(workers), "--keys", shlex.quote(str(keys))],
        job_directives_skip=["--mem="] if own_memory else None,
        job_extra_directives=[
            f'--output="{str(logs).replace("%", "%%")}/%j.log"',
            "--no-requeue",
            *filter(None, [options]),
        ],
        job_script_prologue=[f"export {name}={value}" for name, value in ONE_THREAD.items()],
    )
    ours = _OVERRIDES.split() + ["PARTITION"] * bool(resources.queue) + ["ACCOUNT"] * bool(resources.account)
    # A run that is itself a job would hand its own grant of memory down to its workers.
    unwanted = {f"SBATCH_{name}" for name in ours} | {"SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"}
    return Script(job.job_script(), {name: value for name, value in os.environ.items() if name not in unwanted})
