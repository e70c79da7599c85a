"""What a lost worker means for its points, and for the run."""

import logging
from collections.abc import Iterable
from contextlib import suppress

from ctebd.cluster.worker import BatchReport
from ctebd.store.checkpoints import last_saved, progress_file
from ctebd.store.folder import ResultsFolder
from ctebd.store.sharing import look_afresh
from ctebd.study.points import Point

log = logging.getLogger("ctebd")

# A point fails once it has lost this many workers without a new checkpoint in between.
DEATHS_ALLOWED = 3
# The rest are given up once this many of the least demanding points have failed so, with no progress anywhere.
PROBES_ALLOWED = 2


class Losses:
    def __init__(self, folder: ResultsFolder) -> None:
        self.advances = 0  # how often the run was seen to get further
        self._folder = folder
        self._deaths: dict[str, tuple[int, int]] = {}  # by key: how many, and when its checkpoint was written
        self._probe: str | None = None
        self._failed_probes = 0

    def suspects(self, point: Point) -> bool:
        return point.key in self._deaths or point.key == self._probe

    def note(self, report: BatchReport) -> None:
        """Of a worker that lived to give it."""
        if report.seconds or report.failures:
            self._advance()

    def blame(self, points: list[Point]) -> BatchReport:
        """After a worker died. A batch runs in order, so only its first unfinished point can have been the cause."""
        report = BatchReport()
        for point in points:
            look_afresh(self._folder.points, self._folder.point_file(point.key).parent)
            progress = progress_file(self._folder, point.lineage, point.key)
            if self._folder.has_point(point.key):
                report.seconds[point.key] = 0.0
                with suppress(OSError):
                    progress.unlink()  # the worker may not have come to that
                self._advance()
                continue
            saved = last_saved(progress)
            deaths, saved_before = self._deaths.get(point.key, (0, 0))
            deaths = deaths + 1 if saved == saved_before else 0
            self._deaths[point.key] = (deaths, saved)
            if deaths == 0:
                self._advance()
            if deaths < DEATHS_ALLOWED:
                log.info("Lost the worker of %s, which will run again.", point.label)
            else:
                reason = f"its worker died {deaths} times without progress: out of memory, out of time, or a crash"
                report.failures[point.key] = (reason, "")
                if point.key == self._probe:
                    self._probe, self._failed_probes = None, self._failed_probes + 1
            break
        return report

    def probe(self, waiting: Iterable[Point]) -> Point | None:
        """The point to try next, unless one is being tried."""
        if self._probe:
            return None
        point = min(waiting, key=lambda point: (point.memory, point.cost))
        self._probe = point.key
        return point

    def verdict(self) -> str | None:
        """Why no further point is worth trying."""
        if self._failed_probes < PROBES_ALLOWED:
            return None
        return "not tried, since workers die on even the smallest points: out of memory, out of time, or a crash"

    def _advance(self) -> None:
        self.advances += 1
        self._probe, self._failed_probes = None, 0
