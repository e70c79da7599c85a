"""Hands points to workers, longest first, and decides what a lost worker means for its points.

Each worker has one batch at a time. Dask's own queue would put points behind one that runs for hours, and would
blame them all when that one takes its worker down.
"""

import logging
import queue
import time
import uuid
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import NamedTuple

from distributed import Future, KilledWorker

from ctebd.cluster.pool import ClusterError, Pool
from ctebd.cluster.worker import BatchReport, PointRunner, compile_methods, run_batch
from ctebd.solvers.methods import METHODS
from ctebd.store.checkpoints import progress_file
from ctebd.study.points import Point

log = logging.getLogger("ctebd")

BATCH_SECONDS = 0.5
BATCH_POINTS = 200
POLL_SECONDS = 0.5
# A point fails once it has lost this many workers without a new checkpoint in between.
DEATHS_ALLOWED = 3


class Task(NamedTuple):
    points: list[Point]  # none for the task that compiles
    started: float


class Dispatcher:
    def __init__(self, pool: Pool, runner: PointRunner, points: Iterable[Point]) -> None:
        self.running: dict[Future, Task] = {}
        self._pool = pool
        self._runner = runner
        self._name = f"ctebd-{uuid.uuid4().hex}"
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._deaths: dict[str, tuple[int, int]] = {}  # by key: how many, and when its checkpoint was written
        self._workers = 0
        self._polled = -POLL_SECONDS
        self._waiting: deque[Point] = deque()
        self._need_kernel: list[Point] = []
        for point in _longest_first(points):
            (self._need_kernel if METHODS[point.settings["method"]].compile else self._waiting).append(point)
        self._waiting_cost = sum(point.cost for point in self._waiting)

    def reports(self) -> Generator[BatchReport, None, None]:
        """Run every point. Yields at least twice a second. Closing it makes the running points save and stop."""
        client = self._pool.client
        client.register_plugin(self._runner, name=self._name)
        try:
            if self._need_kernel:  # one worker compiles while the others start on the points that need no kernel
                methods = {point.settings["method"] for point in self._need_kernel}
                self._track(client.submit(compile_methods, methods, pure=False), [])
            while self._waiting or self.running:
                self._poll()
                self._fill()
                try:
                    future = self._ended.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    yield BatchReport()
                else:
                    yield self._collect(future)
        finally:
            if client.status == "running":
                with suppress(OSError):  # workers that got the same signal are already gone
                    client.unregister_worker_plugin(self._name)

    def _poll(self) -> None:
        if time.monotonic() - self._polled < POLL_SECONDS:
            return
        self._polled = time.monotonic()
        try:
            self._workers = sum(self._pool.client.nthreads().values())
        except Exception as error:
            raise ClusterError(f"lost the Dask scheduler: {error}") from error
        self._pool.resize(len(self.running) + len(self._waiting) + len(self._need_kernel))

    def _fill(self) -> None:
        while self._waiting and len(self.running) < max(1, self._workers):
            in_use = sum(max((point.memory for point in task.points), default=0) for task in self.running.values())
            if self.running and in_use + self._waiting[0].memory > self._pool.memory:
                return
            batch = self._next_batch()
            self._track(self._pool.client.submit(run_batch, self._name, batch, pure=False), batch)

    def _next_batch(self) -> list[Point]:
        # Batches shrink towards the end, so that all workers finish together.
        room = min(BATCH_SECONDS, self._waiting_cost / (2 * self._pool.capacity))
        batch = [self._waiting.popleft()]
        room -= batch[0].cost
        while self._waiting and len(batch) < BATCH_POINTS and self._waiting[0].cost <= room:
            if batch[0].key in self._deaths or self._waiting[0].key in self._deaths:
                break  # a suspect runs alone
            batch.append(self._waiting.popleft())
            room -= batch[-1].cost
        self._waiting_cost -= sum(point.cost for point in batch)
        return batch

    def _track(self, future: Future, points: list[Point]) -> None:
        self.running[future] = Task(points, time.monotonic())
        future.add_done_callback(self._ended.put)

    def _collect(self, future: Future) -> BatchReport:
        points = self.running.pop(future).points
        try:
            report = future.result()
        except KilledWorker:
            report = self._blame(points)
        except CancelledError as error:
            raise ClusterError(f"the Dask scheduler dropped the run: {error}") from error
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            log.warning("A task failed outside its points: %s", reason)
            report = BatchReport(failures={point.key: (reason, "") for point in points})
        future.release()
        if points:
            unfinished = [p for p in points if p.key not in report.seconds and p.key not in report.failures]
            self._waiting.extendleft(reversed(unfinished))
        else:
            unfinished, self._need_kernel = self._need_kernel, []
            self._waiting = deque(_longest_first([*self._waiting, *unfinished]))
        self._waiting_cost += sum(point.cost for point in unfinished)
        return report

    def _blame(self, points: list[Point]) -> BatchReport:
        """After a worker died. A batch runs in order, so only its first unfinished point can have been the cause."""
        self._polled = -POLL_SECONDS
        report = BatchReport()
        for point in points:
            if self._runner.folder.read_point(point.key):
                report.seconds[point.key] = 0.0
                continue
            progress = progress_file(self._runner.folder, point.lineage, point.key)
            saved = progress.stat().st_mtime_ns if progress.exists() else 0
            deaths, saved_before = self._deaths.get(point.key, (0, 0))
            deaths = deaths + 1 if saved == saved_before else 0
            self._deaths[point.key] = (deaths, saved)
            if deaths < DEATHS_ALLOWED:
                log.info("Lost the worker of %s, which will run again.", point.label)
            else:
                reason = f"its worker died {deaths} times without progress: out of memory, out of time, or a crash"
                report.failures[point.key] = (reason, "")
            break
        return report


def _longest_first(points: Iterable[Point]) -> list[Point]:
    return sorted(points, key=lambda point: -point.cost)
