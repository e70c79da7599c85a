"""Solve master equations on a chain with matrix product states."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ctebd.errors import ResultWarning, StudyError
from ctebd.version import __version__ as __version__

if TYPE_CHECKING:
    from ctebd.api import run, state
    from ctebd.states.mps import MPS
    from ctebd.store.survey import open_sweep

__all__ = ["MPS", "ResultWarning", "StudyError", "open_sweep", "run", "state"]

# Loaded on first use, so that the command line starts without NumPy and xarray.
_HOMES = {"MPS": "ctebd.states.mps", "open_sweep": "ctebd.store.survey", "run": "ctebd.api", "state": "ctebd.api"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ctebd' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
