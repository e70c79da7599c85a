"""Brings every store of a study up to date, computing only the points that are missing.

All sweeps share one cluster, so workers start once and stay busy from one sweep to the next.
"""

import logging
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing

from ctebd.cluster.dispatch import Dispatcher
from ctebd.cluster.progress import RunProgress
from ctebd.cluster.providers import open_pool
from ctebd.cluster.resources import Resources
from ctebd.cluster.worker import PointRunner
from ctebd.store.folder import ResultsFolder
from ctebd.store.manifest import Manifest, is_complete, read_manifest
from ctebd.store.zarr_store import discard, write_store
from ctebd.study import Study, Sweep
from ctebd.study.points import Point

log = logging.getLogger("ctebd")


class Computation:
    def __init__(self, study: Study, folder: ResultsFolder) -> None:
        self._folder = folder
        self._sweeps = {
            name: sweep for name, sweep in study.sweeps.items() if not is_complete(folder, name, sweep.fingerprint)
        }
        self._manifests: dict[str, Manifest] = {}
        self._missing: dict[str, Point] = {}
        self._wanted_by: dict[str, list[str]] = defaultdict(list)
        self._outstanding: Counter[str] = Counter()
        self._failures: dict[str, str] = {}
        self._writer = ThreadPoolExecutor(1)  # so that no worker waits while a store is written
        self._stores: dict[str, Future] = {}

    def run(self, resources: Resources, cores: int, stop: threading.Event) -> bool:
        """Returns whether every store was written. Failed points do not prevent that."""
        self._folder.clear_leftovers()
        stored = self._folder.stored_keys()  # from listings: NFS would remember each file that was asked for in vain
        for sweep in self._sweeps.values():
            self._take_stock(sweep, stored)
        total = len({key for manifest in self._manifests.values() for key in manifest.labels})
        log.info("Points to compute: %d. Already done: %d.", len(self._missing), total - len(self._missing))
        self._mention_earlier_checkpoints()
        with self._writer:
            for name in self._sweeps:
                self._store_if_ready(name)
            if self._missing:
                self._compute(resources, cores, stop)
        self._folder.clear_partial_files()  # of this run's lost workers, since there may be no next run
        return len(self._stores) == len(self._sweeps) and all(store.result() for store in self._stores.values())

    def _take_stock(self, sweep: Sweep, stored: set[str]) -> None:
        before = read_manifest(self._folder, sweep.name)
        if before is None or before.fingerprint != sweep.fingerprint:  # nothing stale may outlast an interrupted run
            discard(self._folder, self._folder.store(sweep.name))
            discard(self._folder, self._folder.reports(sweep.name))
            self._folder.page.unlink(missing_ok=True)
        points = {point.key: point for point in sweep.points()}
        self._manifests[sweep.name] = Manifest(sweep.fingerprint, {key: point.label for key, point in points.items()})
        self._manifests[sweep.name].save(self._folder, sweep.name)
        for key, point in points.items():
            if key in self._missing or key not in stored or not self._folder.read_point(key):
                self._missing[key] = point
                self._wanted_by[key].append(sweep.name)
                self._outstanding[sweep.name] += 1

    def _mention_earlier_checkpoints(self) -> None:
        stopped = {path.stem for path in self._folder.checkpoints.glob("*/*.progress")}
        if count := sum(not stopped.isdisjoint(point.earlier_keys) for point in self._missing.values()):
            log.info(
                "Points that an earlier release left at a checkpoint begin again, with today's numerics: %d.", count
            )

    def _compute(self, resources: Resources, cores: int, stop: threading.Event) -> None:
        runner = PointRunner(ResultsFolder(self._folder.root.absolute()), resources.checkpoint_seconds)
        points = self._missing.values()
        least_memory = min(point.memory for point in points)
        started, busy = time.monotonic(), 0.0
        with (
            open_pool(resources, min(cores, len(points)), runner.folder, least_memory) as pool,
            RunProgress(self._folder, points) as progress,
        ):
            dispatcher = Dispatcher(pool, runner, points)
            with closing(dispatcher.reports()) as reports:
                for report in reports:
                    busy += sum(report.seconds.values())
                    for key, (reason, trace) in report.failures.items():
                        self._failures[key] = reason
                        log.warning("Failed: %s: %s", self._missing[key].label, reason)
                        log.debug("%s", trace)
                    for key in [*report.seconds, *report.failures]:
                        log.debug("Ended: %s", self._missing[key].label)
                        progress.advance(key)
                        for name in self._wanted_by[key]:
                            self._outstanding[name] -= 1
                            self._store_if_ready(name)
                    progress.waiting(dispatcher.obstacle())
                    progress.show(dispatcher.running.values(), self._failures)
                    if stop.is_set():
                        log.warning("Stopping: running points save their progress. The same command continues.")
                        break
            progress.publish([], self._failures)
            # A closing cluster edits sys.path, which can fail an import that the writer's thread has under way.
            wait(self._stores.values())
        if not stop.is_set():  # `busy` leaves out the points that were cut short
            log.info("%.1f s of computing in %.1f s.", busy, time.monotonic() - started)

    def _store_if_ready(self, name: str) -> None:
        if self._outstanding[name] == 0:
            manifest = self._manifests[name]
            manifest.failures = {key: reason for key, reason in self._failures.items() if key in manifest.labels}
            self._stores[name] = self._writer.submit(self._store, name)

    def _store(self, name: str) -> bool:
        manifest = self._manifests[name]
        try:
            self._folder.await_points((manifest.labels.keys() & self._missing.keys()) - manifest.failures.keys())
            write_store(self._folder, self._sweeps[name], manifest)
        except Exception as error:
            log.error("Cannot write %s: %s. Its finished points are kept.", self._folder.store(name), error)
            log.debug("", exc_info=True)
            return False
        log.info("Wrote %s", self._folder.store(name))
        return True
