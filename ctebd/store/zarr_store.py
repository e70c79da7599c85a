"""A sweep's Zarr store, assembled from its points."""

import math
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import xarray as xr

from ctebd.algorithms.status import DONE, failed
from ctebd.errors import StudyError
from ctebd.questions.problem import Solution
from ctebd.store.coarse import coarse_on_purpose
from ctebd.store.dataset import Outcome, assemble
from ctebd.store.folder import ResultsFolder
from ctebd.store.manifest import Manifest, store_signature
from ctebd.study import Sweep
from ctebd.study.variables import names_in_use

CHUNK_VALUES = 4_000_000  # 32 MB: few files for a shared disk, and little to hold in memory
# xarray hands a store's compressor on to its copy, where Zarr's newer format refuses it. So `open_zarr(a).to_zarr(b)`
# works only without one, and a store has one only where disk space is the greater worry.
COMPRESSED_ABOVE = 100e6  # bytes


def read_outcomes(folder: ResultsFolder, keys: Iterable[str], failures: Mapping[str, str]) -> dict[str, Outcome]:
    outcomes = {}
    for key in keys:
        if key in failures:
            outcomes[key] = Outcome(Solution({}, failed(failures[key])), math.nan)
        elif stored := folder.read_point(key):
            outcomes[key] = Outcome(*stored)
    return outcomes


def check_names(folder: ResultsFolder, sweep: Sweep) -> None:
    """Each variable of a store is a folder, so a disk that ignores case cannot hold both `n` and `N`."""
    seen: dict[str, str] = {}
    for name in sorted({*sweep.grid.keys, *names_in_use(sweep.grid.observables)}):
        other = seen.setdefault(name.casefold(), name)
        if other != name and _ignores_case(folder.private):
            raise StudyError(
                f"sweep {sweep.name!r}: the disk of {folder.root} ignores case, so a store on it cannot hold both "
                f"{other} and {name}; give the parameter another name"
            )


def _ignores_case(folder: Path) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as trial:
        Path(trial, "a").touch()
        return Path(trial, "A").exists()


def write_store(folder: ResultsFolder, sweep: Sweep, manifest: Manifest) -> None:
    """Write the store, then the manifest that vouches for it."""
    outcomes = read_outcomes(folder, manifest.labels, manifest.failures)
    for key in manifest.labels:
        if key not in outcomes:
            manifest.failures[key] = "its file was lost or damaged during the run"
        elif key not in manifest.failures and outcomes[key].solution.status != DONE:
            manifest.shortfalls[key] = str(outcomes[key].solution.status)
    manifest.warnings = {key: text for key, each in outcomes.items() if (text := "; ".join(each.solution.warnings))}
    dataset, draft = assemble(sweep, outcomes), folder.scratch / uuid.uuid4().hex
    are_coarse = zip(sweep.points(), coarse_on_purpose(dataset).values.ravel(), strict=True)
    manifest.coarse = sorted(manifest.warnings.keys() - {point.key for point, coarse in are_coarse if not coarse})
    try:
        _write_zarr(dataset, draft)
        discard(folder, folder.store(sweep.name))
        draft.rename(folder.store(sweep.name))
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    manifest.signature = store_signature(folder.store(sweep.name))
    manifest.save(folder, sweep.name)


def discard(folder: ResultsFolder, path: Path) -> None:
    """Remove a tree so that nobody ever sees half of it."""
    if path.exists():
        folder.scratch.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(path.rename(folder.scratch / uuid.uuid4().hex), ignore_errors=True)


def _write_zarr(dataset: xr.Dataset, path: Path) -> None:
    # Format 2, because format 3 has no settled form for text or consolidated metadata, and readers warn about both.
    plain = {} if dataset.nbytes > COMPRESSED_ABOVE else {"compressors": None}
    encoding = {name: {"chunks": _chunks(array.shape), **plain} for name, array in dataset.variables.items()}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        # A missing chunk of text or integers is undefined, and given a fill value xarray would read "" or 0 as NaN.
        dataset.to_zarr(path, mode="w-", zarr_format=2, consolidated=True, encoding=encoding, write_empty_chunks=True)


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """As few chunks as fit in memory comfortably, split along the grid's axes first."""
    chunks: list[int] = []
    for length in reversed(shape):
        chunks.insert(0, max(1, min(length, CHUNK_VALUES // math.prod(chunks))))
    return tuple(chunks)
