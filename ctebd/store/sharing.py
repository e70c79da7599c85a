"""Where a file system that several machines share differs from a local disk."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil

# NFS trusts what it knows of a folder, such as that a file is not in it, for up to a minute (`acdirmax`).
CACHE_SECONDS = 65.0
_LOOK_SECONDS = 0.5
# Mount options of Lustre and NFS with which `flock` succeeds, but holds on this machine only.
_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=flock", "local_lock=all"}


def look_afresh(*folders: Path) -> None:
    """Opening a folder makes NFS ask its server whether it has changed."""
    for folder in folders:
        with suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY))


def await_files(paths: Iterable[Path]) -> bool:
    """Wait for files that another machine has written. Returns whether they all came."""
    deadline = time.monotonic() + CACHE_SECONDS
    missing = [path for path in paths if not path.exists()]
    while missing and time.monotonic() < deadline:
        look_afresh(*sorted({folder for path in missing for folder in path.parents[:2]}))
        if missing := [path for path in missing if not path.exists()]:
            time.sleep(_LOOK_SECONDS)
    return not missing


def locks_stay_local(path: Path) -> str | None:
    """The mount option that keeps other machines from seeing a lock on `path`, if there is one."""
    place = path.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if place.is_relative_to(mount.mountpoint)]
    mounts.sort(key=lambda mount: len(mount.mountpoint))
    return min(_LOCAL_LOCKS.intersection(mounts[-1].opts.split(",")), default=None) if mounts else None
