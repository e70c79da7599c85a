"""What asks a worker to go, and how long its points have to save."""

import asyncio
import signal
from contextlib import suppress
from multiprocessing import resource_tracker
from typing import Any, Literal

from distributed import Nanny, Status

# Slurm kills a job 30 s after its SIGTERM.
GRACE_SECONDS = 20.0
# A nanny kills its worker after 0.8 of the time that it is given.
_NANNY_SECONDS = 1.1 * GRACE_SECONDS / 0.8


def stop_signals() -> list[signal.Signals]:
    """Without a SIGHUP that `nohup` has turned off."""
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    return [signal.SIGTERM, signal.SIGINT, *hang_up]


class PatientNanny(Nanny):
    """Dask's own would kill a worker in the middle of a slow save. Before 2026.8 it could also hang as it closed."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        # Python's tracker of semaphores would die at a logout, and its successor print a traceback for each.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
        try:
            resource_tracker.ensure_running()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        super().__init__(*arguments, **options)
        self._instantiating = asyncio.Lock()

    async def instantiate(self) -> Status:
        async with self._instantiating:
            return await super().instantiate()

    async def _on_worker_exit(self, exitcode: int) -> None:
        # A worker can die before its start was noticed. If the next were started at once, the wait for the dead one
        # could swallow its greeting, and closing would wait for that for ever.
        with suppress(Exception):  # whoever started the nanny hears of it
            await self.start()
        async with self._instantiating:
            pass
        await super()._on_worker_exit(exitcode)

    async def kill(self, timeout: float = 5, reason: str = "nanny-kill") -> None:
        # Killing a worker that failed to start, and has gone, raises an error that leaves the nanny closing for ever.
        if self.process is not None and self.process.process is not None:
            await super().kill(timeout=timeout, reason=reason)

    async def close(self, timeout: float = 0, reason: str = "nanny-close") -> Literal["OK"]:  # type: ignore[override]
        return await super().close(timeout=max(timeout, _NANNY_SECONDS), reason=reason)
