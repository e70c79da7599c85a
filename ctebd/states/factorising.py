"""A vector on a list of configurations as an MPS, with no use of all d^N entries."""

import numpy as np

from ctebd.states.linalg import svd
from ctebd.states.mps import MPS

MOST_ENTRIES = 2**27  # of an MPS that is made from another form of a state: 1 GB
_MOST_UNFACTORISED = 2**22  # entries. A whole vector of 19 sites has fewer.
_NOISE = 1e-15  # of a singular value, relative to the largest


def require_room(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise MemoryError(f"as an MPS the state would take more than the limit of {MOST_ENTRIES:,} numbers")


def mps_of_list(table: np.ndarray, values: np.ndarray, d: int, log_scale: float) -> MPS:
    """Every entry keeps all its digits if the list is short enough, and else those of the largest."""
    table, values = table[values != 0], values[values != 0]
    return MPS(_unfactorised(table, values, d) or _factorised(table, values, d), log_scale)


def _unfactorised(table: np.ndarray, values: np.ndarray, d: int) -> list[np.ndarray] | None:
    """A bond names the beginning of a configuration, or its end. The values sit on the site where those meet."""
    sides: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    names, counts, entries = [np.zeros(len(table), dtype=int)] * 2, [1, 1], 0
    for _ in range(table.shape[1] - 1):
        side = int(counts[1] < counts[0])
        site = -1 - len(sides[1]) if side else len(sides[0])
        found, names[side] = np.unique(names[side] * d + table[:, site], return_inverse=True)
        entries += counts[side] * d * len(found)
        if entries + counts[1 - side] * d * len(found) > _MOST_UNFACTORISED:
            return None
        step = np.zeros((counts[side] * d, len(found)))
        step[found, np.arange(len(found))] = 1.0
        sides[side].append(step.reshape(counts[side], d, -1))
        counts[side] = len(found)
    middle = np.zeros((counts[0], d, counts[1]))
    middle[names[0], table[:, len(sides[0])], names[1]] = values
    return [*sides[0], middle, *(step.T for step in reversed(sides[1]))]


def _factorised(table: np.ndarray, values: np.ndarray, d: int) -> list[np.ndarray]:
    """By repeated SVDs, of matrices with a column for each end of a configuration that occurs."""
    names, ends = np.zeros(len(table), dtype=int), []
    for states in table.T[::-1]:
        found, names = np.unique(names * d + states, return_inverse=True)
        ends.append(found)
    rest, tensors = np.bincount(names, values)[None], []
    for found in reversed(ends):
        shorter, states = np.divmod(found, d)
        require_room(len(rest) * d * (int(shorter[-1]) + 1))
        block = np.zeros((len(rest), d, shorter[-1] + 1))
        block[:, states, shorter] = rest
        u, sizes, vt = svd(block.reshape(len(rest) * d, -1))
        kept = int(np.count_nonzero(sizes > _NOISE * sizes[0]))
        # A state that never occurs must not get round-off: it may lie beyond a capacity.
        tensors.append(u[:, :kept].reshape(-1, d, kept) * block.any(axis=2, keepdims=True))
        rest = sizes[:kept, None] * vt[:kept]
    return [*tensors[:-1], tensors[-1] * rest.item()]
