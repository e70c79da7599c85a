"""Hands points to workers, longest first.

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

from ctebd.accuracy.methods import METHODS
from ctebd.cluster.losses import Losses
from ctebd.cluster.pool import ClusterError, Demand, Pool
from ctebd.cluster.retries import NoRetries
from ctebd.cluster.worker import BatchReport, PointRunner, compile_methods, run_batch
from ctebd.study.points import Point

log = logging.getLogger("ctebd")

BATCH_SECONDS = 0.5
BATCH_POINTS = 200
POLL_SECONDS = 0.5
# A report lies on its worker until it is fetched. If that worker has gone, Dask waits for another to repeat the task.
FETCH_SECONDS = 10.0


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
        self._losses = Losses(runner.folder)
        self._workers = 0
        self._memory_in_use = 0
        self._polled = -POLL_SECONDS
        self._waiting: deque[Point] = deque()
        self._need_kernel: list[Point] = []
        for point in _longest_first(points):
            (self._need_kernel if METHODS[point.settings["method"]].compile else self._waiting).append(point)
        self._waiting_cost = sum(point.cost for point in self._waiting)

    def reports(self) -> Generator[BatchReport, None, None]:
        """Run every point. Yields at least twice a second. Closing it makes the running points save and stop."""
        client = self._pool.client
        client.register_plugin(NoRetries(client.id))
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
                # Workers that got the same signal are already gone, and one that joins just now never had the plugin.
                with suppress(OSError, KeyError):
                    client.unregister_worker_plugin(self._name)

    def obstacle(self) -> str | None:
        """Why nothing is being computed."""
        return None if self._workers else self._pool.obstacle()

    def _poll(self) -> None:
        if time.monotonic() - self._polled < POLL_SECONDS:
            return
        self._polled = time.monotonic()
        try:
            self._workers = sum(self._pool.client.nthreads().values())
        except Exception as error:
            raise ClusterError(f"lost the Dask scheduler: {error}") from error
        tasks = len(self.running) + len(self._waiting) + len(self._need_kernel)
        self._pool.resize(Demand(tasks, self._losses.advances))

    def _fill(self) -> None:
        while self._waiting and len(self.running) < max(1, self._workers):
            if self.running and self._memory_in_use + self._waiting[0].memory > self._pool.memory:
                return
            batch = self._next_batch()
            self._track(self._pool.client.submit(run_batch, self._name, batch, pure=False), batch)

    def _next_batch(self) -> list[Point]:
        # Batches shrink towards the end, so that all workers finish together.
        room = min(BATCH_SECONDS, self._waiting_cost / (2 * self._pool.capacity))
        batch = [self._waiting.popleft()]
        room -= batch[0].cost
        while self._waiting and len(batch) < BATCH_POINTS and self._waiting[0].cost <= room:
            if self._losses.suspects(batch[0]) or self._losses.suspects(self._waiting[0]):
                break  # a suspect runs alone
            batch.append(self._waiting.popleft())
            room -= batch[-1].cost
        self._waiting_cost -= sum(point.cost for point in batch)
        return batch

    def _track(self, future: Future, points: list[Point]) -> None:
        self.running[future] = Task(points, time.monotonic())
        self._memory_in_use += _memory(points)
        future.add_done_callback(self._ended.put)

    def _collect(self, future: Future) -> BatchReport:
        points = self.running.pop(future).points
        self._memory_in_use -= _memory(points)
        died = False
        try:
            report = future.result(FETCH_SECONDS)
            self._losses.note(report)
        except TimeoutError:
            report = BatchReport()  # its points go out again, and a worker skips those that are on disk
        except KilledWorker:
            report, died = self._losses.blame(points), True
            self._polled = -POLL_SECONDS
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
        if died and report.failures:
            self._doubt_the_workers(report)
        return report

    def _doubt_the_workers(self, report: BatchReport) -> None:
        """A point has killed its workers, or they die anyway. The least demanding point tells which."""
        if reason := self._losses.verdict():
            report.failures |= {point.key: (reason, "") for point in self._waiting}
            self._waiting.clear()
            self._waiting_cost = 0.0
        elif self._waiting and (probe := self._losses.probe(self._waiting)):
            self._waiting.remove(probe)
            self._waiting.appendleft(probe)


def _memory(points: list[Point]) -> int:
    return max((point.memory for point in points), default=0)


def _longest_first(points: Iterable[Point]) -> list[Point]:
    return sorted(points, key=lambda point: -point.cost)
