"""What a Slurm job runs: a nanny for each of its workers, which are named after the job."""

import argparse
import asyncio
import os
import sys
from pathlib import Path

import dask
from distributed import Security

from ctebd.cluster.limits import memory_allowed
from ctebd.cluster.pool import DASK_SETTINGS, LOOPBACK
from ctebd.cluster.slurm.identity import JobId
from ctebd.cluster.slurm.keys import read_keys
from ctebd.cluster.stopping import PatientNanny, stop_signals

# For a worker to load its libraries and join. Dask's minute is too little when many read one file server at once.
JOINING_SECONDS = 300


async def serve(arguments: argparse.Namespace, security: Security) -> None:
    """Until the run ends, or the job is told to."""
    job = JobId(os.environ["SLURM_JOB_ID"], os.environ.get("SLURM_CLUSTER_NAME", ""))
    nannies = [
        PatientNanny(
            arguments.scheduler,
            name=job.worker_name(number),
            nthreads=1,
            memory_limit=min(arguments.memory_limit, memory_allowed() // arguments.workers),
            security=security,
            interface=arguments.interface,
            death_timeout=JOINING_SECONDS,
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
    parser.add_argument("--memory-limit", type=int, default=sys.maxsize, help="bytes for each worker")
    parser.add_argument("--interface")
    arguments = parser.parse_args()
    try:
        security = read_keys(arguments.keys)
    except OSError as error:
        sys.exit(f"ctebd: {arguments.keys}: {error.strerror}. The run has ended, or this node cannot see its results.")
    with dask.config.set(DASK_SETTINGS):
        asyncio.run(serve(arguments, security))


if __name__ == "__main__":
    main()
