"""The right answers for `gap`, `two_time` and `until`. They share no code with ctebd."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from benchmarks.random_models.draw import Case
from benchmarks.random_models.truth import Truth, solve, spread

_ZERO, _NEAR = 1e-10, 1.1


def answers(case: Case) -> dict[str, np.ndarray]:
    """Every variable that the case asks for."""
    truth, names, times = Truth(case), case.keys["observables"], case.keys["times"]
    if case.target:
        return _stopped(case)
    found = truth.variables()
    if "gap" in names:
        found["gap"] = np.array([_gap(truth) if time == "steady" else math.nan for time in times])
    if "two_time" in names:
        found["two_time"] = np.array([_two_time(truth, time, vector) for time, vector, _ in truth.states()])
    return found


def slow_modes(case: Case) -> list[str]:
    """What makes its gap hard. The modes of copies are equal, and the steps of TEBD split them slightly."""
    values = _eigenvalues(Truth(case))[1:]
    if not values.size or values[0].real > -_ZERO:
        return []
    near = len(case.blocks) > 1 or (values.real > _NEAR * values[0].real).sum() > 1 + (abs(values[0].imag) > _ZERO)
    return ["gap: a complex pair"] * bool(abs(values[0].imag) > _ZERO) + ["gap: equal or within 10%"] * bool(near)


def _gap(truth: Truth) -> float:
    """Copies add up their eigenvalues, so they have the gap of one."""
    values = _eigenvalues(truth)
    return max(0.0, -values[1].real) if len(values) > 1 else math.inf


def _eigenvalues(truth: Truth) -> np.ndarray:
    """The slowest first."""
    matrix = truth.generator(0.0).astype(float)
    reached = spread(matrix, truth.start() != 0)
    matrix = matrix[np.ix_(reached, reached)]
    count, labels = connected_components(matrix != 0, connection="strong")
    values = np.concatenate([np.linalg.eigvals(matrix[labels == k][:, labels == k]) for k in range(count)])
    return values[np.argsort(-values.real)]


def _two_time(truth: Truth, time: float, vector: np.ndarray) -> np.ndarray:
    (copy, at), occupied = truth.home[truth.keys["origin"] - 1], truth.table > 0
    result, density = np.zeros((len(truth.keys["lags"]), truth.keys["N"])), vector @ occupied[:, at]
    for row, lag in zip(result, truth.keys["lags"], strict=True) if density > 0 else ():
        given, free = (truth.onward(own, time, time + lag)[0] for own in (vector * occupied[:, at] / density, vector))
        row[truth.case.blocks[copy]] = density * (given - free) @ occupied
    return result


def _stopped(case: Case) -> dict[str, np.ndarray]:
    free, watched, times = Truth(case), Truth(case), case.keys["times"]
    copies = {free.home[next(iter(place))][0] for place in case.target}
    for place in case.target:
        watched.spared &= (watched.table[:, [free.home[site][1] for site in place]] != list(place.values())).any(axis=1)
    if not (watched.start() * watched.spared).any():
        found = {name: np.nan * values for name, values in free.variables().items()}
        survival, mean = [0.0] * len(times), 0.0
    else:
        never, mean = _ending(watched, free)
        rows, survival = [], []
        for (time, vector, log_norm), (_, other, _) in zip(watched.states(), free.states(), strict=True):
            rows.append(free.measure(time, [vector if k in copies else other for k in range(len(case.blocks))], 0.0))
            survival.append((never if math.isnan(log_norm) else math.exp(log_norm)) ** len(copies))
        found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if "passage_time" in case.keys["observables"]:
        found["passage_time"] = np.array([mean if time == "steady" else math.nan for time in times])
    return found | {"survival": np.array(survival)}


def _ending(watched: Truth, free: Truth) -> tuple[float, float]:
    """The probability of never meeting the target, and the mean time."""
    matrix, start = watched.generator(0.0), watched.start() * watched.spared
    lethal = free.generator(0.0)[~watched.spared].sum(axis=0) * watched.spared
    reached = spread(matrix, start != 0)
    doomed = reached & spread(matrix.T, lethal > 0)
    lived = solve(-matrix[np.ix_(doomed, doomed)], start[doomed])
    if (doomed == reached).all():
        return 0.0, float(lived.sum())
    return float(start.sum() - lethal[doomed] @ lived), math.inf
