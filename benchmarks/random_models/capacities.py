"""Random models with a capacity: python -m benchmarks.random_models --family capacities

Even cases are small, and are compared with a whole vector that is built here, one configuration at a time. Odd ones are
long and of first order, so that their means and covariances obey closed linear equations.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import expm_multiply

from benchmarks.random_models.judge import Verdict, compare

_MOST_CONFIGURATIONS = 700
# Functions of the numbers on a reaction's sites, by the fewest sites that they need.
_LAWS: list[tuple[int, str, Callable[..., float]]] = [
    (1, "1", lambda *n: 1),
    (1, "n1", lambda *n: n[0]),
    (1, "n1 * (n1 - 1) / 4", lambda *n: n[0] * (n[0] - 1) / 4),
    (1, "(1 + 2 / (1 + n1))", lambda *n: 1 + 2 / (1 + n[0])),
    (1, "min(n1, 2)", lambda *n: min(n[0], 2)),
    (2, "n1 * n2 / 3", lambda *n: n[0] * n[1] / 3),
    (2, "3 / (1 + (n2 / 2)^2)", lambda *n: 3 / (1 + (n[1] / 2) ** 2)),
    (2, "(n1 + 0.5 * n2)", lambda *n: n[0] + 0.5 * n[1]),
    (2, "2 * n1 / (1 + n1 + n2)", lambda *n: 2 * n[0] / (1 + n[0] + n[1])),
    (2, "max(0, n1 - n2)", lambda *n: max(0, n[0] - n[1])),
    (3, "exp(-0.1 * (n1 + n2 * n3))", lambda *n: math.exp(-0.1 * (n[0] + n[1] * n[2]))),
    (3, "n3 * (1 + n1) / 4", lambda *n: n[2] * (1 + n[0]) / 4),
]


class Move(NamedTuple):
    sites: tuple[int, ...]
    steps: tuple[int, ...]
    rate: float
    law: Callable[..., float]
    count: float = 0.0
    driven: bool = False  # by the factor 1 + sin(2 t)


class Case(NamedTuple):
    keys: dict[str, Any]
    capacities: list[int]
    moves: list[Move]
    is_long: bool


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 25])
    case = _first_order(rng) if number % 2 else _small(rng)
    case.keys["tolerance"] = 10.0 ** -int(rng.integers(2, 6 if case.is_long else 8))
    return case


def _round(value: float) -> float:
    return float(f"{value:.3g}")


def _small(rng: np.random.Generator) -> Case:
    N = int(rng.integers(2, 5))
    most = int(_MOST_CONFIGURATIONS ** (1 / N)) - 1
    capacities = rng.integers(1, most + 1, N).tolist() if rng.random() < 0.5 else [int(rng.integers(2, most + 1))] * N
    steady = rng.random() < 0.5
    driven, reactions, moves = not steady and rng.random() < 0.3, [], []
    if rng.random() < 0.7:  # most have births and deaths, and so one steady state
        for steps, law, rate in ((1,), _LAWS[0], rng.uniform(0.5, 3)), ((-1,), _LAWS[1], rng.uniform(0.3, 1)):
            reactions.append({"change": steps[0], "rate": f"{_round(rate)} * {law[1]}"})
            moves += [Move((site,), steps, _round(rate), law[2]) for site in range(N)]
    for _ in range(rng.integers(1, 5)):
        width = int(rng.integers(1, min(N, 3) + 1))
        steps = tuple(rng.choice([-2, -1, -1, 0, 0, 1, 1, 2], width).tolist())
        steps = steps if any(steps) else (1, *steps[1:])
        laws = [law for law in _LAWS if law[0] <= width]
        _, text, law = laws[rng.integers(len(laws))]
        rate, count, is_driven = (
            _round(10 ** rng.uniform(-1, 0.3)),
            float(rng.integers(-1, 2)),
            driven and rng.random() < 0.6,
        )
        places = [tuple(range(first, first + width)) for first in range(N + 1 - width)]
        reaction = {"change": " ".join(f"{step:+}" for step in steps), "count": count}
        if rng.random() < 0.5:
            places = [tuple(rng.permutation(N)[:width].tolist())]
            reaction["at"] = [[site + 1 for site in places[0]]]
        graded = rng.random() < 0.3
        reactions.append(reaction | {"rate": f"{rate} * {text}" + " * (1 + sin(2 * t))" * is_driven + " / i" * graded})
        moves += [Move(own, steps, rate / (own[0] + 1) ** graded, law, count, is_driven) for own in places]
    capacity = capacities if len(set(capacities)) > 1 else capacities[0]
    times = sorted({_round(10 ** rng.uniform(-1, 0.7)) for _ in range(rng.integers(0 if steady else 1, 3))})
    starts = ["empty", "uniform", 0.7, {"particles": int(rng.integers(1, sum(capacities) + 1))}]
    starts.append({"configuration": [int(rng.integers(own + 1)) for own in capacities]})
    keys = {
        "model": {"capacity": capacity, "bounded": bool(rng.random() < 0.5), "reactions": reactions},
        "N": N,
        "times": [*times, *["steady"] * steady],
        "initial": starts[rng.integers(len(starts))],
        "observables": ["density", *rng.permutation(["occupation", "correlation", "overflow", "particle_number"])[:2]],
    }
    question = rng.random()
    if question < 0.15 and not steady and any(move.count for move in moves):
        keys["tilt"] = _round(rng.uniform(-0.7, 0.7))
    elif question < 0.35:
        site = int(rng.integers(N))
        bound, side = int(rng.integers(capacities[site])), str(rng.choice(["at_least", "at_most"]))
        keys["until"] = {"site": site + 1, side: bound + (side == "at_least")}
        keys["observables"] = ["survival", *["passage_time"] * steady]
    elif question < 0.5 and not (driven or steady):
        keys |= {"origin": 1, "lags": [0, 0.5], "observables": ["two_time"]}
    keys["observables"] = [str(name) for name in keys["observables"]]
    return Case(keys, capacities, moves, False)


def _first_order(rng: np.random.Generator) -> Case:
    """Births, deaths, hops, and births that another site's particles cause."""
    N = int(rng.integers(8, 25))
    lattice = ["open", "open", "ring", "tree"][rng.integers(4)]
    edges = [(site, (site + 1) % N) for site in range(N - (lattice == "open"))]
    if lattice == "tree":
        edges = [(int(rng.integers(max(0, site - 3), site)), site) for site in range(1, N)]
    births, deaths = (np.round(rng.uniform(*limits, N), 2) for limits in ((0, 1.5), (0.5, 1.5)))
    reactions = [{"change": 1, "rate": {"sites": births.tolist()}}, {"change": -1, "rate": "death * n1"}]
    moves = [Move((site,), (1,), births[site], lambda *n: 1) for site in range(N)]
    moves += [Move((site,), (-1,), deaths[site], lambda *n: n[0]) for site in range(N)]
    for steps, column, most in ((-1, 1), 0, 2.0), ((1, -1), 1, 1.0), ((0, 1), 0, 0.2):
        if rng.random() < 0.7:
            rate = _round(most * rng.uniform(0.2, 1))
            reactions.append({"change": list(steps), "rate": f"{rate} * n{column + 1}"})
            moves += [Move(edge, steps, rate, lambda *n, column=column: n[column]) for edge in edges]
    times = [_round(10 ** rng.uniform(-0.5, 1))] if rng.random() < 0.5 else ["steady"]
    keys = {
        "model": {"capacity": 50, "reactions": reactions},
        "N": N,
        "death": {"sites": deaths.tolist()},
        "lattice": {"edges": [[a + 1, b + 1] for a, b in edges]} if lattice == "tree" else lattice,
        "times": times,
        "initial": ["empty", 2.5, {"configuration": rng.integers(8, size=N).tolist()}][rng.integers(3)],
        "observables": ["density", *["correlation"] * (rng.random() < 0.4)],
    }
    return Case(keys, [50] * N, moves, True)


def closed_equations(case: Case) -> dict[str, np.ndarray]:
    """dm/dt = A m + b, and dC/dt = A C + C A^T + the sum over moves of their mean rate times step step^T."""
    N, start = case.keys["N"], case.keys["initial"]
    steps, slopes, constants = np.zeros((len(case.moves), N)), np.zeros((len(case.moves), N)), []
    for step, slope, move in zip(steps, slopes, case.moves, strict=True):
        step[list(move.sites)] = move.steps
        constants.append(move.rate * move.law(*[0] * len(move.sites)))
        slope[list(move.sites)] = [move.rate * move.law(*unit) - constants[-1] for unit in np.eye(len(move.sites))]
    A, b = steps.T @ slopes, steps.T @ constants

    def noise(mean: np.ndarray) -> np.ndarray:
        return steps.T * (slopes @ mean + constants) @ steps

    def slope_of(time: float, both: np.ndarray) -> np.ndarray:
        mean, covariance = both[:N], both[N:].reshape(N, N)
        return np.append(A @ mean + b, A @ covariance + covariance @ A.T + noise(mean))

    (time,) = case.keys["times"]
    if time == "steady":
        mean = np.linalg.solve(A, -b)
        covariance = solve_continuous_lyapunov(A, -noise(mean))
    else:
        mean = np.zeros(N) + (start["configuration"] if isinstance(start, dict) else 0 if start == "empty" else start)
        first = np.append(mean, np.diag(mean) * (not isinstance(start, dict)))
        both = solve_ivp(slope_of, (0, time), first, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        mean, covariance = both[:N], both[N:].reshape(N, N)
    return {"density": mean[None], "correlation": covariance[None]}


class Whole:
    """The master equation of a small case, on all its configurations."""

    def __init__(self, case: Case) -> None:
        self.case, self.keys = case, case.keys
        self.table = np.array(list(itertools.product(*(range(own + 1) for own in case.capacities))))
        index, size = {tuple(row): at for at, row in enumerate(self.table.tolist())}, len(self.table)
        self.parts, self.blocked = np.zeros((2, size, size)), np.zeros((2, size))  # constant, and driven
        for (numbers, at), move in itertools.product(index.items(), case.moves):
            after = list(numbers)
            for site, step in zip(move.sites, move.steps, strict=True):
                after[site] += step
            if min(after) >= 0:
                rate, part = move.rate * move.law(*(numbers[site] for site in move.sites)), int(move.driven)
                if tuple(after) in index:
                    self.parts[part, index[tuple(after)], at] += rate * math.exp(self.keys.get("tilt", 0) * move.count)
                    self.parts[part, at, at] -= rate
                else:
                    self.blocked[part, at] += rate
        self.alive = np.ones(size, dtype=bool)
        if until := self.keys.get("until"):
            numbers = self.table[:, until["site"] - 1]
            self.alive = numbers < until["at_least"] if "at_least" in until else numbers > until["at_most"]
            self.parts[:, :, ~self.alive] = 0.0  # the target keeps what arrives

    def start(self) -> np.ndarray:
        start, table = self.keys["initial"], self.table
        orderings = 1 / np.vectorize(math.factorial, otypes=[float])(table).prod(axis=1)
        if isinstance(start, dict):
            is_given = "configuration" in start
            weights = (table == start["configuration"]).all(axis=1) if is_given else table.sum(1) == start["particles"]
            weights = weights * orderings
        elif isinstance(start, str):
            weights = ~table.any(axis=1) if start == "empty" else np.ones(len(table))
        else:
            weights = start ** table.sum(axis=1) * orderings
        return weights / weights.sum()

    def at(self, time: float | str, vector: np.ndarray) -> np.ndarray:
        constant, driven = map(sparse.csr_array, self.parts)
        if time == "steady":
            return self._limit(vector)
        if not driven.nnz:
            return expm_multiply(constant * time, vector)

        def slope(now: float, own: np.ndarray) -> np.ndarray:
            return constant @ own + (1 + math.sin(2 * now)) * (driven @ own)

        return solve_ivp(slope, (0, time), vector, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]

    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        """The class of each configuration, and whether it is transient."""
        labels = connected_components(sparse.csr_array(self.parts[0]), connection="strong")[1]
        target, source = np.nonzero(self.parts[0])
        return labels, np.isin(labels, labels[source[labels[source] != labels[target]]])

    def _dwelling(self, vector: np.ndarray) -> np.ndarray:
        """The time spent in each transient configuration. It may be 1e15, so the elimination never subtracts."""
        transient, times = self._classes()[1], np.zeros(len(vector))
        rates, arrivals = self.parts[0][np.ix_(transient, transient)], vector[transient]
        exits, pivots = self.parts[0][np.ix_(~transient, transient)].sum(axis=0), np.zeros(len(rates))
        for last in reversed(range(len(rates))):
            pivots[last] = exits[last] + rates[:last, last].sum()
            to, into = np.flatnonzero(rates[:last, last]), rates[last, :last] / pivots[last]
            arrivals[to] += rates[to, last] * arrivals[last] / pivots[last]
            exits[:last] += exits[last] * into
            rates[to, :last] += np.outer(rates[to, last], into)
        for last in range(len(rates)):
            arrivals[last] = (arrivals[last] + rates[last, :last] @ arrivals[:last]) / pivots[last]
        times[transient] = arrivals
        return times

    def _limit(self, vector: np.ndarray) -> np.ndarray:
        (labels, transient), limit = self._classes(), np.zeros(len(vector))
        arrived = vector + self.parts[0] @ self._dwelling(vector)
        for members in (np.flatnonzero(labels == label) for label in np.unique(labels[~transient])):
            equations = self.parts[0][np.ix_(members, members)]
            equations[0] = 1.0
            limit[members] = np.linalg.solve(equations, np.eye(len(members))[0]) * arrived[members].sum()
        return limit

    def variables(self) -> dict[str, np.ndarray]:
        rows = [self._measured(time, self.at(time, self.start())) for time in self.keys["times"]]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _measured(self, time: float | str, vector: np.ndarray) -> dict[str, Any]:
        table, d, survival = self.table, max(self.case.capacities) + 1, vector[self.alive].sum()
        if "until" in self.keys:
            passage_time = math.inf if survival > 1e-12 else self._dwelling(self.start()).sum()
            return {"survival": survival, "passage_time": passage_time if time == "steady" else math.nan}
        vector = vector / vector.sum()
        apart = table - vector @ table
        found = {
            "density": vector @ table,
            "occupation": [np.bincount(numbers, vector, d) for numbers in table.T],
            "correlation": apart.T * vector @ apart,
            "particle_number": np.bincount(table.sum(axis=1), vector),
            "overflow": [1, 0 if time == "steady" else 1 + math.sin(2 * time)] @ self.blocked @ vector,
        }
        if "lags" in self.keys:
            found["two_time"] = [
                expm(self.parts[0] * lag) @ (apart[:, 0] * vector) @ table for lag in self.keys["lags"]
            ]
        return found


def method_of(case: Case, seed: int, number: int) -> str | None:
    rng = np.random.default_rng([seed, number, 26])
    if case.keys["tolerance"] >= 1e-2 and "tilt" not in case.keys and rng.random() < 0.6:
        return "gillespie"
    if "until" in case.keys and "steady" in case.keys["times"]:
        return None
    return None if rng.random() < 0.3 else "variational"


def judge(seed: int, number: int, budget: float, **changed: Any) -> tuple[Verdict, list[str]]:
    case = draw(seed, number)
    keys = case.keys | {"method": method_of(case, seed, number), "budget": budget} | changed

    def answers() -> dict[str, np.ndarray]:
        truths = closed_equations(case) if case.is_long else Whole(case).variables()
        return {name: truths[name] for name in keys["observables"]}

    verdict = compare(number, keys, answers)
    return verdict, [
        f"{'long' if case.is_long else 'small'}, {verdict.method}",
        *["steady"] * ("steady" in keys["times"]),
    ]
