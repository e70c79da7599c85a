"""Shows how far a run is, weighted by the cost of its points: in the terminal, and to `ctebd status`."""

import logging
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from ctebd.cluster.dispatch import Task
from ctebd.store.folder import ResultsFolder, write_json
from ctebd.study.points import Point

log = logging.getLogger("ctebd")

REFRESH_SECONDS = 0.5
LINE_SECONDS = 30.0


class RunProgress:
    """A bar on a terminal, and a line in the log now and then."""

    def __init__(self, folder: ResultsFolder, points: Iterable[Point]) -> None:
        self._folder = folder
        self._costs = {point.key: max(point.cost, 1e-6) for point in points}
        self._total = sum(self._costs.values())
        self._ended = 0
        self._ended_cost = 0.0
        self._started = self._logged = time.monotonic()
        self._refreshed = 0.0
        self._waits_for: str | None = None
        console = Console(stderr=True)
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        self._bar = Progress(
            *columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
        )
        self._row = self._bar.add_task("", total=1.0)

    def __enter__(self) -> "RunProgress":
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def advance(self, key: str) -> None:
        self._ended += 1
        self._ended_cost += self._costs[key]

    def waiting(self, reason: str | None) -> None:
        """Say that no worker is there, and why, such as "Slurm: Priority". None once one is. Call it at will."""
        if reason and reason != self._waits_for:
            log.info("Waiting for workers: %s", reason)
        self._waits_for = reason

    def show(self, running: Iterable[Task], failures: Mapping[str, str]) -> None:
        now = time.monotonic()
        if now - self._refreshed < REFRESH_SECONDS:
            return
        self._refreshed = now
        tasks = [task for task in running if task.points and not self._waits_for]
        under_way = sum(min(now - task.started, 0.9 * sum(point.cost for point in task.points)) for task in tasks)
        share = (self._ended_cost + under_way) / self._total
        text = f"{self._ended}/{len(self._costs)} points"
        if self._waits_for:
            text += f", waiting for workers: {self._waits_for}"
        elif share > 0.02:
            text += f", about {timedelta(seconds=round((now - self._started) * (1 - share) / share))} left"
        self._bar.update(self._row, completed=share, description=text, refresh=True)
        if self._bar.disable and now - self._logged >= LINE_SECONDS:
            self._logged = now
            log.info("%.0f%% of the work: %s", 100 * share, text)
        self.publish(tasks, failures)

    def publish(self, running: Iterable[Task], failures: Mapping[str, str]) -> None:
        keys = [point.key for task in running for point in task.points]
        with suppress(OSError):  # a full disk is reported by the points that it costs
            write_json(self._folder.activity, {"running": keys, "failures": failures})
