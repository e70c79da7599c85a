"""Keeps the right number of jobs alive. Dask's adaptive scaling never notices a job that died before it joined."""

import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ctebd.cluster.pool import ClusterError, Demand
from ctebd.cluster.slurm.commands import Listed, Slurm, SlurmError
from ctebd.cluster.slurm.identity import JobId
from ctebd.cluster.slurm.refusals import passes, remedy

log = logging.getLogger("ctebd")

# Slurm is asked soon after something has changed, and then ever less often, since its controller serves everyone.
SOONEST_SECONDS = 2.0
SQUEUE_SECONDS = 30.0
RETRY_SECONDS = 120.0
# A job whose workers have all gone has this long to restart one, before it counts as cut off and is cancelled.
REJOIN_SECONDS = 60.0
# Submitting pauses after this long, so that a fleet of a thousand jobs is looked after while it grows.
SUBMITTING_SECONDS = 5.0
# With no worker left, the run gives up once this many jobs in a row have ended without ever joining,
FALSE_STARTS_ALLOWED = 3
# or this many, for each job wanted, have ended with no progress in the run. A point may cost three by itself.
FRUITLESS_ALLOWED = 5
# A job that kept its workers for longer does not count: a long point can advance unseen.
BRIEF_SECONDS = 300.0


@dataclass
class _Job:
    joined: float | None = None
    seen: float | None = None  # when it last had a worker
    listed: Listed | None = None

    @property
    def was_brief(self) -> bool:
        return self.joined is None or self.seen is None or self.seen - self.joined < BRIEF_SECONDS


class _Backoff:
    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._pause = SOONEST_SECONDS
        self._until = 0.0

    def is_over(self) -> bool:
        return time.monotonic() >= self._until

    def pause(self) -> None:
        """Twice as long each time."""
        self._until = time.monotonic() + self._pause
        self._pause = min(2 * self._pause, self._longest)

    def reset(self) -> None:
        self._pause = SOONEST_SECONDS
        self._until = min(self._until, time.monotonic() + SOONEST_SECONDS)


class Fleet:
    def __init__(self, slurm: Slurm, most: int, per_job: int, logs: Path) -> None:
        self.obstacle: str | None = None  # why there is no worker
        self._slurm = slurm
        self._most = most
        self._per_job = per_job
        self._logs = logs
        self._jobs: dict[JobId, _Job] = {}
        self._gone: list[JobId] = []  # in the order of their going
        self._present: set[JobId] = set()
        self._asking = _Backoff(SQUEUE_SECONDS)
        self._submitting = _Backoff(RETRY_SECONDS)
        self._refusal: str | None = None
        self._advances = 0
        self._false_starts = 0
        self._fruitless = 0

    def adjust(self, demand: Demand, busy: Mapping[JobId, bool]) -> None:
        """`busy` has the jobs that have a worker, and whether any of them has a task."""
        wanted = min(self._most, math.ceil(demand.tasks / self._per_job))
        if demand.advances != self._advances:
            self._advances, self._fruitless = demand.advances, 0
        known = {*self._jobs, *self._gone}
        busy = {name.as_submitted(known): has_task for name, has_task in busy.items()}
        self._take_roll(set(busy))
        self._find_ended()
        if not self._present:
            self._give_up_if_hopeless(wanted)

        now = time.monotonic()
        cut_off = [name for name, job in self._jobs.items() if job.seen and now - job.seen > REJOIN_SECONDS]
        cut_off = [name for name in cut_off if name not in self._present]
        brief = {name for name in cut_off if self._jobs[name].was_brief}
        if cancelled := self._cancel(cut_off):
            self._fruitless += len(brief.intersection(cancelled))
            log.info("Cancelled Slurm jobs whose workers did not come back: %s", _in_words(cancelled))
        if wanted < len(self._jobs):
            # Those without a worker go first, and of them the last in the queue.
            idle = sorted((name for name in reversed(self._jobs) if not busy.get(name)), key=busy.__contains__)
            self._cancel(idle[: len(self._jobs) - wanted])
        elif wanted > len(self._jobs) and self._submitting.is_over():
            self._submit(wanted)
        self.obstacle = self._describe()

    def disband(self) -> None:
        for cluster, names in _by_cluster(self._jobs).items():
            try:
                self._slurm.cancel(cluster, names)
            except SlurmError as error:
                log.warning("Cannot cancel the Slurm jobs %s: %s. They end by themselves.", _in_words(names), error)

    def _take_roll(self, present: set[JobId]) -> None:
        present = present.difference(self._gone)
        if present - self._present:
            self._false_starts = 0
        if self._present - present:
            self._asking.reset()
        self._present = present
        for name in present:  # sbatch can time out although the job was taken
            job = self._jobs.setdefault(name, _Job())
            job.seen = time.monotonic()
            job.joined = job.joined or job.seen

    def _find_ended(self) -> None:
        absent = self._jobs.keys() - self._present
        if not absent or not self._asking.is_over():
            return
        self._asking.pause()
        ended = []
        for cluster, names in _by_cluster(absent).items():
            try:
                queue = self._slurm.queue(cluster)
            except SlurmError as error:  # a busy controller: ask again later
                log.debug("squeue: %s", error)
                continue
            for name in names:
                if name in queue:
                    self._jobs[name].listed = queue[name]
                else:
                    ended.append(name)
        if ended:
            self._false_starts += sum(self._jobs[name].seen is None for name in ended)
            if self._fruitless:  # or one bad node would swallow jobs as fast as they can be submitted
                self._submitting.pause()
            else:
                self._submitting.reset()  # there is room under any limit again
            self._fruitless += sum(self._jobs[name].was_brief for name in ended)
            self._forget(ended)

    def _give_up_if_hopeless(self, wanted: int) -> None:
        if self._false_starts >= FALSE_STARTS_ALLOWED:
            raise ClusterError(f"Slurm jobs end before their workers join. {self._last_words()}")
        if self._fruitless >= FRUITLESS_ALLOWED * max(1, wanted):
            raise ClusterError(f"{self._fruitless} Slurm jobs in a row ended with no progress. {self._last_words()}")
        listed = [job.listed for job in self._jobs.values() if job.listed]
        if listed and len(listed) == len(self._jobs) and all(map(_can_never_start, listed)):
            reason = listed[0].reason
            raise ClusterError(f"Slurm's jobs ask for too much ever to start ({reason}). {remedy(reason)}")

    def _last_words(self) -> str:
        for name in reversed(self._gone[-FALSE_STARTS_ALLOWED:]):
            with suppress(OSError, IndexError):
                line = (self._logs / f"{name.number}.log").read_text(errors="replace").strip().splitlines()[-1]
                return f"Their output is in {self._logs}, where {name.number}.log ends: {line}"
        return f"Their output belongs in {self._logs}, which every node must be able to write."

    def _submit(self, wanted: int) -> None:
        new, deadline = [], time.monotonic() + SUBMITTING_SECONDS
        try:
            while len(self._jobs) < wanted and time.monotonic() < deadline:
                new.append(self._slurm.submit())
                self._jobs[new[-1]] = _Job()
                self._asking.reset()
        except SlurmError as error:
            if not self._jobs and not passes(str(error)):
                raise ClusterError(f"Slurm refused a job: {error}. {remedy(str(error)) or ''}".rstrip()) from error
            if str(error) != self._refusal:
                log.warning(
                    "Slurm refused a job: %s. Going on with %d, and asking again later.", error, len(self._jobs)
                )
            self._refusal = str(error)
            self._submitting.pause()
        if new:
            log.info("Submitted Slurm jobs: %s", _in_words(new))

    def _cancel(self, jobs: list[JobId]) -> list[JobId]:
        """Returns those that could be cancelled."""
        cancelled = []
        for cluster, names in _by_cluster(jobs).items():
            try:
                self._slurm.cancel(cluster, names)
            except SlurmError as error:
                log.debug("scancel: %s", error)
            else:
                cancelled += names
        self._forget(cancelled)
        return cancelled

    def _forget(self, names: list[JobId]) -> None:
        self._gone += names
        self._present.difference_update(names)
        for name in names:
            del self._jobs[name]

    def _describe(self) -> str:
        listed = [job.listed for job in self._jobs.values() if job.listed]
        reasons = Counter(job.reason for job in listed if job.state == "PENDING" and job.reason != "None")
        if reasons and all(job.state == "PENDING" for job in listed):
            return f"Slurm's jobs are pending ({reasons.most_common(1)[0][0]})"
        return "Slurm refuses jobs for now" if self._refusal and not self._jobs else "Slurm's jobs are starting"


def _can_never_start(job: Listed) -> bool:
    """A job with a choice of partitions shows the reason of only one, and may yet start in another."""
    return job.state == "PENDING" and len(job.partitions) == 1 and remedy(job.reason) is not None


def _by_cluster(names: Iterable[JobId]) -> dict[str, list[JobId]]:
    groups = defaultdict(list)
    for name in names:
        groups[name.cluster].append(name)
    return groups


def _in_words(names: Iterable[JobId]) -> str:
    return ", ".join(map(str, names))
