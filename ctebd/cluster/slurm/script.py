"""The script that every job of a run is submitted with."""

import math
import os
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from dask.utils import parse_bytes

from ctebd.cluster.resources import Resources
from ctebd.cluster.worker import ONE_THREAD

DEFAULT_MEMORY = "4GB"
_MEBIBYTE = 2**20
_GIBIBYTE = 2**30
# Slurm takes one way to ask for memory at a time.
_MEMORY_OPTIONS = {"--mem", "--mem-per-cpu", "--mem-per-gpu"}
# sbatch lets these variables override a script, or they would make it block or submit an array.
_OVERRIDES = "JOB_NAME OUTPUT ERROR OPEN_MODE TIMELIMIT REQUEUE MEM_PER_NODE MEM_PER_CPU MEM_PER_GPU WAIT ARRAY_INX"


class Script(NamedTuple):
    text: str
    environment: dict[str, str]  # for sbatch


def job_script(resources: Resources, workers: int, scheduler: str, keys: Path, logs: Path) -> Script:
    lines = ["#!/usr/bin/env bash"]
    lines += [f"#SBATCH {directive}" for directive in _directives(resources, workers, logs)]
    lines += [f"export {name}={value}" for name, value in ONE_THREAD.items()]
    # Without `exec` the shell dies on SIGTERM, and Slurm kills what is left before the points have saved.
    lines.append(f"exec {shlex.join(_command(resources, workers, scheduler, keys))}")
    return Script("\n".join(lines) + "\n", _environment(resources))


def _directives(resources: Resources, workers: int, logs: Path) -> list[str]:
    directives = [
        "--job-name=ctebd",
        "--ntasks=1",
        f"--cpus-per-task={workers}",
        f"--time={resources.walltime_minutes}",
        f'--output="{str(logs).replace("%", "%%")}/%j.log"',
        "--open-mode=append",  # jobs on two clusters can have one id
        "--no-requeue",
    ]
    if resources.queue:
        directives.append(f"--partition={shlex.quote(resources.queue)}")
    if resources.account:
        directives.append(f"--account={shlex.quote(resources.account)}")
    if not _has_own_memory(resources):
        directives.append(f"--mem={_rounded_up(workers * parse_bytes(resources.worker_memory or DEFAULT_MEMORY))}")
    if resources.sbatch_options:
        directives.append(resources.sbatch_options)  # last, so that they win
    return directives


def _command(resources: Resources, workers: int, scheduler: str, keys: Path) -> list[str]:
    command = [sys.executable, "-P", "-m", "ctebd.cluster.slurm.job", scheduler]
    command += [f"--workers={workers}", f"--keys={keys}"]
    if resources.worker_memory or not _has_own_memory(resources):
        command.append(f"--memory-limit={parse_bytes(resources.worker_memory or DEFAULT_MEMORY)}")
    if resources.interface:
        command.append(f"--interface={resources.interface}")
    return command


def _environment(resources: Resources) -> dict[str, str]:
    ours = _OVERRIDES.split()
    if resources.queue:
        ours.append("PARTITION")
    if resources.account:
        ours.append("ACCOUNT")
    # A run that is itself a job would hand its own grant of memory down to its workers.
    unwanted = {f"SBATCH_{name}" for name in ours} | {"SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"}
    return {name: value for name, value in os.environ.items() if name not in unwanted}


def _has_own_memory(resources: Resources) -> bool:
    return any(word.partition("=")[0] in _MEMORY_OPTIONS for word in shlex.split(resources.sbatch_options or ""))


def _rounded_up(memory: int) -> str:
    """Bytes, in Slurm's units. The rounding leaves some room for the nannies."""
    if memory >= _GIBIBYTE:
        return f"{math.ceil(memory / _GIBIBYTE)}G"
    return f"{math.ceil(memory / _MEBIBYTE)}M"
