"""Holds the processes of a run until the event of a test has come, however quick the computation is.

`Workspace.hold` has them call these functions as they start. A held process puts a marker in the hold's folder, and
goes on when that is gone. All that is asked of a solver is that it offers to save as it goes.
"""

import os
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path


def points(folder, saves=0, mid_write=False, key="", hoard=0):
    """Let each point offer so many saves, and hold it at the next offer until it is let go or its worker must stop.

    With `mid_write` it is held a little later, when that checkpoint is written but not yet in place.
    A `key` spares all other points. A held point takes `hoard` bytes of memory.
    """
    if "--multiprocessing-fork" not in sys.orig_argv:
        return
    from ctebd.store.checkpoints import FileCheckpoints

    due, writing = FileCheckpoints.due, []

    def due_when_let_go(self):
        self.offers = getattr(self, "offers", 0) + 1
        if self.offers == saves + 1 and self._progress.name.startswith(key):
            if mid_write:
                writing.append(self)
            else:
                self.hoard = b"x" * hoard
                _wait(folder, self._stop.is_set)
        return due(self)

    def hear(event, details):
        if event == "os.rename" and writing and str(details[1]).endswith(".progress"):
            _wait(folder, writing.pop()._stop.is_set)

    FileCheckpoints.due = due_when_let_go
    sys.addaudithook(hear)


def stores(folder):
    """Hold the run when a store is written but not yet in place."""

    def hear(event, details):
        if event == "os.rename" and str(details[1]).endswith(".zarr"):
            _wait(folder)

    sys.addaudithook(hear)


def _wait(folder, must_stop=lambda: False):
    marker = Path(folder, f"{os.getpid()}-{uuid.uuid4().hex}")
    with suppress(FileNotFoundError):  # the hold has ended
        marker.touch()
    while marker.exists() and not must_stop():
        time.sleep(0.02)
