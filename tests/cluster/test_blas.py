"""BLAS has one thread while any point is computed, and afterwards as many as before."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401  so that its BLAS is there from the start
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits
from workspace import PATIENCE, TINY

import ctebd
from ctebd.cluster import worker
from ctebd.cluster.dispatch import Dispatcher
from ctebd.cluster.providers import open_pool
from ctebd.cluster.resources import Resources
from ctebd.store.folder import ResultsFolder
from ctebd.study import parse_sweep, points


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    """Set by a thread that ends, as if from the environment: a living one would keep others from changing it."""
    with ThreadPoolExecutor(1) as thread:
        limit = thread.submit(threadpool_limits, 2).result()
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no limit that all threads share")
    yield
    with limit:
        pass


def test_two_runs_may_end_in_the_order_in_which_they_began(monkeypatch):
    solve, seen = points.solve, []
    begun, may_end = ({chi: threading.Event() for chi in (2, 3)} for _ in range(2))

    def held(problem, checkpoints):
        begun[problem.settings.chi].set()
        assert may_end[problem.settings.chi].wait(PATIENCE)
        seen.append(blas_threads())
        return solve(problem)

    monkeypatch.setattr(points, "solve", held)
    with ThreadPoolExecutor(2) as threads:
        runs = {}
        for chi in (2, 3):
            runs[chi] = threads.submit(ctebd.run, **TINY | {"chi": chi})
            assert begun[chi].wait(PATIENCE)
        for chi in (2, 3):
            may_end[chi].set()
            assert runs[chi].result().status == "done"
    assert blas_threads() == {2}
    assert seen == [{1}, {1}]


def test_the_workers_of_an_existing_cluster_get_their_threads_back(monkeypatch, tmp_path):
    solve, seen = points.solve, []

    def watched(*arguments):
        seen.append(blas_threads())
        return solve(*arguments)

    monkeypatch.setattr(points, "solve", watched)
    sweep, folder = TINY | {"chi": [2, 3]}, ResultsFolder(tmp_path)
    folder.private.mkdir()
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, set_as_default=False, **local) as client:
        ctebd.run(**sweep, client=client)
        assert blas_threads() == {2}
        with open_pool(Resources(scheduler=client.scheduler.address), 1, folder) as pool:
            list(Dispatcher(pool, worker.PointRunner(folder, 3600), parse_sweep(sweep).points()).reports())
        assert blas_threads() == {2}
    assert seen == [{1}] * 4
