"""One line that says how far a call has come. It is shown in a terminal or a notebook, and nowhere else."""

import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta

from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.study.points import Point

Show = Callable[[str], None]  # replaces the line. An empty one takes it away.

_QUIET_SECONDS = 1.0  # a quicker call shows nothing
_REFRESH_SECONDS = 0.25


class ProgressLine(Checkpoints):
    """It stores nothing, but algorithms call on their checkpoints often, and it then asks them how far they are.

    A thread keeps the clock going in between.
    """

    def __init__(self, points: Sequence[Point]) -> None:
        self._count, self._ended, self._label, self._doing = len(points), 0, "", ""
        self._journal: Journal | None = None
        self._began = self._asked = time.monotonic()
        self._show, self._over = _in_notebook() or _in_terminal(), threading.Event()
        self._thread = threading.Thread(target=self._refresh, name="ctebd progress", daemon=True)

    def __enter__(self) -> "ProgressLine":
        if self._show:
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._over.set()
        if self._show:
            self._thread.join()

    def begin(self, point: Point) -> None:
        self._label = point.label

    def advance(self, points: int = 1) -> None:
        self._ended, self._doing, self._journal = self._ended + points, "", None

    def watch(self, journal: Journal) -> None:
        self._journal = journal

    def due(self) -> bool:
        if self._show and self._journal and (now := time.monotonic()) - self._asked > _REFRESH_SECONDS:
            self._asked, self._doing = now, self._journal.doing()
        return False

    def _text(self) -> str:
        parts = [f"ctebd {timedelta(seconds=int(time.monotonic() - self._began))}"]
        if self._count > 1:
            parts.append(f"{self._ended}/{self._count} points")
        text = " | ".join(part for part in [*parts, self._doing, self._label] if part)
        return "".join(filter(str.isprintable, text))

    def _refresh(self) -> None:
        assert self._show
        if self._over.wait(_QUIET_SECONDS):
            return
        with suppress(OSError, ValueError):  # a terminal that has gone must not end the work
            self._show(self._text())
            while not self._over.wait(_REFRESH_SECONDS):
                self._show(self._text())
            self._show("")


def _in_terminal() -> Show | None:
    stream = sys.stderr
    if not (stream and stream.isatty()) or os.environ.get("TERM") == "dumb":
        return None

    def show(text: str) -> None:
        columns = os.get_terminal_size(stream.fileno()).columns or 80
        stream.write(f"\r{text[: columns - 1]}\x1b[K")  # a line that wraps could not be replaced
        stream.flush()

    return show


def _in_notebook() -> Show | None:
    ipython = sys.modules.get("IPython")
    if not (ipython and hasattr(ipython.get_ipython(), "kernel")):
        return None
    # The place is made here, since what another thread begins may be put under another cell.
    place = ipython.display.display({}, raw=True, display_id=True)
    return lambda text: place.update({"text/plain": text}, raw=True)
