"""The last lines of a run: what was computed, its answers, and what to distrust."""

import csv
import re
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress

from ctebd.cli.terminal import shortened
from ctebd.store.folder import ResultsFolder
from ctebd.store.manifest import Manifest

LISTED = 5  # of each kind, so that the last lines fit one screen
LONGEST_REASON = 300
LONGEST_ANSWER, COLUMNS = 500, 120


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


def reassurance(manifests: Mapping[str, Manifest]) -> list[str]:
    """Nothing unless it is true."""
    coarse = {key for manifest in manifests.values() for key in manifest.coarse} - {
        key for manifest in manifests.values() for key in _to_distrust(manifest, "warnings")
    }
    scans = (
        f"Points that are coarse on purpose, in a scan of chi or dt: {len(coarse)}. The variable `warning` has them."
    )
    if doubts(manifests):
        return [scans] if coarse else []
    return ["Every point is done.", scans] if coarse else ["Every point is done, and none has a warning."]


def answers(folder: ResultsFolder, sweeps: Sequence[str], figures: str | None) -> list[str]:
    """What the reports say in words. The sweeps that only feed the paper's figures are summed up by its claims."""
    found = [
        own for name in sweeps if not (figures and name.startswith(f"{figures}_")) for own in _answers_of(folder, name)
    ]
    lines = [line for answer in found[:LISTED] for line in textwrap.wrap(answer, COLUMNS, subsequent_indent="  ")]
    if len(found) > LISTED:
        lines.append(f"... and {len(found) - LISTED} more answers in the report")
    if figures:
        with suppress(OSError), (folder.root / figures / "claims.csv").open(encoding="utf-8", newline="") as file:
            agree = [row["agrees"] == "yes" for row in csv.DictReader(file)]
            scale = " even at reduced parameters" if figures == "quick" else ""
            lines.append(
                f"The paper: {sum(agree)} of {len(agree)} claims hold{scale}. Figures: {folder.root / figures}"
            )
    return lines


def _answers_of(folder: ResultsFolder, sweep: str) -> list[str]:
    """The overview comes first. A sentence that two reports share is said once."""
    found, said = [], set[str]()
    for path in sorted(folder.reports(sweep).glob("*.txt"), key=lambda path: (path.stem != "overview", path.stem)):
        sentences = re.split(r"(?<=\.)\s+", path.read_text(encoding="utf-8", errors="replace").strip())
        if new := [sentence for sentence in sentences if sentence not in said]:
            text = "".join(filter(str.isprintable, " ".join(new)))
            found.append(f"{sweep}, {path.stem}: {textwrap.shorten(text, LONGEST_ANSWER, placeholder=' ...')}")
        said.update(sentences)
    return found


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
            for key, reason in _to_distrust(manifest, kind).items()
        }
        if found:
            lines += [heading.format(len(found)), *shortened(list(found.values()), LISTED, indent="  ")]
    return lines


def _to_distrust(manifest: Manifest, kind: str) -> dict[str, str]:
    coarse = set(manifest.coarse)
    return {key: reason for key, reason in getattr(manifest, kind).items() if key not in coarse}
