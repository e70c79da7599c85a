"""`ctebd run` and `ctebd init`: the workflow, from any folder."""

import io
import os
from contextlib import redirect_stderr, suppress
from pathlib import Path

from ctebd.cli.terminal import TERMINAL
from ctebd.cli.workflow import Run
from ctebd.errors import StudyError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the Snakefile and workflow/ inside the package. A checkout has them beside it.
WORKFLOW_HOME = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
ASKS_FOR_SNAKEMAKE = {"--verbose", "--printshellcmds", "-p", "--debug-dag", "--debug"}


def run(study: Path, results: Path, cores: str | None, others: list[str]) -> int:
    """Snakemake runs in this process. What it says is held back, while its jobs write to the terminal."""
    if any(argument.startswith("--configfile") for argument in others):
        raise StudyError("give one study at a time")
    # Not --configfile, whose reader takes fewer spellings than ours, nor --config, which would hide a profile's.
    Run.launched = launched = Run(study.absolute(), results.absolute())
    held = io.StringIO()
    with redirect_stderr(TERMINAL if ASKS_FOR_SNAKEMAKE & set(others) else held):
        code = _snakemake(_arguments(cores, others))
    if launched.has_concluded:
        with suppress(OSError):  # a full disk has been reported
            launched.folder.logs.mkdir(exist_ok=True)
            (launched.folder.logs / "snakemake.log").write_text(held.getvalue(), encoding="utf-8", errors="replace")
    elif code == 0 and "Nothing to be done" in held.getvalue():
        launched.conclude()
    else:  # it was asked for something other than a run, or has an error of its own
        TERMINAL.write(held.getvalue())
    return code


def _snakemake(arguments: list[str]) -> int:
    from snakemake.cli import main  # only now, since it keeps the standard error that it first finds

    try:
        main(arguments)
    except SystemExit as end:
        if isinstance(end.code, str):
            raise
        return end.code or 0
    return 0


def _arguments(cores: str | None, others: list[str]) -> list[str]:
    command = [*others, "--snakefile", str(WORKFLOW_HOME / "Snakefile")]
    if not any(argument.startswith("--workflow-profile") for argument in others):
        own = Path("profiles/default")
        command += ["--workflow-profile", str(own if own.is_dir() else WORKFLOW_HOME / "workflow" / own)]
    if not any(argument.startswith("--profile") for argument in others) and "SNAKEMAKE_PROFILE" not in os.environ:
        cores = cores or "all"
    return [*command, "--nolock", "--rerun-incomplete", *(["--cores", cores] if cores else [])]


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
