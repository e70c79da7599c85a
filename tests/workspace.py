"""A user's folder, in which tests run the real commands."""

import json
import os
import re
import signal
import subprocess
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import yaml

REPOSITORY = Path(__file__).parents[1]
TINY = {"model": "tasep", "N": 6, "alpha": 0.3, "beta": 0.6, "method": "svd", "chi": 4, "dt": 0.1, "times": [1]}
# The current never settles, so a step lost or repeated would show. A solver can save at each of the many times.
DRIVEN = TINY | {"alpha": "0.5 + 0.4*sin(t)", "beta": [0.6, 0.7], "times": [0.5 * k for k in range(1, 13)]}
# Seconds between checkpoints, so that every one that a solver offers is saved.
CONSTANTLY = 1e-9
PATIENCE = 240


class Workspace:
    def __init__(self, folder):
        self.folder = folder
        self.results = folder / "results"
        self.study = folder / "study.yaml"
        self.environment = dict(os.environ)
        self.started = []
        self.prefix = []  # of every command, such as to enter a network namespace

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.started:
            kill_group(process)

    def write_study(self, **sweeps):
        self.study.write_text(yaml.safe_dump({"sweeps": sweeps}, sort_keys=False))

    def stand_in(self, code):
        """Have every Python that starts from here run this code first, to play a fault that the machine lacks."""
        folder = self.folder / "stand-in"
        if not folder.exists():
            folder.mkdir()
            paths = [str(folder), *filter(None, [self.environment.get("PYTHONPATH")])]
            self.environment["PYTHONPATH"] = os.pathsep.join(paths)
        with (folder / "sitecustomize.py").open("a") as file:
            file.write(textwrap.dedent(code))

    def hold(self, what, **options):
        """`what` is a function of holding.py. Call this before the run starts."""
        folder = self.folder / f"held-{what.__name__}"
        folder.mkdir()
        self.stand_in(f"""
            import sys

            sys.path.append({str(REPOSITORY / "tests")!r})
            import holding

            holding.{what.__name__}({str(folder)!r}, **{options!r})
        """)
        return Hold(folder)

    def slow_disk(self, seconds):
        """From now on a checkpoint takes this long to save. The first call must come before the run starts."""
        delay = self.folder / "delay"
        if not delay.exists():
            self.stand_in(f"""
                import multiprocessing, os, time

                def fsync(file, fsync=os.fsync):
                    if multiprocessing.parent_process():
                        time.sleep(float(open({str(delay)!r}).read() or 0))
                    fsync(file)

                os.fsync = fsync
            """)
        delay.write_text(str(seconds))

    def on_start_of_a_point(self, statement):
        """Have a worker run the statement when it looks whether a point is on disk, and does not find it."""
        self.stand_in(f"""
            import multiprocessing, os, sys, time

            def hear(event, details):
                if event == "open" and str(details[0]).endswith(".point") and multiprocessing.parent_process():
                    if not os.path.exists(details[0]):
                        {statement}

            sys.addaudithook(hear)
        """)

    def start(self, *command, prepare=None, **options):
        """In a process group of its own, after `prepare`. `process.output` is the file that it prints to."""

        def before():
            signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may be under nohup
            if prepare:
                prepare()

        output = self.folder / f"output-{len(self.started)}.txt"
        with output.open("wb") as file:
            options = {"cwd": self.folder, "env": self.environment, "stdout": file, "stderr": file} | options
            words = list(map(str, [*self.prefix, *command]))
            process = subprocess.Popen(words, start_new_session=True, preexec_fn=before, **options)
        process.output = output
        self.started.append(process)
        return process

    def start_ctebd(self, *arguments, **options):
        return self.start(sys.executable, "-m", "ctebd.cli", *arguments, **options)

    def ctebd(self, *arguments, succeeds=True, **options):
        return finish(self.start_ctebd(*arguments, **options), succeeds)

    def start_sweeps(self, cores=1, limit=None, **resources):
        """The job of the `sweeps` rule alone, which spares a test Snakemake and the reports."""
        self.results.mkdir(exist_ok=True)
        options = [f"--results={self.results}", f"--study={self.study}", f"--log={self.folder / 'sweeps.log'}"]
        options += [f"--cores={cores}", f"--resources={json.dumps(resources)}"]
        return self.start(sys.executable, "-m", "ctebd.cli.steps", "sweeps", *options, prepare=limit)

    def sweeps(self, succeeds=True, **options):
        return finish(self.start_sweeps(**options), succeeds)

    def open(self, sweep):
        import xarray as xr

        return xr.open_zarr(self.results / f"{sweep}.zarr").load()

    def point_files(self):
        """With the time at which each was written."""
        return {path: path.stat().st_mtime_ns for path in self.results.glob("points/*/*.point")}

    def saved_times(self):
        """How far each unfinished point's checkpoint has evolved. Only this knows what a solver stores."""
        from ctebd.algorithms.snapshots import unflattened
        from ctebd.store.records import read_record

        times = {}
        for path in self.results.glob("checkpoints/*/*.progress"):
            with suppress(FileNotFoundError):
                _, _, page = unflattened(read_record(path)[1])
                times[path.stem] = page.inner.objects[0]["position"][0]
        return times


class Hold:
    def __init__(self, folder):
        self._folder, self._seen = folder, set()

    def arrivals(self):
        """The markers of those that are held, and were not yet waited for."""
        return sorted(set(self._folder.iterdir()) - self._seen)

    def wait(self, run=None, count=1):
        """Until so many more are held. Returns their processes."""
        wait_until(lambda: len(self.arrivals()) >= count, run)
        markers = self.arrivals()[:count]
        self._seen.update(markers)
        return [psutil.Process(int(marker.name.split("-")[0])) for marker in markers]

    def let_go(self):
        """Those that were waited for go on. Later ones are still held."""
        for marker in self._seen:
            marker.unlink(missing_ok=True)

    def end(self):
        self._folder.rename(self._folder.with_suffix(".ended"))


def finish(process, succeeds=True, patience=PATIENCE):
    code = process.wait(patience)
    output = process.output.read_text()
    assert (code == 0) == succeeds, output
    return output


def kill_group(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (met := condition()):
        assert process is None or process.poll() is None, process.output.read_text()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return met


def wait_for_text(process, text):
    wait_until(lambda: text in process.output.read_text(), process)


def points_computed(output):
    return int(re.search(r"Points to compute: (\d+)", output)[1])


def assert_same_numbers(stored, expected):
    assert (stored.status == "done").all()
    for name, variable in expected.data_vars.items():
        if variable.dtype.kind == "f" and name != "wall_time":
            np.testing.assert_allclose(stored[name], variable, rtol=1e-12, atol=1e-12, err_msg=name)
