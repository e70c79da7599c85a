"""The whole residual A x + b, seen through a few random product vectors, or probes.

A probe has 1 for the vacuum of each cell, and a random sign for every other index. So the mean square of its product
with a vector is that vector's squared length, and nothing as large as A times x is ever formed.

Indices: k is a probe; a, b are bonds of x; l, r those of A; v, w those of b; s is a state.
"""

from typing import NamedTuple

import numpy as np

from ctebd.algorithms.variational.sweeps.local import opened
from ctebd.operators.mpo import MPO

_FOR_A_LENGTH = 128  # probes, which give it to about a tenth


class Probed(NamedTuple):
    """A x and b, to one side of a bond."""

    operator: np.ndarray  # k l a
    source: np.ndarray  # k v

    @classmethod
    def end(cls, count: int) -> "Probed":
        return cls(np.ones((count, 1, 1)), np.ones((count, 1)))

    def beyond(self, signs: np.ndarray, operator: np.ndarray, tensor: np.ndarray, source: np.ndarray) -> "Probed":
        """With one more cell. The signs are shaped (k, 1, s)."""
        count, _, d = signs.shape
        applied = signs @ opened(self.operator, operator, tensor).reshape(count, d, -1)  # k s (r b)
        given = signs @ (self.source @ source.reshape(len(source), -1)).reshape(count, d, -1)  # k s w
        return Probed(applied.reshape(count, operator.shape[3], -1), given[:, 0])


def signs_of(operator: MPO, count: int) -> list[np.ndarray]:
    """Those of so many probes on each cell. They are the same every time."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(operator), count, 1, max(w.shape[1] for w in operator)))
    signs[..., 0] = 1.0
    return [own[..., : tensor.shape[1]] for own, tensor in zip(signs, operator, strict=True)]


def residual_length(operator: MPO, tensors: list[np.ndarray], source: list[np.ndarray]) -> float:
    """Nearly the L2 length of A x + b without its vacuum, which adds the same to every probe."""
    probed = Probed.end(_FOR_A_LENGTH)
    for cell in zip(signs_of(operator, _FOR_A_LENGTH), operator, tensors, source, strict=True):
        probed = probed.beyond(*cell)
    return float(np.std(probed.operator.ravel() + probed.source.ravel()))
