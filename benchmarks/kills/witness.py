"""Loaded by each worker. Notes each point that it begins, with what was on disk for it, and each that it writes."""

from pathlib import Path

from ctebd.store.checkpoints import progress_file
from ctebd.store.folder import ResultsFolder
from ctebd.study.points import Point


def note(key: str, event: str) -> None:
    with open("starts", "a") as file:
        file.write(f"{key} {event}\n")


def dask_setup(worker: object) -> None:
    folder, problem, write_point = ResultsFolder(Path("results")), Point.problem, ResultsFolder.write_point

    def begin(point: Point):
        saved = progress_file(folder, point.lineage, point.key).exists()
        note(point.key, "finished" if folder.point_file(point.key).exists() else "saved" if saved else "new")
        return problem(point)

    def write(self: ResultsFolder, key: str, *rest) -> None:
        write_point(self, key, *rest)
        note(key, "written")

    Point.problem, ResultsFolder.write_point = begin, write
