"""The file that a key names."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ctebd.errors import StudyError
from ctebd.models.errors import show
from ctebd.study.reading.text import read_text
from ctebd.study.reading.values import about


@contextmanager
def text_of(key: str, name: Any, folder: Path) -> Iterator[str]:
    """Its text. An error inside the block names the file."""
    if not isinstance(name, str):
        raise StudyError(f"{key}: {show(name)} is not the name of a file")
    path = folder / name
    if "\\" in name and not os.path.exists(path):  # written on Windows
        path = folder / name.replace("\\", "/")
    with about(f"{key} {name[-200:]!r}"):
        yield read_text(path)
