"""Independent sites of many states that each rest in the mean field of the others: where the sweeps begin.

One site after another is brought to rest. Such passes only diffuse along a chain, so Anderson's method mixes the last
few. It works on the means of the operator's factors, in which hops and reactions of first order are linear.
"""

import math
from itertools import accumulate

import numpy as np

from ctebd.algorithms.variational.numbers.local_basis import SparseMPO, later
from ctebd.algorithms.variational.sweeps.vectors import Tensors

_MOST_PASSES, _MIXED = 100, 30
_JUMPS = 1e9  # of the step that brings a site to rest
_AT_REST = 1e-12  # the change of the means in a pass, relative to their size
_SETBACK = 3.0  # times the least change so far: the mixing begins anew


def at_rest(generator: SparseMPO, distributions: Tensors) -> tuple[Tensors, float]:
    """The nearest that it comes from these distributions, and the seconds that this took, by a formula."""
    means = [tensor.total(own) for tensor, own in zip(generator, distributions, strict=True)]
    ends = np.cumsum([own.size for own in means])[:-1]
    guess, best, least, passes = np.concatenate(means, axis=None), distributions, math.inf, 0
    images, changes = list[np.ndarray](), list[np.ndarray]()
    while passes < _MOST_PASSES and least > _AT_REST:
        given = [part.reshape(own.shape) for part, own in zip(np.split(guess, ends), means, strict=True)]
        found, image = _passed(generator, distributions, given)
        change, passes = float(np.linalg.norm(image - guess) / np.linalg.norm(image)), passes + 1
        if change < least:
            best, least = found, change
        elif not change < _SETBACK * least:
            images, changes = [], []
        images, changes = [*images[-_MIXED:], image], [*changes[-_MIXED:], image - guess]
        shares = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=None)[0]
        guess = image - shares @ np.diff(images, axis=0)
    return best, passes * sum(5e-4 + 3e-6 * len(own) for own in distributions)


def _passed(generator: SparseMPO, distributions: Tensors, means: Tensors) -> tuple[Tensors, np.ndarray]:
    """The distributions after one pass, and their means."""
    rights = list(accumulate(means[:0:-1], lambda right, mean: mean @ right, initial=np.ones(1)))
    left, found, means = np.ones(1), [], []
    for tensor, own in zip(generator, distributions, strict=True):
        rates, to, source = tensor.between(left, rights.pop())
        found.append(later((rates, to, source), own, _JUMPS))
        means.append(tensor.total(found[-1]))
        left = left @ means[-1]
    return found, np.concatenate(means, axis=None)
