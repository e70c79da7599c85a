"""One study, computed again and again by real `ctebd run` commands, and checked each time that it is complete."""

import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import yaml

import ctebd

REPOSITORY = Path(__file__).parents[2]
PATIENCE_SECONDS = 1800  # before a run counts as hung, even at low priority on a busy machine
CHECKPOINT_SECONDS = 0.02  # so that many kills land in mid-write

# Rates that keep changing, so that a step lost or repeated would show.
_DRIVEN = {"model": "tasep", "alpha": "0.5 + 0.4*sin(t)", "beta": [0.6, 0.7], "times": [5, 15]}
_STILL = {"model": "tasep", "alpha": 0.3, "beta": [0.6, 0.7]}
SWEEPS = {
    "kernel": _DRIVEN | {"N": 40, "chi": 16, "dt": 0.01},
    "svd": _DRIVEN | {"N": 8, "method": "svd", "chi": 4, "dt": 0.02},
    "tolerance": _STILL | {"N": 20, "tolerance": 1e-5, "times": [10, "steady"]},
    "exact": _STILL | {"N": 15, "method": "exact", "times": [5, 30]},
    "gillespie": _STILL | {"N": 30, "method": "gillespie", "trajectories": 5000, "times": [5, 30]},
    "tiny": _STILL | {"N": 4, "alpha": {"start": 0.01, "stop": 1, "count": 100}, "chi": 2, "dt": 0.5, "times": 1},
}
# A fresh worker spends two seconds on imports. One forked from a process that has run every method spends none.
_WARM_FORKS = f"""
import sys
if "multiprocessing.forkserver" in " ".join(sys.orig_argv):
    import ctebd, ctebd.cluster.worker
    for sweep in {list(SWEEPS.values())!r}:
        ctebd.run(**sweep | dict(N=4, beta=0.6, times=1))
"""


class Trial:
    def __init__(self, home: Path) -> None:
        self.counts: Counter[str] = Counter()
        self.forks = False
        self._home = home
        self._results, self._starts, self._output = home / "results", home / "starts", home / "output"
        self._expected = {name: ctebd.run(**sweep) for name, sweep in SWEEPS.items()}
        self._written: dict[Path, tuple[int, int]] = {}
        self._run: psutil.Popen | None = None
        (home / "study.yaml").write_text(yaml.safe_dump({"sweeps": SWEEPS}, sort_keys=False))
        (home / "sitecustomize.py").write_text(_WARM_FORKS)
        self._starts.touch()
        self._starts_before = 0

    @property
    def run(self) -> psutil.Popen:
        """The command under way, which is started if there is none."""
        if self._run is not None and self._run.poll() is not None:
            self.settle(killed=False)
        if self._run is None:
            settings = {"DASK_DISTRIBUTED__WORKER__PRELOAD": '["benchmarks.kills.witness"]'}
            settings["PYTHONPATH"] = os.pathsep.join(map(str, [self._home, REPOSITORY]))
            if self.forks:
                settings["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "forkserver"
            command = [sys.executable, "-m", "ctebd.cli", "run", "study.yaml", "--cores", "2", "--until", "sweeps"]
            command += ["--set-resources", f"sweeps:checkpoint_seconds='{CHECKPOINT_SECONDS}'"]
            self._starts_before = self.starts()
            with self._output.open("wb") as output:
                options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, "process_group": 0}
                self._run = psutil.Popen(command, cwd=self._home, env=os.environ | settings, **options)
        return self._run

    def starts(self) -> int:
        """Grows whenever a worker begins or ends a point."""
        return self._starts.stat().st_size

    def has_begun(self) -> bool:
        """Whether the command under way has come to a point."""
        return self.starts() > self._starts_before

    def wait(self, condition: Callable[[], object]) -> None:
        """Until it holds, or the command has ended."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self._run and self._run.poll() is None and not condition():
            if time.monotonic() > deadline:
                sys.exit(f"The run hangs:\n{self._output.read_text()}")
            time.sleep(0.02)

    def settle(self, killed: bool) -> None:
        """Wait for every process of the command to end by itself, and check what they left."""
        run, self._run = self._run, None
        if run is None:
            return
        deadline = time.monotonic() + PATIENCE_SECONDS
        while run.poll() is None or _group(run.pid):
            if time.monotonic() > deadline:
                left = [" ".join(process.cmdline()) for process in _group(run.pid)]
                os.killpg(run.pid, 9)
                sys.exit(f"Processes are left: {left}\n{self._output.read_text()}")
            time.sleep(0.1)
        output = self._output.read_text()
        self.counts["runs"] += 1
        self.counts["runs that printed a traceback"] += "Traceback" in output
        if run.returncode and not killed:
            if "without progress" not in output:
                sys.exit(f"The run failed although only workers were killed:\n{output}")
            self.counts["runs that gave up a point after three deaths"] += 1
        if "Traceback" in output:
            print(output, file=sys.stderr)
        for path in self._results.glob("points/*/*.point"):
            stamp = (path.stat().st_ino, path.stat().st_mtime_ns)
            self.counts["FINISHED POINTS WRITTEN AGAIN"] += self._written.get(path, stamp) != stamp
            self._written[path] = stamp
        if run.returncode == 0:
            self._compare()

    def finish(self) -> None:
        """Let the study under way complete."""
        self.settle(killed=False)
        while self._results.exists():
            self.run.wait(PATIENCE_SECONDS)
            self.settle(killed=False)

    def _compare(self) -> None:
        for name, expected in self._expected.items():
            stored = xr.open_zarr(self._results / f"{name}.zarr").load()
            self.counts["POINTS NOT DONE"] += int((stored.status != expected.status).sum())
            for variable, values in expected.drop_vars("wall_time").data_vars.items():
                if values.dtype.kind == "f":
                    found, wanted = stored[variable].values, values.values
                    self.counts["numbers compared"] += wanted.size
                    same = (found == wanted) | (np.isnan(found) & np.isnan(wanted))
                    self.counts["NUMBERS CHANGED"] += int((~same).sum())
        events = [line.split() for line in self._starts.read_text().splitlines()]
        states, written = Counter(event for _, event in events), {key for key, event in events if event == "written"}
        if states["new"] < len(self._written):
            sys.exit("The workers' witness missed points")
        self.counts["FINISHED POINTS BEGUN AGAIN"] += states["finished"]
        self.counts["FINISHED POINTS WRITTEN AGAIN"] += states["written"] - len(written)
        self.counts["PARTIAL FILES AFTER A COMPLETE RUN"] += len(list(self._results.rglob("*.partial")))
        self.counts["points continued from a checkpoint"] += states["saved"]
        self.counts["studies completed"] += 1
        shutil.rmtree(self._results)
        self._starts.write_text("")
        self._written.clear()


def _group(leader: int) -> list[psutil.Process]:
    members = []
    for pid in psutil.pids():
        with suppress(psutil.Error, ProcessLookupError):
            if os.getpgid(pid) == leader and (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
                members.append(process)
    return members
