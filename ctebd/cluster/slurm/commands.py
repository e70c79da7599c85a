"""sbatch, squeue and scancel."""

import os
import re
import subprocess
import threading
import time
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ctebd.cluster.slurm.script import Script

# sbatch itself tries for two minutes when the controller's table of jobs is full.
_COMMAND_SECONDS = 180.0
# Once the run is ending. Long enough for a job that is being submitted to be heard of, and so to be cancelled.
_CLOSING_SECONDS = 10.0
# Refusals that time cures: limits on submitted jobs, and a controller that is full, busy or restarting.
_PASSING = re.compile(r"(Max|Grp)Submit|temporarily|try again|timed out|unable to contact|zero bytes", re.IGNORECASE)


class SlurmError(Exception):
    @property
    def passes(self) -> bool:
        return bool(_PASSING.search(str(self)))


class Listed(NamedTuple):
    state: str
    reason: str


class Slurm:
    def __init__(self, script: Script, closing: threading.Event) -> None:
        self._script = script
        self._closing = closing
        self._cluster: list[str] = []  # if sbatch was told to use another than the default

    def submit(self) -> str:
        """Returns the job's id."""
        output = self._call(["sbatch", "--parsable"], self._script.environment, self._script.text)
        # A site's wrapper may add lines of its own.
        if not (found := re.search(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?$", output, re.MULTILINE)):
            raise SlurmError(f"sbatch gave no job id: {output.strip()}")
        self._cluster = [f"--clusters={found[2]}"] if found[2] else []
        return found[1]

    def queue(self) -> dict[str, Listed]:
        """This user's jobs that have not ended, by id. Without --all, those of hidden partitions are left out."""
        command = ["squeue", *self._cluster, "--all", f"--user={os.getuid()}", "--noheader", "--format=%i|%T|%r"]
        rows = [line.strip().split("|", 2) for line in self._call(command, _without("SQUEUE_")).splitlines()]
        return {row[0]: Listed(row[1], row[2]) for row in rows if len(row) == 3 and row[1] != "COMPLETING"}

    def cancel(self, jobs: Collection[str]) -> None:
        if jobs:
            self._call(["scancel", *self._cluster, "--quiet", *jobs], _without("SCANCEL_"))

    def _call(self, command: list[str], environment: Mapping[str, str], text: str | None = None) -> str:
        started = time.monotonic()
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        try:
            # In a session of its own, so that Ctrl-C cannot leave a job submitted and its id unknown.
            process = subprocess.Popen(
                command, env=environment, text=True, errors="replace", start_new_session=True, **pipes
            )  # type: ignore[call-overload]
        except OSError as error:
            raise SlurmError(f"{command[0]}: {error.strerror}") from error
        with process:
            while True:
                try:
                    output, errors = process.communicate(text, timeout=1)
                    break
                except subprocess.TimeoutExpired:
                    text = None  # it is on its way
                    if time.monotonic() - started > (_CLOSING_SECONDS if self._closing.is_set() else _COMMAND_SECONDS):
                        process.kill()
                        raise SlurmError(f"{command[0]} timed out") from None
        if process.returncode:
            lines = [line.removeprefix(f"{command[0]}: ").removeprefix("error: ") for line in errors.splitlines()]
            raise SlurmError("; ".join(filter(None, lines)) or f"{command[0]} ended with status {process.returncode}")
        return output


def _without(prefix: str) -> dict[str, str]:
    """A user's defaults for a command, such as SQUEUE_STATES, would hide jobs from it."""
    return {name: value for name, value in os.environ.items() if not name.startswith(prefix)}
