"""The end of a run, on a real local cluster."""

import subprocess
import sys

from workspace import TINY

from ctebd.cluster.dispatch import Dispatcher
from ctebd.cluster.local import local_pool
from ctebd.cluster.resources import Resources
from ctebd.cluster.worker import PointRunner
from ctebd.store.folder import ResultsFolder
from ctebd.study import parse_sweep


def test_a_worker_that_never_had_the_plugin_does_not_fail_a_finished_run(tmp_path):
    def forget(dask_worker):
        return [dask_worker.plugins.pop(name) and name for name in list(dask_worker.plugins) if "ctebd" in name]

    folder, points = ResultsFolder(tmp_path), parse_sweep(TINY | {"method": "svd"}).points()[:1]
    folder.private.mkdir(parents=True, exist_ok=True)
    with local_pool(Resources(), 1, 1) as pool:
        forgotten = [
            pool.client.run(forget)
            for report in Dispatcher(pool, PointRunner(folder, 60), points).reports()
            if report.seconds
        ]
    assert [len(names) for by_worker in forgotten for names in by_worker.values()] == [1]
    assert folder.read_point(points[0].key)


def test_dask_stays_quiet_after_its_cluster_has_closed(tmp_path):
    code = """if True:
        import logging, pathlib
        from ctebd.cluster.providers import open_pool
        from ctebd.cluster.resources import Resources
        from ctebd.store.folder import ResultsFolder

        with open_pool(Resources(), 1, ResultsFolder(pathlib.Path("."))):
            pass
        logging.getLogger("distributed.batched").info("a late connection")
    """
    ended = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "a late connection" not in ended.stderr
