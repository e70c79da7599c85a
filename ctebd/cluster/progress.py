"""Shows how far a run is, and how long it still needs: in the terminal, and to `ctebd status`."""

import logging
import time
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from ctebd.cluster.dispatch import Task
from ctebd.cluster.forecast import Forecast
from ctebd.store.folder import ResultsFolder, write_json
from ctebd.study.points import Point

log = logging.getLogger("ctebd")

REFRESH_SECONDS = 0.5
LINE_SECONDS = 30.0
# The pace is that of the later half of the run, which forgets a slow start, up to this long: workers come and go.
PACE_SECONDS = 300.0
LONGEST_SHOWN = 1e9  # seconds; a timedelta overflows at the costliest studies that can be written
LEAST_PACE = 0.1  # of the busy workers; less is a stall, such as a compilation, that will not last


class RunProgress:
    """A bar on a terminal, and a line in the log now and then."""

    def __init__(self, folder: ResultsFolder, points: Collection[Point]) -> None:
        self._folder = folder
        self._forecast = Forecast(points)
        self._points, self._ended = len(points), 0
        self._work = 0.0  # seconds, of the points that have ended
        self._history: deque[tuple[float, float, int]] = deque()  # the time, the work until then, and the busy workers
        self._resumed = self._logged = time.monotonic()
        self._refreshed = -REFRESH_SECONDS
        self._waits_for: str | None = None
        self._share = 0.0
        self._outlook = ""
        self._seconds_left: float | None = None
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
        # The point's file has its seconds over all restarts, and a failed point has no file.
        stored = None
        with suppress(OSError):
            stored = self._folder.read_point(key) if self._forecast.wants_time(key) else None
        self._ended += 1
        self._work += self._forecast.end(key, stored[1] if stored else None)

    def waiting(self, reason: str | None) -> None:
        """Say that no worker is there, and why, such as Slurm's reason. None once one is. The bar stands still."""
        if reason and reason != self._waits_for:
            log.info("Waiting for workers: %s", reason)
        if self._waits_for:
            self._resumed = time.monotonic()
            self._history.clear()
        self._waits_for = reason

    def show(self, running: Iterable[Task], failures: Mapping[str, str]) -> None:
        now = time.monotonic()
        if now - self._refreshed < REFRESH_SECONDS:
            return
        self._refreshed = now
        tasks = [task for task in running if task.points and not self._waits_for]
        if self._waits_for:
            self._seconds_left, self._outlook = None, f"waiting for workers: {self._waits_for}"
        else:
            self._look_ahead(tasks, now)
        text = f"{self._ended}/{self._points} points, {self._outlook}"
        self._bar.update(self._row, completed=self._share, description=text, refresh=True)
        if self._bar.disable and now - self._logged >= LINE_SECONDS:
            self._logged = now
            log.info("%.0f%% of the work: %s", 100 * self._share, text)
        self.publish(tasks, failures)

    def publish(self, running: Iterable[Task], failures: Mapping[str, str]) -> None:
        keys = [point.key for task in running for point in task.points]
        activity = {"running": keys, "failures": failures, "outlook": self._outlook, "seconds_left": self._seconds_left}
        with suppress(OSError):  # a full disk is reported by the points that it costs
            write_json(self._folder.activity, activity)

    def _look_ahead(self, tasks: list[Task], now: float) -> None:
        # A task may have been sent long before a worker came. Its time is shared among the points of a batch.
        had = {p.key: (now - max(t.started, self._resumed)) / len(t.points) for t in tasks for p in t.points}
        left, work = self._forecast.left(had), self._work + sum(had.values())
        self._share = work / (work + left.seconds) if work else 0.0
        self._seconds_left = max(left.seconds / self._pace(now, work, len(tasks)), left.longest)
        clock = timedelta(seconds=round(min(self._seconds_left, LONGEST_SHOWN)))
        self._outlook = f"about {clock} left" if left.measured else f"{clock} left by the plan"

    def _pace(self, now: float, work: float, busy: int) -> float:
        """Seconds of work in a second. It is less than the number of workers by what handing out the points costs."""
        self._history.append((now, work, busy))
        while len(self._history) > 2 and now - self._history[0][0] > min(PACE_SECONDS, (now - self._resumed) / 2):
            self._history.popleft()
        then, work_then, _ = self._history[0]
        workers = max(1, *(count for _, _, count in self._history))
        pace = (work - work_then) / (now - then) if now > then else workers
        # The worker that has just reported is not counted as busy. More is work that an earlier run did.
        return min(max(pace, LEAST_PACE * workers), workers + 1)
