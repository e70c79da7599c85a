"""A case's right answer, from the whole vector of one copy. It shares no code with ctebd."""

import itertools
import math
from functools import reduce
from graphlib import TopologicalSorter

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.csgraph import connected_components

from benchmarks.random_models.draw import Case

_TIE = 1e-14  # growth rates that are closer count as equal
_BEFORE = -1e-13  # a time just before 0


class Truth:
    def __init__(self, case: Case) -> None:
        self.case, self.keys, self.tilt = case, case.keys, case.keys.get("tilt", 0.0)
        self.block = case.blocks[0]
        self.table = np.array(list(itertools.product(range(case.d), repeat=len(self.block))))
        self.home = {site: (copy, at) for copy, block in enumerate(case.blocks) for at, site in enumerate(block)}
        self.spared = np.ones(len(self.table), dtype=bool)  # what arrives anywhere else is lost
        self.drive = next((move.drive for move in case.moves if move.drive), None)

    def variables(self) -> dict[str, np.ndarray]:
        rows = [self.measure(time, [vector] * len(self.case.blocks), log) for time, vector, log in self.states()]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def states(self):
        """For each time: the time, one copy's vector with a total of 1, and the logarithm of its true total."""
        start = self.start() * self.spared
        vector, log_norm, now = start / start.sum(), math.log(start.sum()), 0.0
        for time in self.keys["times"]:
            if time == "steady":
                yield 0.0, limit(self.generator(self.tilt), start), math.nan
                return
            vector, gained = self.onward(vector, now, time)
            log_norm, now = log_norm + gained, time
            yield time, vector, log_norm

    def onward(self, vector: np.ndarray, now: float, time: float) -> tuple[np.ndarray, float]:
        breaks, log_norm = [at for at in self.drive.breaks if now < at < time] if self.drive else [], 0.0
        for span in itertools.pairwise([now, *sorted(breaks), time][: None if time > now else 0]):
            vector, gained = self.evolve(vector, *span)
            log_norm += gained
        return vector, log_norm

    def generator(self, tilt: float, constant: float = 1.0, driven: float = 0.0) -> np.ndarray:
        matrix = np.zeros((len(self.table),) * 2, dtype=np.longdouble)
        digits = self.case.d ** np.arange(len(self.block))[::-1]
        for move in self.case.moves:
            if move.sites[0] in self.block:
                columns = [self.home[site][1] for site in move.sites]
                (before,) = np.nonzero((self.table[:, columns] == move.source).all(axis=1))
                after = self.table[before]
                after[:, columns] = move.target
                rate = np.longdouble(move.rate * (driven if move.drive else constant))
                matrix[after @ digits, before] += rate * np.exp(np.longdouble(tilt * move.count))
                matrix[before, before] -= rate
        return matrix * np.outer(self.spared, self.spared)

    def start(self) -> np.ndarray:
        start, table = self.case.start, self.table
        if isinstance(start, str):
            factor = self.drive.value(_BEFORE) if self.drive else 0.0
            return limit(Truth(self.case).generator(0.0, driven=factor * (factor > 1e-10)), np.ones(len(table)))
        if isinstance(start, np.ndarray):
            return reduce(np.kron, start[self.block])
        allowed = (table > 0).sum(axis=1) == start
        for distance in range(1, self.keys.get("footprint", 1)):
            pairs = table * np.roll(table, -distance, axis=1)
            allowed &= ~(pairs if "lattice" in self.keys else pairs[:, :-distance]).any(axis=1)
        return allowed / allowed.sum()

    def evolve(self, vector: np.ndarray, start: float, end: float) -> tuple[np.ndarray, float]:
        """Sparse products keep the configurations that cannot be reached at exactly zero."""
        constant, driven = (sparse.csr_array(self.generator(self.tilt, x, 1 - x).astype(float)) for x in (1.0, 0.0))
        log_norm = 0.0
        if not self.drive:
            shift = -constant.diagonal().min()
            positive = constant + shift * sparse.eye_array(len(vector))
            strides = math.ceil((end - start) * positive.sum(axis=0).max() / 8) + 1
            for _ in range(strides):
                term = vector
                for order in range(1, 60):
                    term = positive @ term * ((end - start) / strides / order)
                    vector = vector + term
                log_norm, vector = (
                    log_norm + math.log(vector.sum()) - shift * (end - start) / strides,
                    vector / vector.sum(),
                )
            return vector, log_norm

        def slope(time, unknowns):
            inside = min(max(time, start + 1e-14 * end), end * (1 - 1e-14))
            change = constant @ unknowns[:-1] + self.drive.value(inside) * (driven @ unknowns[:-1])
            growth = change.sum() / unknowns[:-1].sum()
            return np.append(change - growth * unknowns[:-1], growth)

        tight = {"rtol": 3e-14, "atol": np.append(np.full(len(vector), 1e-22 if self.tilt else 1e-16), 1e-14)}
        found = solve_ivp(slope, (start, end), np.append(vector, 0.0), "DOP853", **tight)
        assert found.success
        return found.y[:-1, -1], found.y[-1, -1]

    def measure(self, time: float, vectors: list[np.ndarray], log_norm: float) -> dict[str, np.ndarray]:
        """From a vector for each copy."""
        case, N, ring = self.case, self.keys["N"], self.keys.get("lattice") == "ring"
        occupied = range(1, case.d)

        def chance(sites, states) -> float:
            """That each of the sites is in one of its states."""
            masks = {}
            for site, allowed in zip(sites, states, strict=True):
                copy, at = self.home[site]
                masks[copy] = masks.get(copy, True) & np.isin(self.table[:, at], allowed)
            return math.prod(vectors[copy] @ mask for copy, mask in masks.items())

        def along(states):
            runs = [np.arange(first, first + len(states)) for first in range(N)]
            return [chance(run % N, states) if run[-1] < N or (ring and len(run) <= N) else math.nan for run in runs]

        def flux(move):
            return move.rate * (move.drive.value(time) if move.drive else 1) * chance(move.sites, move.source)

        def current():
            total = np.zeros(case.bonds)
            for move in case.moves:
                for bond, particles in move.crossings.items():
                    total[bond] += particles * flux(move)
            return np.append(math.nan, total[1:]) if "lattice" in self.keys else total

        density = np.array([chance([site], [occupied]) for site in range(N)])
        behind = [range(site, site - self.keys.get("footprint", 1), -1) for site in range(N)]
        numbers = [np.bincount((self.table > 0).sum(axis=1), vector) for vector in vectors]
        formulas = {
            "density": lambda: density,
            "coverage": lambda: [sum(density[other] for other in run if ring or other >= 0) for run in behind],
            "occupation": lambda: [[chance([site], [state]) for state in range(case.d)] for site in range(N)],
            "current": current,
            "triple": lambda: along([occupied] * 3),
            "pattern": lambda: [along(list(map(int, pattern.split()))) for pattern in self.keys["patterns"]],
            "correlation": lambda: (
                np.array([[chance([a, b], [occupied] * 2) for a in range(N)] for b in range(N)])
                - np.outer(density, density)
            ),
            "particle_number": lambda: reduce(np.convolve, numbers),
            "probabilities": lambda: vectors[0].reshape((case.d,) * N).transpose(np.argsort(self.block)).ravel(),
        }
        row = {name: np.array(formulas[name]()) for name in self.keys["observables"] if name in formulas}
        if "tilt" in self.keys:
            row["log_norm"] = np.array(log_norm * len(case.blocks))
            row["scgf"] = np.array(sum(math.expm1(self.tilt * move.count) * flux(move) for move in case.moves))
        return row


def spread(matrix: np.ndarray, reached: np.ndarray) -> np.ndarray:
    while (wider := reached | (matrix[:, reached] != 0).any(axis=1)).sum() > reached.sum():
        reached = wider
    return reached


def limit(matrix: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The direction of exp(matrix t) start for large t, class by class along the flow, in extended precision.

    A class that grows as fast as any raises the power of t in what flows through it. The highest power is what is left.
    """
    reached = spread(matrix, start != 0)
    matrix, start = matrix[np.ix_(reached, reached)], start[reached]
    count, labels = connected_components(matrix != 0, connection="strong")
    classes = [np.flatnonzero(labels == label) for label in range(count)]
    feeders = {
        label: set(labels[(matrix[own] != 0).any(axis=0)].tolist()) - {label} for label, own in enumerate(classes)
    }
    leading = [_perron(matrix[np.ix_(own, own)]) for own in classes]
    top = max(growth for growth, _ in leading)
    vector, power = np.zeros(len(start), dtype=np.longdouble), np.zeros(len(start), dtype=int)
    for label in TopologicalSorter(feeders).static_order():
        own, (growth, shape) = classes[label], leading[label]
        inner = matrix[np.ix_(own, own)]
        order = power[np.isin(labels, list(feeders[label]))].max(initial=0)
        inflow = matrix[own] @ (vector * (power == order)) + start[own] * (order == 0)
        if top - growth < _TIE:
            left = _perron(inner.T)[1]
            vector[own], power[own] = shape * (left @ inflow) / (left @ shape), order + 1
        else:
            vector[own], power[own] = solve(top * np.eye(len(own)) - inner, inflow), order
    result = np.zeros(len(reached))
    result[reached] = vector * (power == power.max()) / vector[power == power.max()].sum()
    return result


def _perron(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """Inverse iteration, always from just above the largest ratio, which bounds the eigenvalue."""
    vector, margin = np.ones(len(matrix), dtype=np.longdouble), 1e-17 * (1 + np.abs(matrix).max())
    for _ in range(200):
        above = (matrix @ vector / vector).max() + margin
        previous, vector = vector, solve(above * np.eye(len(matrix)) - matrix, vector)
        vector /= vector.max()
        if np.abs(vector / previous - 1).max() < 1e-12:
            break
    return (matrix @ vector).sum() / vector.sum(), vector


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Elimination without pivoting, which is stable for these matrices."""
    system = np.column_stack([matrix, vector])
    for row in range(len(system)):
        system[row] /= system[row, row]
        below = row + 1 + np.flatnonzero(system[row + 1 :, row])
        system[below, row:] -= np.outer(system[below, row], system[row, row:])
    for row in reversed(range(len(system) - 1)):
        system[row, -1] -= system[row, row + 1 : -1] @ system[row + 1 :, -1]
    return system[:, -1]
