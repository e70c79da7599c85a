"""What runs on a Dask worker."""

import asyncio
import signal
import threading
import time
import traceback
from dataclasses import dataclass, field
from typing import Any

import psutil
from distributed import Worker, WorkerPlugin, get_worker

from ctebd.accuracy.methods import METHODS
from ctebd.cluster.blas import one_blas_thread
from ctebd.cluster.stopping import GRACE_SECONDS, stop_signals
from ctebd.questions.problem import NUMERICS_VERSION
from ctebd.store.checkpoints import FileCheckpoints, Stopped, progress_file
from ctebd.store.folder import ResultsFolder
from ctebd.study.points import Point
from ctebd.version import __version__

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Costs are estimates: a batch that turns out slow hands its remaining points back.
BATCH_DEADLINE_SECONDS = 2.0


@dataclass
class BatchReport:
    """Points by key. One that is in neither field is still to be computed."""

    seconds: dict[str, float] = field(default_factory=dict)
    failures: dict[str, tuple[str, str]] = field(default_factory=dict)  # the reason and the traceback


class PointRunner(WorkerPlugin):
    """Computes points, and has them save their progress before the worker goes or the run ends."""

    def __init__(self, folder: ResultsFolder, checkpoint_seconds: float) -> None:
        self.folder = folder
        self.checkpoint_seconds = checkpoint_seconds
        self.versions = (__version__, NUMERICS_VERSION)

    def setup(self, worker: Worker) -> None:
        self._memory_limit = worker.memory_manager.memory_limit
        self._stop = threading.Event()
        self._busy: set[int] = set()
        self._handlers = {}
        if threading.current_thread() is threading.main_thread():
            for number in stop_signals():
                self._handlers[number] = signal.signal(number, self._on_signal)

    async def teardown(self, worker: Worker) -> None:
        await asyncio.to_thread(self._stop_points)
        self._restore_handlers()

    @one_blas_thread()
    def run(self, points: list[Point]) -> BatchReport:
        report = BatchReport()
        deadline = time.monotonic() + BATCH_DEADLINE_SECONDS
        self._busy.add(threading.get_ident())
        try:
            for point in points:
                if self._stop.is_set() or time.monotonic() > deadline:
                    break
                try:
                    report.seconds[point.key] = self._compute(point)
                except Exception as error:
                    report.failures[point.key] = (_reason(error), traceback.format_exc())
        except Stopped:
            pass
        finally:
            self._busy.discard(threading.get_ident())
        return report

    def _compute(self, point: Point) -> float:
        if self.versions != (__version__, NUMERICS_VERSION):
            raise RuntimeError("the worker has another version of ctebd than the run")
        if not self.folder.private.is_dir():
            raise RuntimeError(f"the worker cannot see {self.folder.root}, which must be on a shared file system")
        progress = progress_file(self.folder, point.lineage, point.key)
        checkpoints = FileCheckpoints(progress, self.checkpoint_seconds, self._stop)
        started = time.monotonic()
        # A worker that was lost may have finished it unseen, and Dask repeats a task whose report was lost.
        if not self.folder.has_point(point.key):
            solution = point.solve(checkpoints)
            self.folder.write_point(point.key, point.parameters, solution, checkpoints.seconds)
        checkpoints.discard_progress()
        return time.monotonic() - started

    def _on_signal(self, number: int, frame: Any) -> None:
        # The nanny's SIGTERM to a worker that is out of memory: a checkpoint now would pass for progress.
        if not (self._memory_limit and psutil.Process().memory_info().rss > 0.9 * self._memory_limit):
            self._stop_points()
        self._restore_handlers()
        signal.raise_signal(signal.SIGTERM)

    def _stop_points(self) -> None:
        self._stop.set()
        deadline = time.monotonic() + GRACE_SECONDS
        while self._busy and time.monotonic() < deadline:
            time.sleep(0.02)

    def _restore_handlers(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory: {error}".removesuffix(": ")
    if isinstance(error, OSError) and error.strerror:
        return f"cannot write or read its files: {error.strerror}"
    return f"{type(error).__name__}: {error}"


def run_batch(runner: str, points: list[Point]) -> BatchReport:
    plugin = get_worker().plugins.get(runner)
    return plugin.run(points) if isinstance(plugin, PointRunner) else BatchReport()


def compile_methods(methods: set[str]) -> BatchReport:
    for name in methods:
        if compile := METHODS[name].compile:
            compile()
    return BatchReport()
