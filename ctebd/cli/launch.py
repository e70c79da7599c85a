"""`ctebd run` and `ctebd init`: the workflow, from any folder."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import FrameType

import psutil

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the Snakefile and workflow/ inside the package. A checkout has them beside it.
WORKFLOW_HOME = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent


def run(study: Path, results: Path, cores: str | None, others: list[str]) -> int:
    command = [sys.executable, "-m", "snakemake", *others, "--snakefile", str(WORKFLOW_HOME / "Snakefile")]
    if not any(argument.startswith("--workflow-profile") for argument in others):
        own = Path("profiles/default")
        command += ["--workflow-profile", str(own if own.is_dir() else WORKFLOW_HOME / "workflow" / own)]
    if not any(argument.startswith("--profile") for argument in others) and "SNAKEMAKE_PROFILE" not in os.environ:
        cores = cores or "all"
    command += ["--nolock", "--rerun-incomplete"] + (["--cores", cores] if cores else [])
    # Not --configfile, whose reader takes fewer spellings than ours, nor --config, which would hide a profile's.
    environment = os.environ | {"CTEBD_STUDY": str(study.absolute()), "CTEBD_RESULTS": str(results.absolute())}
    snakemake = subprocess.Popen(command, env=environment)

    def pass_on(number: int, frame: FrameType | None) -> None:
        """Snakemake would wait for its jobs to end by themselves, so the job is told as well."""
        with suppress(psutil.NoSuchProcess):
            for process in psutil.Process(snakemake.pid).children(recursive=True):
                if "ctebd.cli.steps" in process.cmdline():
                    process.send_signal(signal.SIGTERM)
        snakemake.send_signal(number)

    signal.signal(signal.SIGTERM, pass_on)
    signal.signal(signal.SIGINT, pass_on)
    code = snakemake.wait()
    return code if code >= 0 else 128 - code


def init(folder: Path) -> int:
    workflow = WORKFLOW_HOME / "workflow"
    for source in [workflow / "study.yaml", *sorted(workflow.glob("profiles/*/config.yaml"))]:
        target = folder / source.relative_to(workflow)
        if target.exists():
            print(f"Kept {target}, which is already there")
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(source.read_bytes())
            print(f"Wrote {target}")
    print("Next, in that folder: ctebd run study.yaml")
    return 0
