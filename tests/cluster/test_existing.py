"""A Dask cluster that someone else has started, with an environment and settings of its own."""

import json
import sys

from distributed import Client
from workspace import TINY, wait_until

from ctebd.cluster.pool import LOOPBACK

# Runs Dask's command as if ctebd were not installed.
WITHOUT_CTEBD = "import sys, dask.cli; sys.modules['ctebd'] = None; dask.cli.run_cli()"


def start_dask(workspace, *arguments, has_ctebd=True):
    program = ["-m", "dask"] if has_ctebd else ["-c", WITHOUT_CTEBD]
    options = ["--host=127.0.0.1", "--no-dashboard", f"--dashboard-address={LOOPBACK}"]
    return workspace.start(sys.executable, *program, *arguments, *options)


def start_scheduler(workspace, **options):
    process = start_dask(workspace, "scheduler", "--port=0", "--scheduler-file=scheduler.json", **options)
    file = workspace.folder / "scheduler.json"
    wait_until(lambda: file.exists() and file.read_text().endswith("}"), process)
    return json.loads(file.read_text())["address"]


def test_a_scheduler_without_ctebd_is_refused_before_any_point_is_tried(workspace):
    workspace.write_study(jam=TINY)
    output = workspace.sweeps(scheduler=start_scheduler(workspace, has_ctebd=False), succeeds=False)
    assert "the Dask scheduler cannot import ctebd" in output
    assert "Failed" not in output and "Traceback" not in output


def test_a_worker_without_ctebd_is_named_and_nothing_is_left_on_its_scheduler(workspace):
    workspace.write_study(jam=TINY)
    address = start_scheduler(workspace)
    start_dask(workspace, "worker", address, "--no-nanny", has_ctebd=False)
    with Client(address, set_as_default=False) as client:
        (worker,) = wait_until(client.nthreads)
        output = workspace.sweeps(scheduler=address, succeeds=False)
        assert f"the Dask worker at {worker} cannot import ctebd" in output
        assert not our_plugins(client)


def test_a_point_costs_three_workers_however_many_the_scheduler_allows(workspace):
    workspace.write_study(jam=TINY)
    workspace.environment["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "1"
    workspace.on_start_of_a_point("print('died', file=open('deaths', 'a'), flush=True); os.kill(os.getpid(), 9)")
    address = start_scheduler(workspace)
    start_dask(workspace, "worker", address, "--nthreads=1")
    assert "its worker died 3 times" in workspace.sweeps(scheduler=address)
    assert (workspace.folder / "deaths").read_text().split() == ["died"] * 3
    with Client(address, set_as_default=False) as client:
        wait_until(lambda: not our_plugins(client))
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.allowed_failures) == 1


def our_plugins(client):
    names = client.run_on_scheduler(lambda dask_scheduler: [*dask_scheduler.plugins, *dask_scheduler.worker_plugins])
    return [name for name in names if "ctebd" in name]
