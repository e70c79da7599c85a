"""What a results folder remembers of each sweep, so that it can be checked without opening a store."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ctebd.store.folder import ResultsFolder, read_json, write_json


@dataclass
class Manifest:
    fingerprint: str
    labels: dict[str, str]  # of its points, by key
    failures: dict[str, str] = field(default_factory=dict)  # reasons by key: the next run tries these again
    shortfalls: dict[str, str] = field(default_factory=dict)  # statuses of points that ran but did not converge
    warnings: dict[str, str] = field(default_factory=dict)  # by key
    coarse: list[str] = field(default_factory=list)  # the keys of those with a warning that are coarse on purpose
    signature: str | None = None  # of the store, once it is written

    def save(self, folder: ResultsFolder, sweep: str) -> None:
        write_json(folder.manifests / f"{sweep}.json", asdict(self))


def read_manifest(folder: ResultsFolder, sweep: str) -> Manifest | None:
    try:
        return Manifest(**read_json(folder.manifests / f"{sweep}.json"))
    except TypeError:
        return None


def all_manifests(folder: ResultsFolder) -> dict[str, Manifest]:
    found = {path.stem: read_manifest(folder, path.stem) for path in sorted(folder.manifests.glob("*.json"))}
    return {sweep: manifest for sweep, manifest in found.items() if manifest}


def store_signature(store: Path) -> str:
    """Changes when a file of the store is lost or cut short, but not when the folder is copied."""
    sizes = sorted((str(path.relative_to(store)), path.stat().st_size) for path in store.rglob("*") if path.is_file())
    return hashlib.sha256(json.dumps(sizes).encode()).hexdigest()


def is_complete(folder: ResultsFolder, sweep: str, fingerprint: str) -> bool:
    """Whether the sweep's store is there, whole, made for this version of the sweep, and without failed points."""
    manifest = read_manifest(folder, sweep)
    if manifest is None or manifest.fingerprint != fingerprint or manifest.failures:
        return False
    try:
        return manifest.signature == store_signature(folder.store(sweep))
    except OSError:  # another run is replacing it
        return False
