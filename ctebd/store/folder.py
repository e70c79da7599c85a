"""Where everything lies in a results folder, and the finished points in it."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ctebd.solvers.problem import Solution
from ctebd.solvers.status import Status
from ctebd.store.records import DamagedRecord, read_record, write_atomically, write_record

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
        path = self.point_file(key)
        try:
            header, variables = read_record(path)
            if header["key"] != key:
                raise DamagedRecord(f"{path} is damaged: it holds another point")
        except (FileNotFoundError, NotADirectoryError):
            return None
        except DamagedRecord as error:
            log.warning("%s. The point counts as not computed.", error)
            return None
        status = Status.parse(header["status"])
        return Solution(variables, status, header["warnings"], header["notes"]), header["wall_time"]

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


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, [json.dumps(content).encode()])


def read_json(path: Path) -> Any:
    """None if the file is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
