"""What the Snakefile needs to know about a run."""

import functools
import hashlib
import json
import logging
import shlex
import shutil
import signal
import sys
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, ClassVar

from ctebd.cli import summary
from ctebd.cli.caches import move_unwritable_caches
from ctebd.cli.signals import STEPS, on_stop, stop_steps
from ctebd.cli.terminal import TERMINAL, read_study, say
from ctebd.errors import StudyError
from ctebd.store.folder import ResultsFolder
from ctebd.store.manifest import is_complete, read_manifest

NO_EXECUTOR = (
    "Snakemake is set to submit its rules through an executor, perhaps by your site's profile, but ctebd submits its "
    "own workers. For Slurm, add `--profile profiles/slurm --executor local`. To compute on this machine, add "
    "`--executor local --cores N`."
)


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

    launched: ClassVar["Run | None"] = None  # by `ctebd run`, which then starts Snakemake in its own process

    def __init__(self, study_file: Path, results: Path) -> None:
        self.study_file, self.folder = study_file, ResultsFolder(results)
        self.has_concluded = False
        self._began: int | None = None
        try:
            if set(str(results)) & set("{}"):
                raise StudyError(f"Snakemake cannot write to a path with braces: {results}")
            study, self._doubts = read_study(study_file)
            self.folder.private.mkdir(parents=True, exist_ok=True)
        except (StudyError, OSError) as error:
            sys.exit(f"ctebd: {error}")
        say(*self._doubts)
        move_unwritable_caches(self.folder.private / "cache")
        self.sweeps = list(study.sweeps)
        self.figures = study.figures
        self.step = f"{shlex.quote(sys.executable)} -P -m {STEPS}"
        self.receipts = self._receipts({name: sweep.fingerprint for name, sweep in study.sweeps.items()})
        self._keys = {point.key for sweep in study.sweeps.values() for point in sweep.points()}

    @classmethod
    def of_snakefile(cls, configfiles: Sequence[Path], config: Mapping[str, Any], default_study: Path) -> "Run":
        if cls.launched:
            return cls.launched
        if len(configfiles) > 1:
            sys.exit("ctebd: give one study at a time")
        return cls(Path(configfiles[0] if configfiles else default_study), Path(str(config.get("results", "results"))))

    def _receipts(self, fingerprints: dict[str, str]) -> Path:
        digest = hashlib.sha256(json.dumps([fingerprints, self.figures, drawing_version()]).encode()).hexdigest()[:16]
        home = self.folder.private / "receipts"
        earlier = next(home.glob(f"{digest}-*"), None)
        if earlier and all(is_complete(self.folder, *sweep) for sweep in fingerprints.items()):
            return earlier
        return home / f"{digest}-{uuid.uuid4().hex[:8]}"

    def begin(self, on_this_machine: bool) -> None:
        """Take the results folder for as long as Snakemake lives, and pass a request to stop on to its jobs."""
        if not on_this_machine:
            sys.exit(f"ctebd: {NO_EXECUTOR}")
        logging.getLogger("ctebd").addHandler(logging.StreamHandler(TERMINAL))
        start_no_more_jobs = signal.getsignal(signal.SIGTERM)
        on_stop(lambda number, _: sys.exit(128 + number))  # Snakemake's own handler would go on waiting for the lock
        self._lock = self.folder.lock(wait=False)
        if self._lock is None:
            say(f"Another run is using {self.folder.root}. Waiting for it to end.")
            self._lock = self.folder.lock()

        def stop(number: int, frame: FrameType | None) -> None:
            if callable(start_no_more_jobs):
                start_no_more_jobs(number, frame)
            stop_steps()

        on_stop(stop)
        for receipts in self.receipts.parent.glob("*"):
            if receipts != self.receipts:
                shutil.rmtree(receipts)
        stamp = self.folder.private / "began"
        stamp.touch()
        self._began = stamp.stat().st_mtime_ns

    def conclude(self) -> None:
        """Failed points end the run with an error, now that all else is written."""
        manifests = {name: manifest for name in self.sweeps if (manifest := read_manifest(self.folder, name))}
        say(summary.computed(self.folder, self._keys, self._began))
        if len(manifests) == len(self.sweeps) and all(manifest.signature for manifest in manifests.values()):
            say(*summary.reassurance(manifests), *summary.answers(self.folder, self.sweeps, self.figures))
            say(*summary.doubts(manifests))  # last, where no answer can push them off the screen
        if self._doubts:
            say(f"Warnings about the study itself: {len(self._doubts)}, in the first lines above.")
        if self.folder.page.exists():
            say(f"Report: {self.folder.page}")
        self.has_concluded = True
        if any(manifest.failures for manifest in manifests.values()):
            sys.exit(1)

    def break_off(self) -> None:
        say(summary.computed(self.folder, self._keys, self._began))
        say(f"The run did not finish. The same command continues it. The logs are in {self.folder.logs}")
        self.has_concluded = True
