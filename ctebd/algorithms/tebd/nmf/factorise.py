"""Non-negative factorisation, target ~ w.T @ h, by the algorithms in the paper's last appendix.

So target[i, j] ~ sum over k of w[k, i] h[k, j]. Both factors are improved in place. The target sums to 1.
"""

import math

import numpy as np

from ctebd.compiling import jit

COSTS = ("l1", "kl", "l2")
_L1, _KL, _L2 = range(3)
_MOST_UPDATES = 1000  # multiplicative updates converge slowly, and a run makes thousands of cuts
_UPDATES_PER_CHECK = 25  # the logarithms of a check cost more than an update
_STALLED = 1e-5  # relative fall of the cost between checks
_GRADIENT_STEPS, _FIRST_STEP, _SHRINKS_TO = 400, 0.5, 0.01  # in L1, whose kinks only ever shorter steps can settle in
_TINY = 1e-100  # keeps quotients finite and products clear of subnormal numbers

_compiled = jit(error_model="numpy", fastmath={"reassoc", "contract"})


def factorise(
    target: np.ndarray, rank: int, cost: str, restarts: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The best of several random starts, or the trivial exact factors where the rank allows them."""
    rows, columns = np.flatnonzero(target.any(axis=1)), np.flatnonzero(target.any(axis=0))
    if len(rows) <= min(rank, len(columns)):
        return (rows[:, None] == np.arange(target.shape[0])).astype(float), target[rows]
    if len(columns) <= rank:
        return target.T[columns], (columns[:, None] == np.arange(target.shape[1])).astype(float)
    target = np.ascontiguousarray(target)
    starts = [(rng.random((rank, target.shape[0])), rng.random((rank, target.shape[1]))) for _ in range(restarts)]
    costs = [_improve(target, w, h, COSTS.index(cost)) for w, h in starts]
    return starts[np.argmin(costs)]


@_compiled
def _improve(target: np.ndarray, w: np.ndarray, h: np.ndarray, cost: int) -> float:
    transposed = np.ascontiguousarray(target.T)
    work, work_transposed = np.empty_like(target), np.empty_like(transposed)
    smooth_cost = _L2 if cost == _L2 else _KL  # the descent in L1 starts from a solution for KL
    previous = math.inf
    for update in range(1, _MOST_UPDATES + 1):
        _multiplicative_update(target, w, h, work, smooth_cost)
        _multiplicative_update(transposed, h, w, work_transposed, smooth_cost)
        if update % _UPDATES_PER_CHECK == 0:
            current = _cost(target, w, h, work, smooth_cost)
            if current >= previous * (1 - _STALLED):
                break
            previous = current
    _normalise(w, h)
    if cost == _L1:
        _projected_gradient(target, w, h, work)
    return _cost(target, w, h, work, cost)


@_compiled
def _multiplicative_update(target: np.ndarray, w: np.ndarray, h: np.ndarray, work: np.ndarray, cost: int) -> None:
    """Lee and Seung's update of w, which never raises the cost."""
    _product(w, h, work)
    rows, columns = target.shape
    if cost == _KL:
        for i in range(rows):
            for j in range(columns):
                work[i, j] = target[i, j] / (work[i, j] + _TINY)
    for k in range(len(w)):
        for i in range(rows):
            above = below = 0.0
            for j in range(columns):
                above += h[k, j] * (work[i, j] if cost == _KL else target[i, j])
                below += h[k, j] * (1.0 if cost == _KL else work[i, j])
            w[k, i] = max(w[k, i] * above / below, _TINY)


@_compiled
def _projected_gradient(target: np.ndarray, w: np.ndarray, h: np.ndarray, work: np.ndarray) -> None:
    """Descend in L1 with shrinking steps. The cost has kinks and need not fall each time, so the best is kept."""
    best, best_w, best_h = math.inf, w.copy(), h.copy()
    downhill_w, downhill_h = np.empty_like(w), np.empty_like(h)
    for step in range(_GRADIENT_STEPS):
        error = _cost(target, w, h, work, _L1)
        if error < best:
            best = error
            _copy(w, best_w)
            _copy(h, best_h)
        steepness = _downhill(target, work, w, h, downhill_w, downhill_h)
        # A full step would reach zero cost if the slope stayed as it is.
        size = _FIRST_STEP * _SHRINKS_TO ** (step / _GRADIENT_STEPS) * best / (steepness + _TINY)
        _step_and_project(w, downhill_w, size)
        _step_and_project(h, downhill_h, size)
        _normalise(w, h)
    _copy(best_w, w)
    _copy(best_h, h)


@_compiled
def _downhill(
    target: np.ndarray, fit: np.ndarray, w: np.ndarray, h: np.ndarray, for_w: np.ndarray, for_h: np.ndarray
) -> float:
    """Minus the gradient of the L1 cost. Returns its squared length."""
    steepness = 0.0
    for k in range(len(w)):
        for_h[k] = 0.0
        for i in range(target.shape[0]):
            slope = 0.0
            for j in range(target.shape[1]):
                sign = math.copysign(1.0, target[i, j] - fit[i, j])
                slope += sign * h[k, j]
                for_h[k, j] += sign * w[k, i]
            for_w[k, i] = slope
            steepness += slope**2
        for j in range(target.shape[1]):
            steepness += for_h[k, j] ** 2
    return steepness


@_compiled
def _step_and_project(factor: np.ndarray, direction: np.ndarray, size: float) -> None:
    for k in range(factor.shape[0]):
        for i in range(factor.shape[1]):
            factor[k, i] = max(factor[k, i] + size * direction[k, i], _TINY)


@_compiled
def _normalise(w: np.ndarray, h: np.ndarray) -> None:
    """Make the product sum to 1, with each component's weight shared equally by its two factors."""
    total = 0.0
    for k in range(len(w)):
        total += w[k].sum() * h[k].sum()
    for k in range(len(w)):
        balance = math.sqrt(h[k].sum() / w[k].sum())
        for i in range(w.shape[1]):
            w[k, i] *= balance / math.sqrt(total)
        for j in range(h.shape[1]):
            h[k, j] /= balance * math.sqrt(total)


@_compiled
def _cost(target: np.ndarray, w: np.ndarray, h: np.ndarray, fit: np.ndarray, cost: int) -> float:
    """Leaves the product in `fit`."""
    _product(w, h, fit)
    total = 0.0
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            difference = target[i, j] - fit[i, j]
            if cost == _KL:
                total += target[i, j] * math.log((target[i, j] + _TINY) / (fit[i, j] + _TINY)) - difference
            else:
                total += abs(difference) if cost == _L1 else difference**2
    return total


@_compiled
def _product(w: np.ndarray, h: np.ndarray, result: np.ndarray) -> None:
    for i in range(w.shape[1]):
        for j in range(h.shape[1]):
            result[i, j] = w[0, i] * h[0, j]
        for k in range(1, len(w)):
            weight = w[k, i]
            for j in range(h.shape[1]):
                result[i, j] += weight * h[k, j]


@_compiled
def _copy(source: np.ndarray, destination: np.ndarray) -> None:
    # Assigning one array to another takes numba seconds to compile.
    for k in range(source.shape[0]):
        for i in range(source.shape[1]):
            destination[k, i] = source[k, i]
