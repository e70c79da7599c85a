"""sbatch, squeue and scancel."""

import os
import re
import subprocess
import threading
import time
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ctebd.cluster.slurm.identity import JobId
from ctebd.cluster.slurm.script import Script

# sbatch itself tries for two minutes when the controller's table of jobs is full.
_COMMAND_SECONDS = 180.0
# Once the run is ending. Long enough for a job that is being submitted to be heard of, and so to be cancelled.
_CLOSING_SECONDS = 10.0


class SlurmError(Exception):
    """A command failed, in its own words."""


class Listed(NamedTuple):
    state: str
    partitions: list[str]  # of which it will take one
    reason: str


class Slurm:
    def __init__(self, script: Script, closing: threading.Event) -> None:
        self._script = script
        self._closing = closing

    def submit(self) -> JobId:
        output = self._call(["sbatch", "--parsable"], self._script.environment, self._script.text)
        # A site's wrapper may add lines of its own.
        if not (found := re.search(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?$", output, re.MULTILINE)):
            raise SlurmError(f"sbatch gave no job id: {output.strip()}")
        return JobId(found[1], found[2] or "")

    def queue(self, cluster: str) -> dict[JobId, Listed]:
        """This user's jobs that have not ended. Without --all, those of hidden partitions are left out."""
        command = ["squeue", *_on(cluster), "--all", f"--user={os.getuid()}", "--noheader", "--format=%i|%T|%P|%r"]
        rows = [line.strip().split("|", 3) for line in self._call(command, _without("SQUEUE_")).splitlines()]
        return {
            JobId(number, cluster): Listed(state, partitions.split(","), reason)
            for number, state, partitions, reason in (row for row in rows if len(row) == 4)
            if state != "COMPLETING"
        }

    def cancel(self, cluster: str, jobs: Collection[JobId]) -> None:
        self._call(["scancel", *_on(cluster), "--quiet", *(job.number for job in jobs)], _without("SCANCEL_"))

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


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _without(prefix: str) -> dict[str, str]:
    """A user's defaults for a command, such as SQUEUE_STATES, would hide jobs from it."""
    return {name: value for name, value in os.environ.items() if not name.startswith(prefix)}
