import os
from dataclasses import replace

import psutil
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info
from workspace import TINY, assert_same_numbers

import ctebd
from ctebd.cluster.dispatch import Dispatcher
from ctebd.cluster.providers import open_pool
from ctebd.cluster.resources import Resources, parse_resources
from ctebd.cluster.worker import ONE_THREAD, PointRunner
from ctebd.errors import StudyError
from ctebd.store.folder import ResultsFolder
from ctebd.study import parse_study


def points_of(sweep):
    return parse_study({"sweeps": {"only": sweep}}, ".").sweeps["only"].points()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = ResultsFolder(tmp_path_factory.mktemp("results"))
    folder.private.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        for name in ONE_THREAD:
            patch.setenv(name, "2")  # as Snakemake does for a rule with two threads
        with open_pool(Resources(), 2, folder) as pool:
            pool.client.wait_for_workers(2)
            yield pool, folder


def test_a_local_cluster_listens_on_loopback_only_and_over_tls(local):
    pool, _ = local
    processes = [psutil.Process(pid) for pid in [os.getpid(), *pool.client.run(os.getpid).values()]]
    listening = [
        connection.laddr.ip
        for process in processes
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]
    assert len(listening) >= 5  # the scheduler, two nannies and two workers
    assert set(listening) == {"127.0.0.1"}
    assert all(address.startswith("tls://") for address in pool.client.nthreads())


def test_long_points_go_first_tiny_ones_in_batches_and_blas_has_one_thread(local):
    pool, folder = local
    points = points_of(TINY | {"alpha": {"start": 0.01, "stop": 0.61, "count": 61}})
    tiny, long = [replace(point, cost=0.01) for point in points[:-1]], replace(points[-1], cost=10.0)
    dispatcher = Dispatcher(pool, PointRunner(folder, 3600), [*tiny, long])
    batches = []
    for report in dispatcher.reports():
        if not batches:
            assert [long] in [task.points for task in dispatcher.running.values()] or long.key in report.seconds
        batches.append(len(report.seconds))
    assert sum(batches) == 61
    assert max(batches) > 5
    assert folder.stored_keys() == {point.key for point in [*tiny, long]}
    for libraries in pool.client.run(threadpool_info).values():
        assert {library["num_threads"] for library in libraries} == {1}


def test_an_existing_scheduler_is_used_and_left_as_it_was(workspace):
    sweep = TINY | {"chi": [2, 4]}
    workspace.write_study(jam=sweep)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        plugins = client.run(lambda dask_worker: sorted(dask_worker.plugins))
        workspace.sweeps(scheduler=cluster.scheduler_address)
        assert "run_batch" in cluster.scheduler.task_prefixes
        assert client.run(lambda dask_worker: sorted(dask_worker.plugins)) == plugins
    assert_same_numbers(workspace.open("jam"), ctebd.run(**sweep))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"worker": 4}, "did you mean workers"),
        ({"workers": 0}, "workers"),
        ({"worker_memory": 4000}, "give a unit"),
        ({"worker_memory": "lots"}, "worker_memory"),
        ({"cluster": "pbs"}, "slurm"),
        ({"scheduler": "tsl://127.0.0.1:1"}, "unknown address scheme 'tsl'"),
        ({"sbatch_options": "--comment='open"}, "sbatch_options"),
    ],
)
def test_a_bad_profile_is_refused_by_name(given, message):
    with pytest.raises(StudyError, match=message):
        parse_resources(given)


def test_the_default_resources_of_a_site_are_taken_where_they_apply_and_never_refused(caplog):
    site = {"slurm_account": 1234, "slurm_partition": "short", "slurm_extra": "'-x'", "runtime": 10, "mem_mb": 1000}
    resources = parse_resources(site | {"queue": "long", "licences": 1})
    assert (resources.account, resources.queue) == ("1234", "long")
    assert [record.args[0] for record in caplog.records] == ["licences"]
