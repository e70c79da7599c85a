"""What the workflow costs beyond the solvers: `python -m benchmarks.pipeline [tiny] [mixed] [tasks]`.

Each case times whole `ctebd run` commands on two workers, start-up included. Run it on idle cores.
"""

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
UNTIL_STORES = ("--until", "sweeps")


@dataclass
class Measurement:
    wall: float
    computing: float  # summed over the points
    points: int
    coordinator_bytes: int
    coordinator_cpu: float


def run(folder: Path, sweeps: dict, *options: str) -> Measurement:
    folder.mkdir(exist_ok=True)
    (folder / "study.yaml").write_text(yaml.safe_dump({"sweeps": sweeps}))
    command = [sys.executable, "-m", "ctebd.cli", "run", "study.yaml", "--cores", str(WORKERS), *options]
    peak, cpu = 0, 0.0
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=output)
        while process.poll() is None:
            with suppress(psutil.Error):
                for child in process.children(recursive=True):
                    if {"ctebd.cli.steps", "sweeps"} <= set(child.cmdline()):
                        peak, cpu = max(peak, child.memory_info().rss), max(cpu, sum(child.cpu_times()[:2]))
            time.sleep(0.2)
        wall = time.perf_counter() - started
        if process.returncode:
            output.seek(0)
            sys.exit(output.read())
    seconds = [xr.open_zarr(folder / "results" / f"{name}.zarr").wall_time for name in sweeps]
    return Measurement(wall, sum(float(s.sum()) for s in seconds), sum(s.size for s in seconds), peak, cpu)


def rates(count: int) -> dict:
    return {"start": 0.01, "stop": 1.0, "count": count}


def tiny(home: Path) -> None:
    """1,000 and 10,000 points of a few milliseconds, and the reports of the 100 x 100 grid."""
    walls = []
    for count in (10, 100):
        folder = home / f"tiny-{count}"
        sweep = {"model": "tasep", "N": 4, "alpha": rates(100), "beta": rates(count), "chi": 2, "dt": 0.5, "times": 1}
        cost = run(folder, {"grid": sweep}, *UNTIL_STORES)
        files = sum(1 for _ in folder.rglob("*"))
        walls.append(cost.wall)
        print(
            f"{cost.points} tiny points: {cost.wall:.1f} s ({cost.computing / WORKERS:.1f} s in the solver);"
            f" overhead {1e3 * (WORKERS * cost.wall - cost.computing) / cost.points:.2f} core-ms a point;"
            f" {files / cost.points:.2f} files and folders a point;"
            f" coordinator {cost.coordinator_bytes / 1e6:.0f} MB and {cost.coordinator_cpu:.1f} s of CPU"
        )
    print(f"Ten times the points took {walls[1] / walls[0]:.1f} times as long")
    drawing = run(folder, {"grid": sweep})
    drawn = len(list(folder.glob("results/reports/grid/*.png")))
    print(f"Reports of the 100 x 100 grid: {drawn} figures in {drawing.wall:.1f} s")


def mixed(home: Path) -> None:
    """Points from milliseconds to most of a minute."""
    sweep = {"model": "tasep", "N": [10, 30, 100], "alpha": [0.25, 0.6], "beta": [0.25, 0.5, 0.75], "cutoff": 0}
    sweep |= {"chi": [2, 4, 8, 16, 32], "dt": [0.1, 0.025], "times": ["0.5N", "N"]}
    cost = run(home / "mixed", {"mixed": sweep}, *UNTIL_STORES)
    print(f"{cost.points} mixed points: {cost.wall:.0f} s, workers {cost.computing / (WORKERS * cost.wall):.1%} busy")


def tasks(home: Path) -> None:
    """The coordinator's CPU time for each task, which limits how many workers it can feed."""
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
    idle = []
    for workers in (2, 12):
        with open_pool(Resources(), workers, folder) as pool:
            time.sleep(3)
            started = time.process_time()
            time.sleep(10)
            idle.append((time.process_time() - started) / 10)
            if workers == WORKERS:
                started = time.process_time()
                list(dispatch.Dispatcher(pool, PointRunner(folder, 30), points).reports())
                print(f"Coordinator: {1e3 * (time.process_time() - started) / len(points):.1f} ms of CPU a task")
    print(f"Coordinator: {1e3 * (idle[1] - idle[0]) / 10:.1f} ms of CPU a second for each further local worker")


if __name__ == "__main__":
    from ctebd.solvers.tebd.kernel import ensure_compiled

    ensure_compiled()
    cases = {case.__name__: case for case in (tiny, mixed, tasks)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or cases:
            cases[name](Path(scratch))
