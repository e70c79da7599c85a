"""The last lines of a run: what was computed, what to distrust, and where the report is."""

from collections.abc import Mapping
from contextlib import suppress

from ctebd.cli.terminal import shortened
from ctebd.store.folder import ResultsFolder
from ctebd.store.manifest import Manifest

LISTED = 5  # of each kind, so that the last lines fit one screen
LONGEST_REASON = 300


def computed(folder: ResultsFolder, keys: set[str], since: int | None) -> str:
    """`since` is when the run took the folder, by the clock of the folder's file system."""
    written = []
    for key in keys & folder.stored_keys():
        with suppress(OSError):
            if (path := folder.point_file(key)).is_file():
                written.append(path.stat().st_mtime_ns)
    new = sum(time >= since for time in written) if since is not None else 0
    missing = f" Missing: {len(keys) - len(written)}." if len(written) < len(keys) else ""
    return f"Points computed: {new}. Kept from earlier runs: {len(written) - new}.{missing}"


def doubts(manifests: Mapping[str, Manifest]) -> list[str]:
    kinds = {
        "warnings": "Points with a warning: {}. The variable `warning` has each in full.",
        "shortfalls": "Points that did not converge: {}. The variable `status` says why.",
        "failures": "Points that failed: {}. They read as NaN, and the next run tries only these.",
    }
    lines = []
    for kind, heading in kinds.items():
        found = {  # by key, since sweeps may share a point
            key: f"{name}: {manifest.labels[key]}: {reason[:LONGEST_REASON]}"
            for name, manifest in manifests.items()
            for key, reason in getattr(manifest, kind).items()
        }
        if found:
            lines += [heading.format(len(found)), *shortened(list(found.values()), LISTED, indent="  ")]
    return lines or ["Every point is done, and none has a warning."]
