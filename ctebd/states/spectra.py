"""Singular values of a probability vector at each bond, in the plain L2 norm, and what follows from them."""

import math
from dataclasses import dataclass

import numpy as np

from ctebd.states.linalg import rescaled, svd
from ctebd.states.mps import MPS


@dataclass(frozen=True)
class Spectra:
    """Kept as logarithms: on a long chain the values underflow, while d^(N/2) overflows."""

    logs: list[np.ndarray]  # for each of the N - 1 inner bonds, descending; an exact zero is -inf
    d: int

    @classmethod
    def of(cls, state: MPS) -> "Spectra":
        """The spectra of the state divided by its total. a, b and c are bonds, and s is a site's state."""
        log_scale = state.log_scale - state.log_total()
        isometries, carry = [], np.ones((1, 1))
        for tensor in state.tensors:
            # [a b] [b (s c)] -> [(a s) c]
            q, r = np.linalg.qr((carry @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2]))
            isometries.append(q)
            carry, log_factor = rescaled(r)
            log_scale += log_factor
        logs = []
        for isometry in isometries[:0:-1]:
            u, s, _ = svd((isometry @ carry).reshape(len(isometry) // state.d, -1))  # [(a s) b] [b c] -> [a (s c)]
            carry = u * s
            with np.errstate(divide="ignore"):
                logs.append(np.log(s) + log_scale)
        return cls(logs[::-1], state.d)

    def values(self) -> np.ndarray:
        """Shaped (bond, mu), over bonds 0 to N. NaN at both ends, and past each bond's size."""
        return _with_ends(np.exp(self._table(np.nan)))

    def entropy(self) -> np.ndarray:
        """The entanglement entropy in nats, over bonds 0 to N."""
        table = self._table(-np.inf)
        log_ratios = 2 * (table[:, 1:] - table[:, :1])
        ratios = np.exp(log_ratios)
        rest = ratios.sum(axis=1)
        # The largest value is set apart, so that a tiny entropy keeps its digits.
        return _with_ends(np.log1p(rest) - (ratios * np.where(ratios > 0, log_ratios, 0)).sum(axis=1) / (1 + rest))

    def truncation_bounds(self) -> np.ndarray:
        """The paper's Lambda. Entry k is for chi = k + 1, and the last is 0."""
        with np.errstate(over="ignore", invalid="ignore"):
            log_weight = np.logaddexp.reduce(_log_tails(2 * self._table(-np.inf)), axis=0)
            return np.exp(((len(self.logs) + 1) * math.log(self.d) + math.log(2) + log_weight) / 2)

    def negativity_bounds(self) -> np.ndarray:
        """How far below zero a cut at one bond can take an entry, shaped (bond, chi - 1)."""
        with np.errstate(invalid="ignore"):
            return _with_ends(np.exp(_log_tails(self._table(-np.inf))))

    def _table(self, padding: float) -> np.ndarray:
        table = np.full((len(self.logs), max(map(len, self.logs))), padding)
        for row, logs in zip(table, self.logs, strict=True):
            row[: len(logs)] = logs
        return table


def _log_tails(logs: np.ndarray) -> np.ndarray:
    """For each entry, the logarithm of the sum of those after it in its row."""
    shifted = np.column_stack([logs[:, 1:], np.where(np.isnan(logs[:, 0]), np.nan, -np.inf)])
    return np.logaddexp.accumulate(shifted[:, ::-1], axis=1)[:, ::-1]


def _with_ends(inner: np.ndarray) -> np.ndarray:
    end = np.full((1, *inner.shape[1:]), np.nan)
    return np.concatenate([end, inner, end])
