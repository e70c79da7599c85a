"""Put states, plain data and the snapshots of several parts into one flat snapshot, and take them out again."""

import json
from typing import Any

import numpy as np

from ctebd.mps import MPS
from ctebd.solvers.problem import Snapshot


def nest(prefix: str, part: Snapshot) -> Snapshot:
    return {f"{prefix}.{name}": value for name, value in part.items()}


def unnest(prefix: str, whole: Snapshot) -> Snapshot:
    return {name.removeprefix(f"{prefix}."): value for name, value in whole.items() if name.startswith(f"{prefix}.")}


def nest_list(prefix: str, parts: list[Snapshot]) -> Snapshot:
    return {name: value for index, part in enumerate(parts) for name, value in nest(f"{prefix}.{index}", part).items()}


def unnest_list(prefix: str, whole: Snapshot) -> list[Snapshot]:
    parts: dict[int, Snapshot] = {}
    for key, value in unnest(prefix, whole).items():
        index, name = key.split(".", 1)
        parts.setdefault(int(index), {})[name] = value
    return [parts[index] for index in sorted(parts)]


def to_json(value: Any) -> np.ndarray:
    """Plain numbers and text as an array of bytes. Floats come back exactly."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def from_json(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def pack_state(state: MPS) -> Snapshot:
    """An MPS as a fixed number of arrays, however long the chain."""
    return {
        "shapes": np.array([tensor.shape for tensor in state.tensors]),
        "entries": np.concatenate([tensor.ravel() for tensor in state.tensors]),
        "log_scale": np.array(state.log_scale),
    }


def unpack_state(snapshot: Snapshot) -> MPS:
    shapes = snapshot["shapes"]
    pieces = np.split(snapshot["entries"], np.cumsum(shapes.prod(axis=1))[:-1])
    return MPS(
        [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)], float(snapshot["log_scale"])
    )
