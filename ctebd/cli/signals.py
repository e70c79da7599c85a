"""What asks a run to save and stop."""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

import psutil

STEPS = "ctebd.cli.steps"
WATCH_SECONDS = 0.5


def on_stop(handler: Callable[[int, FrameType | None], object]) -> None:
    """SIGHUP comes at logout. `nohup` turns it off, and then it stays off."""
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    for number in (signal.SIGTERM, signal.SIGINT, *hang_up):
        signal.signal(number, handler)


def stop_event() -> threading.Event:
    """For a job. It also stops if Snakemake is killed, since the lock on the results goes with that process."""
    stop, parent = threading.Event(), os.getppid()
    on_stop(lambda *_: stop.set())

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        stop.set()

    threading.Thread(target=watch, daemon=True).start()
    return stop


def stop_steps() -> None:
    """Snakemake would wait for its jobs to end by themselves. Workers are left to their coordinator."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            # One word of the command, or part of one in a shell that has yet to reach its `exec`.
            if any(STEPS in word for word in process.cmdline()):
                process.terminate()
