"""By how much each possible move would change a function that is held as an MPS."""

import numpy as np

from ctebd.compiling import jit


@jit(error_model="numpy", fastmath={"reassoc"})
def ratios(
    tensors: np.ndarray, bonds: np.ndarray, states: np.ndarray, sites: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """f(y) / f(x), for the configuration x and each move, which puts its `targets` on its `sites`.

    `tensors` is shaped (site, state, left, right), and padded beyond the `bonds`.
    """
    N, width = len(tensors), tensors.shape[2]
    lefts, rights, logs = np.ones((N + 1, width)), np.ones((N + 1, width)), np.zeros(N)
    for site in range(N):
        logs[site] = _through(lefts[site], tensors[site, states[site]], bonds[site], bonds[site + 1], lefts[site + 1])
    for site in range(N - 1, -1, -1):
        _through(rights[site + 1], tensors[site, states[site]].T, bonds[site + 1], bonds[site], rights[site])
    result, after, row, spare = np.zeros(len(sites)), states.copy(), np.empty(width), np.empty(width)
    for move in range(len(sites)):
        first, last, log_ratio = N, 0, 0.0
        for column in range(sites.shape[1]):
            site = sites[move, column]
            after[site], first, last = targets[move, column], min(first, site), max(last, site)
        for index in range(bonds[first]):
            row[index] = lefts[first, index]
        for site in range(first, last + 1):
            log_ratio += _through(row, tensors[site, after[site]], bonds[site], bonds[site + 1], spare) - logs[site]
            row, spare, after[site] = spare, row, states[site]
        new = old = 0.0
        for index in range(bonds[last + 1]):
            new += row[index] * rights[last + 1, index]
            old += lefts[last + 1, index] * rights[last + 1, index]
        result[move] = np.exp(log_ratio) * new / old
    return result


@jit(error_model="numpy", fastmath={"reassoc"}, _nrt=False)
def _through(row: np.ndarray, matrix: np.ndarray, rows: int, columns: int, result: np.ndarray) -> float:
    """Writes row @ matrix, scaled to a largest entry of 1, and returns the logarithm of the factor taken out."""
    for column in range(columns):
        result[column] = 0.0
    for index in range(rows):
        for column in range(columns):
            result[column] += row[index] * matrix[index, column]
    size = 1e-300
    for column in range(columns):
        size = max(size, abs(result[column]))
    for column in range(columns):
        result[column] /= size
    return np.log(size)
