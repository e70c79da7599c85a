"""A worker that dies while it starts. Older versions of Dask then wait for ever, so `make test-floors` matters here."""

import asyncio

import psutil
import pytest
from distributed import Scheduler, Status
from distributed.process import AsyncProcess

from ctebd.cluster.pool import LOOPBACK
from ctebd.cluster.stopping import PatientNanny

PATIENCE = 120


def with_a_nanny(story, **options):
    async def main():
        async with asyncio.timeout(PATIENCE), Scheduler(host="127.0.0.1", dashboard_address=LOOPBACK) as scheduler:
            nanny = PatientNanny(scheduler.address, nthreads=1, dashboard_address=LOOPBACK, **options)
            await story(nanny)
            await nanny.close()
            assert nanny.status in (Status.closed, Status.failed)

    asyncio.run(main())


async def kill_next_worker(nanny, killed):
    while nanny.pid is None or nanny.pid in killed:
        await asyncio.sleep(0.001)
    killed.append(nanny.pid)
    psutil.Process(nanny.pid).kill()


def test_a_nanny_gives_up_if_its_first_worker_dies_as_it_starts():
    async def story(nanny):
        starting = asyncio.create_task(nanny.start())
        await kill_next_worker(nanny, [])
        with pytest.raises(RuntimeError, match="failed to start"):
            await starting
        assert nanny.status == Status.failed

    with_a_nanny(story)


def test_a_nanny_hears_of_a_worker_that_follows_several_which_died_as_they_started():
    async def story(nanny):
        await nanny
        killed = []
        for _ in range(10):
            await kill_next_worker(nanny, killed)
        while nanny.pid in (None, *killed) or nanny.process.status != Status.running:
            await asyncio.sleep(0.01)

    with_a_nanny(story)


def test_a_nanny_closes_after_a_worker_that_raised_an_error_and_was_gone_at_once(monkeypatch):
    async def terminate(process):
        await process.join()  # as on a busy machine, where the worker has gone before Dask's signal is sent

    async def story(nanny):
        with pytest.raises(RuntimeError, match="failed to start"):
            await nanny

    monkeypatch.setattr(AsyncProcess, "terminate", terminate)
    with_a_nanny(story, no_such_option=True)
