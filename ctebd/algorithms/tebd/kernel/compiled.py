"""The kernel's one entry point, compiled once for each install and CPU type."""

from collections.abc import Callable
from functools import cache

from numba import types

from ctebd.algorithms.tebd.engine import ROUNDOFF
from ctebd.algorithms.tebd.kernel.sweep import Memory, Schedule, Settings, take_steps
from ctebd.compiling import jit

_NOTICE = "ctebd: compiling the kernel for this CPU. This happens once, and takes under a minute."
_FLOATS, _INTEGERS = types.float64, types.int64
_ROW, _TABLE, _STACK = _FLOATS[::1], _FLOATS[:, ::1], _FLOATS[:, :, ::1]
_COUNTS, _INDEX = _INTEGERS[::1], _INTEGERS[:, ::1]
_SIGNATURE = (
    types.NamedTuple([_ROW, _COUNTS, _COUNTS, _COUNTS, _TABLE, _TABLE, _ROW, _TABLE], Memory),
    types.NamedTuple([_INTEGERS, _FLOATS, _FLOATS, _FLOATS, types.boolean], Settings),
    types.NamedTuple([_STACK, _INDEX, _STACK, _COUNTS, _INDEX, _ROW], Schedule),
    _INTEGERS,
)


@jit(notice=_NOTICE, depends_on=ROUNDOFF)
def _kernel(memory: Memory, settings: Settings, schedule: Schedule, steps: int) -> None:
    take_steps(memory, settings, schedule, steps)


@cache
def ensure_compiled() -> Callable[..., None]:
    """`take_steps` as machine code, from the cache if it is there."""
    _kernel.compile(_SIGNATURE)
    _kernel.disable_compile()
    return _kernel
