"""What the workflow costs beyond the solvers: `python -m benchmarks.pipeline [tiny] [reports] [mixed] [tasks]`.

Each case times whole `ctebd run` commands on two workers, start-up included. Run it on idle cores.
"""

import asyncio
import logging
import multiprocessing
import re
import resource
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import xarray as xr
import yaml

WORKERS = 2
IDLE_WORKERS = 100
UNTIL_STORES = ("--until", "sweeps")


@dataclass
class Measurement:
    wall: float
    computing: float  # summed over the points
    points: int
    coordinator_bytes: int
    coordinator_cpu: float
    snakemake_bytes: int
    cpu: float  # of all processes


def peak_bytes(process: psutil.Process) -> int:
    """The most that it has ever held, which sampling its present size could miss."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def cpu_of_ended_processes() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def run(folder: Path, sweeps: dict, *options: str) -> Measurement:
    folder.mkdir(exist_ok=True)
    (folder / "study.yaml").write_text(yaml.safe_dump({"sweeps": sweeps}))
    command = [sys.executable, "-m", "ctebd.cli", "run", "study.yaml", "--cores", str(WORKERS), *options]
    peak, cpu, snakemake, cpu_before = 0, 0.0, 0, cpu_of_ended_processes()
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=output)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                for child in process.children(recursive=True):
                    if {"ctebd.cli.steps", "sweeps"} <= set(child.cmdline()):
                        peak, cpu = max(peak, peak_bytes(child)), max(cpu, sum(child.cpu_times()[:2]))
                snakemake = max(snakemake, peak_bytes(process))
            time.sleep(0.2)
        wall = time.perf_counter() - started
        if process.returncode:
            output.seek(0)
            sys.exit(output.read())
    seconds = [xr.open_zarr(folder / "results" / f"{name}.zarr").wall_time for name in sweeps]
    computing, points = sum(float(s.sum()) for s in seconds), sum(s.size for s in seconds)
    return Measurement(wall, computing, points, peak, cpu, snakemake, cpu_of_ended_processes() - cpu_before)


def rates(count: int) -> dict:
    return {"start": 0.01, "stop": 1.0, "count": count}


def tiny_grid(points: int) -> dict:
    sweep = {"model": "tasep", "N": 4, "alpha": rates(100), "beta": rates(points // 100), "chi": 2, "dt": 0.5}
    return {"grid": sweep | {"times": 1}}


def tiny(home: Path) -> None:
    """1,000, 10,000 and 100,000 points of a few milliseconds."""
    cpu = {}
    for points in (1000, 10_000, 100_000):
        folder = home / f"tiny-{points}"
        cost = run(folder, tiny_grid(points), *UNTIL_STORES)
        cpu[points] = cost.cpu
        files = sum(1 for _ in folder.rglob("*"))
        print(
            f"{cost.points} tiny points: {cost.wall:.0f} s; {1e3 * cost.cpu / points:.2f} ms of CPU"
            f" and {files / points:.2f} files and folders a point;"
            f" coordinator {cost.coordinator_bytes / 1e6:.0f} MB and {cost.coordinator_cpu:.1f} s of CPU;"
            f" Snakemake {cost.snakemake_bytes / 1e6:.0f} MB",
            flush=True,
        )
    whole = (cpu[100_000] / 100_000) / (cpu[10_000] / 10_000)
    further = ((cpu[100_000] - cpu[10_000]) / 90_000) / ((cpu[10_000] - cpu[1000]) / 9000)
    print(f"A point of 100,000 costs {whole:.2f} times one of 10,000, and {further:.2f} times with start-up left out")


def reports(home: Path) -> None:
    """The reports of a 100 x 100 grid."""
    folder = home / "tiny-10000"
    run(folder, tiny_grid(10_000), *UNTIL_STORES)
    drawing = run(folder, tiny_grid(10_000))
    drawn = len(list(folder.glob("results/reports/grid/*.png")))
    print(f"Reports of the 100 x 100 grid: {drawn} figures in {drawing.wall:.1f} s")


def mixed(home: Path) -> None:
    """Points from milliseconds to most of a minute."""
    sweep = {"model": "tasep", "N": [10, 30, 100], "alpha": [0.25, 0.6], "beta": [0.25, 0.5, 0.75], "cutoff": 0}
    sweep |= {"chi": [2, 4, 8, 16, 32], "dt": [0.1, 0.025], "times": ["0.5N", "N"]}
    cost = run(home / "mixed", {"mixed": sweep}, *UNTIL_STORES)
    print(f"{cost.points} mixed points: {cost.wall:.0f} s, workers {cost.computing / (WORKERS * cost.wall):.1%} busy")


def host_idle_workers(scheduler: str, security: object, home: Path) -> None:
    """To the scheduler each is like a worker on a node: it has its own connections and heartbeats."""
    import dask
    from distributed import Worker

    from ctebd.cluster.pool import DASK_SETTINGS, LOOPBACK

    logging.disable(logging.WARNING)

    async def serve() -> None:
        options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": LOOPBACK, "local_directory": str(home)}
        workers = [await Worker(scheduler, host="127.0.0.1", security=security, **options) for _ in range(IDLE_WORKERS)]
        await workers[0].finished()

    with dask.config.set(DASK_SETTINGS):
        asyncio.run(serve())


def idle_share() -> float:
    """Of a core, that this process takes while it waits."""
    time.sleep(3)
    started = time.process_time()
    time.sleep(10)
    return (time.process_time() - started) / 10


def tasks(home: Path) -> None:
    """The coordinator's CPU time for each task and each worker, which limits how many workers it can feed."""
    from ctebd.cluster import dispatch
    from ctebd.cluster.providers import open_pool
    from ctebd.cluster.resources import Resources
    from ctebd.cluster.worker import PointRunner
    from ctebd.store.folder import ResultsFolder
    from ctebd.study import parse_study

    dispatch.BATCH_POINTS = 1
    folder = ResultsFolder(home / "tasks")
    folder.private.mkdir(parents=True)
    sweep = {"model": "tasep", "N": 4, "alpha": rates(2000), "beta": 1, "method": "exact", "times": 1}
    points = parse_study({"sweeps": {"grid": sweep}}, home).sweeps["grid"].points()
    with open_pool(Resources(), WORKERS, folder) as pool:
        pool.client.wait_for_workers(WORKERS)
        alone, started = idle_share(), time.process_time()
        list(dispatch.Dispatcher(pool, PointRunner(folder, 30), points).reports())
        print(f"Coordinator: {1e3 * (time.process_time() - started) / len(points):.1f} ms of CPU a task")

        arguments = pool.client.scheduler.address, pool.client.security, home
        host = multiprocessing.get_context("spawn").Process(target=host_idle_workers, args=arguments)
        host.start()
        try:
            pool.client.wait_for_workers(WORKERS + IDLE_WORKERS, timeout=300)
            print(f"Coordinator: {idle_share() - alone:.1%} of a core for {IDLE_WORKERS} further, idle workers")
        finally:
            host.kill()


if __name__ == "__main__":
    from ctebd.algorithms.tebd.kernel import ensure_compiled

    ensure_compiled()
    cases = {case.__name__: case for case in (tiny, reports, mixed, tasks)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or cases:
            cases[name](Path(scratch))
