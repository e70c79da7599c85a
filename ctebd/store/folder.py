"""Where everything lies in a results folder, and the finished points in it."""

import json
import logging
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ctebd.algorithms.status import Status
from ctebd.questions.problem import Solution
from ctebd.store.records import DamagedRecord, read_record, write_atomically, write_record
from ctebd.store.sharing import await_files, locks_stay_local

log = logging.getLogger("ctebd")

# Waiting for the disk would take longer than computing a quicker point again.
DURABLE_SECONDS = 1.0


@dataclass(frozen=True)
class ResultsFolder:
    root: Path

    @property
    def points(self) -> Path:
        return self.root / "points"

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints"

    @property
    def logs(self) -> Path:
        return self.root / "logs"

    @property
    def page(self) -> Path:
        return self.root / "report.html"

    @property
    def private(self) -> Path:
        """Bookkeeping, all of which a run can rebuild from the points."""
        return self.root / ".ctebd"

    @property
    def scratch(self) -> Path:
        """Emptied when a run starts."""
        return self.private / "scratch"

    @property
    def activity(self) -> Path:
        """What the latest run is computing, and what failed in it."""
        return self.private / "activity.json"

    @property
    def manifests(self) -> Path:
        return self.private / "sweeps"

    def store(self, sweep: str) -> Path:
        return self.root / f"{sweep}.zarr"

    def reports(self, sweep: str) -> Path:
        return self.root / "reports" / sweep

    def point_file(self, key: str) -> Path:
        return self.points / key[:2] / f"{key}.point"

    def stored_keys(self) -> set[str]:
        return {path.stem for path in self.points.glob("*/*.point")}

    def write_point(self, key: str, parameters: Any, solution: Solution, wall_time: float) -> None:
        header = {
            "key": key,
            "parameters": parameters,
            "status": str(solution.status),
            "warnings": solution.warnings,
            "notes": solution.notes,
            "wall_time": wall_time,
        }
        write_record(self.point_file(key), header, solution.variables, durable=wall_time > DURABLE_SECONDS)

    def read_point(self, key: str) -> tuple[Solution, float] | None:
        """The solution and its wall time. None for a point that is missing, or, with a warning, damaged."""
        try:
            header, variables = self._point_record(key)
        except FileNotFoundError:
            return None
        except DamagedRecord as error:
            log.warning("%s. The point counts as not computed.", error)
            return None
        status = Status.parse(header["status"])
        return Solution(variables, status, header["warnings"], header["notes"]), header["wall_time"]

    def has_point(self, key: str) -> bool:
        """Whether it is there and whole."""
        with suppress(FileNotFoundError, DamagedRecord):
            return bool(self._point_record(key))
        return False

    def _point_record(self, key: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, variables = read_record(self.point_file(key))
        if header["key"] != key:
            raise DamagedRecord(f"{self.point_file(key)} is damaged: it holds another point")
        return header, variables

    def await_points(self, keys: Iterable[str]) -> None:
        """Give points that other machines have written the time to show on this one."""
        await_files(map(self.point_file, keys))

    def clear_partial_files(self) -> None:
        """Those of killed processes. One that is in fact still writing, on a node that is cut off, writes again."""
        for home in (self.points, self.checkpoints, self.private):
            for partial in [*home.glob("*.partial"), *home.glob("*/*.partial")]:
                with suppress(OSError):
                    partial.unlink()

    def clear_leftovers(self) -> None:
        """Remove what a killed run left behind."""
        self.clear_partial_files()
        if not locks_stay_local(self.root):  # else it may hold the keys of a run on another machine
            shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(parents=True, exist_ok=True)
        self.activity.unlink(missing_ok=True)

    def lock(self, wait: bool = True) -> IO[bytes] | None:
        """Hold the folder until the returned file is closed or the process ends, however it ends.

        Returns None if another process holds it and `wait` is false.
        """
        import fcntl  # not on Windows, where only `ctebd.run` works

        self.private.mkdir(parents=True, exist_ok=True)
        file = (self.private / "lock").open("ab")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            file.close()
            return None
        except OSError as error:
            log.warning("%s cannot be locked (%s): start only one run on it at a time.", self.root, error.strerror)
            return file
        if option := locks_stay_local(self.root):
            log.warning("%s is mounted with %s: start runs on it from one machine at a time.", self.root, option)
        return file


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, [json.dumps(content).encode()])


def read_json(path: Path) -> Any:
    """None if the file is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
