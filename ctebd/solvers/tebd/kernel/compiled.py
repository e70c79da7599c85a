"""Compile the kernel once for each install and CPU type."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba import types
from numba.core import event

from ctebd.solvers.tebd.engine import ROUNDOFF
from ctebd.solvers.tebd.kernel.sweep import Memory, Schedule, Settings, take_steps

_FLOATS, _INTEGERS = types.float64, types.int64
_ROW, _TABLE, _STACK = _FLOATS[::1], _FLOATS[:, ::1], _FLOATS[:, :, ::1]
_COUNTS, _INDEX = _INTEGERS[::1], _INTEGERS[:, ::1]
_SIGNATURE = (
    types.NamedTuple([_ROW, _COUNTS, _COUNTS, _COUNTS, _TABLE, _TABLE, _ROW, _TABLE], Memory),
    types.NamedTuple([_INTEGERS, _FLOATS, _FLOATS, _FLOATS, types.boolean], Settings),
    types.NamedTuple([_STACK, _INDEX, _STACK, _COUNTS, _INDEX, _ROW], Schedule),
    _INTEGERS,
)


class _Announcement(event.Listener):
    """Says what the wait is for, if the compiler really starts."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            print(
                "ctebd: compiling the kernel for this CPU. This happens once, and takes under a minute.",
                file=sys.stderr,
            )
        self.said = True

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def ensure_compiled() -> Callable[..., None]:
    """`take_steps` as machine code, from numba's cache if it is there."""
    kernel = _entry_point()
    with ExitStack() as stack:
        # Without anywhere to write, or a file system that locks, each process still compiles for itself.
        with suppress(RuntimeError, OSError, NotImplementedError):
            kernel.enable_caching()
            stack.enter_context(FileLock(Path(kernel.stats.cache_path) / "kernel.lock"))
        stack.enter_context(event.install_listener("numba:compile", _Announcement()))
        try:
            kernel.compile(_SIGNATURE)
        except Exception:
            # A damaged or full cache is no reason to fail. Any other fault shows again here.
            if not kernel.signatures:
                kernel = _entry_point()
                kernel.compile(_SIGNATURE)
    kernel.disable_compile()
    return kernel


def _entry_point() -> Any:
    # numba notices changes to this file only, but it also keys its cache on the variables that a function closes over.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    version = int(hashlib.sha256(sources + repr(ROUNDOFF).encode()).hexdigest()[:12], 16)

    @numba.njit(nogil=True)
    def kernel(memory: Memory, settings: Settings, schedule: Schedule, steps: int) -> int:
        take_steps(memory, settings, schedule, steps)
        return version

    return kernel
