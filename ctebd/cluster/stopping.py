"""What asks a worker to go, and how long its points have to save."""

import signal
from multiprocessing import resource_tracker
from typing import Any, Literal

from distributed import Nanny

# Slurm kills a job 30 s after its SIGTERM.
GRACE_SECONDS = 20.0
# A nanny kills its worker after 0.8 of the time that it is given.
_NANNY_SECONDS = 1.1 * GRACE_SECONDS / 0.8


def stop_signals() -> list[signal.Signals]:
    """Without a SIGHUP that `nohup` has turned off."""
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    return [signal.SIGTERM, signal.SIGINT, *hang_up]


class PatientNanny(Nanny):
    """Dask's own would kill a worker in the middle of a slow save."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        # Python's tracker of semaphores would die at a logout, and its successor print a traceback for each.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
        try:
            resource_tracker.ensure_running()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        super().__init__(*arguments, **options)

    async def close(self, timeout: float = 0, reason: str = "nanny-close") -> Literal["OK"]:  # type: ignore[override]
        return await super().close(timeout=max(timeout, _NANNY_SECONDS), reason=reason)
