"""What the Snakefile needs to know about a run."""

import functools
import hashlib
import json
import os
import shlex
import shutil
import sys
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.store.folder import ResultsFolder
from ctebd.store.manifest import is_complete, read_manifest
from ctebd.study import load_study

LISTED = 10


@functools.cache
def drawing_version() -> str:
    """Changes with the code that draws, which Snakemake does not see."""
    sources = sorted(
        path for path in (Path(__file__).parents[1] / "reports").rglob("*") if path.suffix in (".py", ".j2")
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


class Run:
    """A study and its results folder.

    Stores and points are not outputs of rules, because Snakemake deletes those before a job and after a failure.
    Rules leave receipts instead. The receipts' folder is a new one whenever a store is not what the study asks for,
    so Snakemake needs no memory of parameters or code to know that it must run.
    """

    def __init__(self, configfiles: Sequence[Path], config: Mapping[str, Any], default_study: Path) -> None:
        try:
            if len(configfiles) > 1 or (configfiles and "CTEBD_STUDY" in os.environ):
                raise StudyError("give one study at a time")
            self.study_file = Path(os.environ.get("CTEBD_STUDY") or (configfiles[0] if configfiles else default_study))
            self.folder = ResultsFolder(Path(os.environ.get("CTEBD_RESULTS") or str(config.get("results", "results"))))
            if set(str(self.folder.root)) & set("{}"):
                raise StudyError(f"Snakemake cannot write to a path with braces: {self.folder.root}")
            study = load_study(self.study_file)
            self.folder.private.mkdir(parents=True, exist_ok=True)
        except (StudyError, OSError) as error:
            sys.exit(f"ctebd: {error}")
        self.sweeps = list(study.sweeps)
        self.figures = study.figures
        self.step = f"{shlex.quote(sys.executable)} -P -m ctebd.cli.steps"
        self.receipts = self._receipts({name: sweep.fingerprint for name, sweep in study.sweeps.items()})

    def _receipts(self, fingerprints: dict[str, str]) -> Path:
        digest = hashlib.sha256(json.dumps([fingerprints, self.figures, drawing_version()]).encode()).hexdigest()[:16]
        home = self.folder.private / "receipts"
        earlier = next(home.glob(f"{digest}-*"), None)
        if earlier and all(is_complete(self.folder, *sweep) for sweep in fingerprints.items()):
            return earlier
        return home / f"{digest}-{uuid.uuid4().hex[:8]}"

    def begin(self) -> None:
        """Take the results folder for as long as Snakemake lives."""
        self._lock = self.folder.lock(wait=False)
        if self._lock is None:
            print(f"Another run is using {self.folder.root}. Waiting for it to end.", file=sys.stderr, flush=True)
            self._lock = self.folder.lock()
        for receipts in self.receipts.parent.glob("*"):
            if receipts != self.receipts:
                shutil.rmtree(receipts)

    def conclude(self) -> None:
        """Say what fell short. Failed points end the run with an error, now that all else is written."""
        failures, shortfalls = [], []
        for name in self.sweeps:
            if manifest := read_manifest(self.folder, name):
                failures += [f"  {name}: {manifest.labels[key]}: {why}" for key, why in manifest.failures.items()]
                shortfalls += [f"  {name}: {manifest.labels[key]}: {why}" for key, why in manifest.shortfalls.items()]
        if self.folder.page.exists():
            print(f"Report: {self.folder.page}", file=sys.stderr)
        if shortfalls:
            print(f"Points that did not converge: {len(shortfalls)}", *shortfalls[:LISTED], sep="\n", file=sys.stderr)
        if failures:
            heading = f"Points that failed: {len(failures)}. They read as NaN, and the next run tries only these."
            sys.exit("\n".join([heading, *failures[:LISTED]]))
