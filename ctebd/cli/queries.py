"""`ctebd plan`, `ctebd status` and `ctebd prune`."""

import json
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

from rich.filesize import decimal

from ctebd.cli.terminal import load_aloud, shortened
from ctebd.store import survey
from ctebd.store.folder import ResultsFolder, read_json
from ctebd.store.records import DamagedRecord, read_record

LISTED = 20


def plan(study: Path, results: Path) -> int:
    points = {name: sweep.points() for name, sweep in load_aloud(study).sweeps.items()}
    stored = ResultsFolder(results).stored_keys()
    rows: list[Sequence[str]] = [("sweep", "points", "done", "core-hours left", "memory per worker", "disk")]
    for name, some in [*points.items(), ("total", list(chain(*points.values())))]:
        cost = survey.plan(some, stored)
        sizes = (decimal(int(cost.memory)), decimal(int(cost.disk)))
        rows.append((name, str(cost.points), str(cost.done), f"{cost.core_hours:.3g}", *sizes))
    _print_table(rows)
    print("Hours, memory and disk are estimates. Disk counts the points; the stores come on top.")
    return 0


def status(results: Path) -> int:
    folder = ResultsFolder(results)
    statuses = survey.status(folder)
    if not statuses:
        print(f"Nothing has been run in {results}.")
        return 0
    rows: list[Sequence[str]] = [("sweep", "done", "running", "waiting", "failed")]
    details = []
    for name, state in statuses.items():
        counts = (len(state.done), len(state.running), len(state.waiting), len(state.failed))
        rows.append((name, *map(str, counts)))
        details += shortened([f"{name}: running: {label}" for label in state.running], LISTED)
        details += shortened([f"{name}: failed: {label}: {reason}" for label, reason in state.failed], LISTED)
        details += shortened([f"{name}: unconverged: {label}: {why}" for label, why in state.unconverged], LISTED)
    _print_table(rows)
    outlook = (read_json(folder.activity) or {}).get("outlook")
    in_progress = f"A run is in progress: {outlook}." if outlook else "A run is in progress."
    print(*details, in_progress if survey.is_running(folder) else "No run is in progress.", sep="\n")
    return 0


def prune(studies: list[Path], results: Path, delete: bool) -> int:
    folder = ResultsFolder(results)
    loaded = [load_aloud(study) for study in studies]
    if not results.is_dir():
        raise FileNotFoundError(f"there is no results folder {results}")
    lock = folder.lock(wait=False)
    if lock is None:
        raise BlockingIOError(f"a run is in progress in {results}; prune once it has ended")
    with lock:
        unused = survey.unused_files(folder, loaded)
        size = decimal(sum(path.stat().st_size for path in unused))
        for path in unused:
            print(_describe(path))
        if not delete:
            print(f"Unused files: {len(unused)}, {size}." + (" Add --delete to delete them." if unused else ""))
            return 0
        for path in unused:
            path.unlink()
            with suppress(OSError):
                path.parent.rmdir()  # if that was its last file
    print(f"Deleted files: {len(unused)}, {size}.")
    return 0


def _describe(path: Path) -> str:
    if path.suffix == ".point":
        with suppress(DamagedRecord):
            return f"{path}  {json.dumps(read_record(path)[0]['parameters'])[:300]}"
    return str(path)


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
