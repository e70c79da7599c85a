"""Keeps Dask from repeating a task whose worker died. The dispatcher decides what that means for its points."""

from collections.abc import Iterable
from typing import Any

from dask.typing import Key
from distributed import Scheduler, SchedulerPlugin


class NoRetries(SchedulerPlugin):
    """For the tasks of one client, until it leaves. `allowed-failures` would hold for everyone's on the scheduler."""

    idempotent = True

    def __init__(self, client: str) -> None:
        self.name = f"ctebd-{client}"
        self._client = client

    def update_graph(self, scheduler: Scheduler, *, client: str, keys: Iterable[Key], **others: Any) -> None:
        if client == self._client:
            for key in keys:  # as if it had already lost all the workers that it may
                scheduler.tasks[key].suspicious = scheduler.allowed_failures

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
