"""What a Slurm job runs: a nanny for each of its workers, which are named `<job id>-<number>`."""

import argparse
import asyncio
import os
import sys
from pathlib import Path

import dask
from dask.utils import parse_bytes
from distributed import Security

from ctebd.cluster.limits import memory_allowed
from ctebd.cluster.pool import DASK_SETTINGS, LOOPBACK
from ctebd.cluster.slurm.keys import read_keys
from ctebd.cluster.stopping import PatientNanny, stop_signals


async def serve(arguments: argparse.Namespace, security: Security) -> None:
    """Until the run ends, or the job is told to."""
    nannies = [
        PatientNanny(
            arguments.scheduler,
            name=f"{os.environ['SLURM_JOB_ID']}-{number}",
            nthreads=1,
            memory_limit=min(parse_bytes(arguments.memory_limit), memory_allowed() // arguments.workers),
            security=security,
            interface=arguments.interface,
            death_timeout=arguments.death_timeout,
            local_directory=arguments.local_directory,
            dashboard=False,
            dashboard_address=LOOPBACK,
        )
        for number in range(arguments.workers)
    ]
    stop = asyncio.Event()
    for number in stop_signals():
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    watching = asyncio.gather(*map(_watch, nannies))
    watching.add_done_callback(lambda _: stop.set())
    await stop.wait()
    await asyncio.gather(*(nanny.close() for nanny in nannies))


async def _watch(nanny: PatientNanny) -> None:
    try:
        await nanny
        await nanny.finished()
    except Exception as error:  # the job's other workers go on
        print(f"ctebd: worker {nanny.name} did not start: {error.__cause__ or error}", file=sys.stderr, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("scheduler")
    parser.add_argument("--keys", type=Path, required=True)
    parser.add_argument("--workers", type=int, required=True)
    for option in ("--name", "--nthreads", "--memory-limit", "--death-timeout", "--local-directory", "--interface"):
        parser.add_argument(option)  # dask-jobqueue writes these
    arguments = parser.parse_args()
    try:
        security = read_keys(arguments.keys)
    except OSError as error:
        sys.exit(f"ctebd: {arguments.keys}: {error.strerror}. The run has ended, or this node cannot see its results.")
    with dask.config.set(DASK_SETTINGS):
        asyncio.run(serve(arguments, security))


if __name__ == "__main__":
    main()
