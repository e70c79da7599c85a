"""The one way in which work under way is copied, stored and taken up again.

A class inherits from `Resumable`, and names in `kept` the attributes that change as it works. They may hold numbers,
text, arrays, an MPS, the package's own dataclasses, containers of those, and other resumable objects or lists of them.
"""

import copy
import dataclasses
import json
from collections.abc import Iterable
from enum import Enum
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from ctebd.states.mps import MPS

Snapshot = dict[str, np.ndarray]  # as a file holds it


class Resumable:
    kept: ClassVar[tuple[str, ...]] = ()

    def doing(self) -> str:
        """How far it has come, in a few words for someone who waits."""
        return ""


def snapshot(owner: Resumable, names: Iterable[str] | None = None) -> dict[str, Any]:
    """A copy of all that a like object needs to go on exactly as this one would; or of only some attributes."""
    stored: dict[str, Any] = {}
    for name in names or owner.kept:
        parts = _parts(value := getattr(owner, name))
        stored[name] = [snapshot(part) for part in parts] if parts else copy.deepcopy(value)
    return stored


def restore(owner: Resumable, stored: dict[str, Any]) -> None:
    """The owner must have been built as the one of the snapshot was."""
    for name in stored:
        if parts := _parts(vars(owner).get(name)):
            for part, own in zip(parts, stored[name], strict=True):
                restore(part, own)
        else:
            setattr(owner, name, copy.deepcopy(stored[name]))


def _parts(value: Any) -> list[Resumable]:
    """The resumable objects that an attribute consists of. They are restored in place."""
    items = value if isinstance(value, list) else [value]
    return items if items and isinstance(items[0], Resumable) else []


def flattened(value: Any) -> Snapshot:
    """As JSON, with all the arrays of one type joined end to end. Floats come back exactly."""
    arrays: dict[str, list[np.ndarray]] = {}
    lengths: dict[str, int] = {}

    def described(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            kind = value.dtype.name
            arrays.setdefault(kind, []).append(value.ravel())
            lengths[kind] = lengths.get(kind, 0) + value.size
            return {"array": [kind, lengths[kind] - value.size, value.shape]}
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, list):
            return [described(item) for item in value]
        if isinstance(value, dict):
            return {"dict": [[described(key), described(item)] for key, item in value.items()]}
        if type(value) is tuple:
            return {"tuple": [described(item) for item in value]}
        if (fields := _fields(value)) is not None:
            return {"class": [type(value).__module__, type(value).__name__, described(fields)]}
        return value

    text = json.dumps(described(value))
    return {"json": np.frombuffer(text.encode(), np.uint8)} | {
        kind: np.concatenate(own) for kind, own in arrays.items()
    }


def unflattened(stored: Snapshot) -> Any:
    def built(node: dict[str, Any]) -> Any:
        ((kind, parts),) = node.items()
        if kind == "array":
            dtype, first, shape = parts
            return stored[dtype][first : first + int(np.prod(shape))].reshape(shape).copy()
        if kind == "class":
            module, name, fields = parts
            return _class(module, name)(*fields)
        return dict(parts) if kind == "dict" else tuple(parts)

    return json.loads(stored["json"].tobytes(), object_hook=built)


def _fields(value: Any) -> list[Any] | None:
    """What its class is called with to make it again. None for plain values."""
    if isinstance(value, MPS):
        return [value.tensors, value.log_scale]
    if isinstance(value, Enum):
        return [value.value]
    if isinstance(value, tuple):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _class(module: str, name: str) -> Any:
    """Only classes that hold data are made from a file."""
    ours = module.startswith("ctebd.") and "__main__" not in module
    found = getattr(import_module(module), name, None) if ours else None
    if not (isinstance(found, type) and (dataclasses.is_dataclass(found) or issubclass(found, tuple | Enum | MPS))):
        raise ValueError(f"a checkpoint names {module}.{name}, which holds no data of ctebd")
    return found
