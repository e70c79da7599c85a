"""A probability vector as a product of matrices."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike


class MPS:
    """Arrays shaped (left bond, state, right bond) whose product, times exp(log_scale), is the probability vector."""

    def __init__(self, tensors: Iterable[ArrayLike], log_scale: float = 0.0) -> None:
        self.tensors = [np.array(tensor, dtype=float) for tensor in tensors]
        self.log_scale = log_scale
