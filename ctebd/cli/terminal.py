"""How the commands speak to the user."""

import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ctebd.errors import ResultWarning
from ctebd.study import Study, load_study


class _Forgiving(io.FileIO):
    """After a logout the terminal refuses every write. That must not keep a run from saving, or from going on."""

    def write(self, data: bytes) -> int:  # type: ignore[override]
        try:
            return super().write(data) or 0
        except OSError:
            return len(data)


# Standard error, wherever `sys.stderr` has been pointed.
TERMINAL = io.TextIOWrapper(_Forgiving(2, "w", closefd=False), errors="backslashreplace", write_through=True)


def say(*lines: str) -> None:
    TERMINAL.write("".join(f"{line}\n" for line in lines))


def read_study(path: Path) -> tuple[Study, list[str]]:
    """The study, and each warning of its reading once, as a line without Python's file and line number."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        study = load_study(path)
    return study, list(dict.fromkeys(f"Warning: {warning.message}" for warning in caught))


def load_aloud(path: Path) -> Study:
    study, doubts = read_study(path)
    sys.stderr.writelines(f"{doubt}\n" for doubt in doubts)
    return study


def shortened(lines: Sequence[str], most: int, indent: str = "") -> list[str]:
    shown = lines if len(lines) <= most else [*lines[:most], f"... and {len(lines) - most} more"]
    return [indent + line for line in shown]
