"""A place for the caches of Snakemake and matplotlib where $HOME cannot be written, as on many compute nodes."""

import os
import tempfile
from pathlib import Path


def move_unwritable_caches(refuge: Path) -> None:
    """Through the environment, so that every process of the run follows."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    config = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"))
    chosen = os.environ.get("MPLCONFIGDIR")
    wanted = {
        "XDG_CACHE_HOME": [cache / "snakemake"],
        "MPLCONFIGDIR": [Path(chosen)] if chosen else [cache / "matplotlib", config / "matplotlib"],
    }
    for variable, folders in wanted.items():
        if not all(map(_is_writable, folders)):
            os.environ[variable] = str(refuge.absolute())


def _is_writable(folder: Path) -> bool:
    """By trying, since permissions do not show a read-only mount or a full quota."""
    if not folder.is_absolute() and folder.parts[:1] == ("~",):  # the user has no home at all
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"x")
    except OSError:
        return False
    return True
