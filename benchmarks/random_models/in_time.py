"""The variational method in time, on graphs drawn at random.

The truth is the whole vector, and shares no code with ctebd. The graphs are too large for bonds to be complete.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from benchmarks.random_models.judge import Verdict, compare

KINDS = ("plain", "driven", "tilted", "until", "two_time", "stiff", "late", "frozen")
DRIVES = {"1 + sin(3*t)": lambda t: 1 + np.sin(3 * t), "exp(-t)": lambda t: np.exp(-t), "(t > 0.7)": lambda t: t > 0.7}


class Move(NamedTuple):
    source: tuple[int, ...]
    target: tuple[int, ...]
    rate: float
    count: int = 0
    drive: str = ""


class Case(NamedTuple):
    kind: str
    d: int
    edges: np.ndarray
    moves: list[Move]
    start: np.ndarray  # a state for each site
    keys: dict


def graph(rng: np.random.Generator, N: int) -> np.ndarray:
    """Directed edges. Half of the graphs have each in both directions."""
    shape, sites = rng.choice(["path", "ring", "grid", "tree", "star", "random"]), np.arange(1, N)
    parents = {"tree": rng.integers(sites), "random": rng.integers(sites), "star": 0 * sites}.get(shape, sites - 1)
    edges = {(int(parent), int(site)) for parent, site in zip(parents, sites, strict=True)}
    if shape == "ring":
        edges.add((N - 1, 0))
    if shape == "grid":
        edges = {(a, b) for a, b in edges if b % 3} | {(site, site + 3) for site in range(N - 3)}
    if shape == "random":
        edges |= {tuple(rng.permutation(N)[:2].tolist()) for _ in range(N // 2)}
    if rng.random() < 0.5:
        edges |= {(b, a) for a, b in edges}
    return rng.permutation(N)[np.array(sorted(edges))]


def _moves(rng: np.random.Generator, d: int, freezes: bool) -> list[Move]:
    moves: dict[tuple, Move] = {}
    for width in (2, *rng.choice([1, 2], rng.integers(1, 4))):
        source, target = map(tuple, rng.permutation(list(itertools.product(range(d), repeat=width)))[:2].tolist())
        if freezes:
            source, target = tuple(map(min, source, target)), tuple(map(max, source, target))
        moves[source, target] = Move(source, target, round(10 ** rng.uniform(-0.7, 0.3), 3))
    return list(moves.values())


def draw(seed: int, number: int, smaller_by: int = 0) -> Case:
    rng, kind = np.random.default_rng([seed, number, 22]), KINDS[number % len(KINDS)]
    d = int(rng.choice([2, 2, 3]))
    N = ({2: 10, 3: 6} if kind in ("stiff", "late") else {2: 14, 3: 9})[d] - smaller_by
    edges, moves, start = graph(rng, N), _moves(rng, d, kind == "frozen"), rng.integers(d, size=N)
    keys = {"times": sorted(np.round(10 ** rng.uniform(-0.5, 0.8, 2), 3).tolist()), "observables": ["occupation"]}
    if rng.random() < 0.3:
        keys["observables"].append(str(rng.choice(["correlation", "particle_number"])))
    if kind == "driven":
        moves[-1] = moves[-1]._replace(drive=str(rng.choice(list(DRIVES))))
    elif kind == "tilted":
        moves[-1], keys["tilt"] = moves[-1]._replace(count=1), round(rng.uniform(-1, 0.5), 2)
    elif kind == "until":
        site = int(rng.integers(N))
        start[site], start[site - 1] = 0, 1
        keys["until"] = {"pattern": "1", "at": site + 1} if rng.random() < 0.6 else "empty"
        keys["observables"] = ["survival", "occupation"][: rng.integers(1, 3)]
    elif kind == "two_time":
        keys |= {"observables": ["two_time"], "origin": int(rng.integers(N)) + 1, "lags": [0.3, 1.5]}
    elif kind == "stiff":
        moves[0] = moves[0]._replace(rate=moves[0].rate * 10.0 ** rng.integers(2, 6))
    elif kind == "late":
        moves[-1] = moves[-1]._replace(rate=moves[-1].rate * 10.0 ** -rng.integers(0, 4))
        keys["times"] = [float(f"{10 ** rng.uniform(2, 7):.2g}")]
    elif kind == "frozen":
        keys["times"] = ["steady"]
    reactions = [
        {"from": _spelt(move.source), "to": _spelt(move.target), "count": move.count}
        | {"rate": f"{float(move.rate)!r} * ({move.drive or 1})"}
        for move in moves
    ]
    keys |= {"model": {"states": list("012"[:d]), "reactions": reactions}, "lattice": {"edges": (edges + 1).tolist()}}
    keys |= {"N": N, "initial": {"configuration": _spelt(start)}, "tolerance": 10.0 ** -int(rng.integers(3, 7))}
    return Case(kind, d, edges, moves, start, keys)


def _spelt(states) -> str:
    return " ".join(map(str, states))


class Truth:
    def __init__(self, case: Case) -> None:
        self.case, N, keys = case, len(case.start), case.keys
        self.table, self.digits = np.indices((case.d,) * N).reshape(N, -1).T, case.d ** np.arange(N)[::-1]
        self.alive = np.ones(len(self.table), dtype=bool)
        if until := keys.get("until"):
            self.alive = self.table.any(axis=1) if until == "empty" else self.table[:, until["at"] - 1] != 1
        self.matrices = [self._matrix(move) for move in case.moves]

    def _matrix(self, move: Move) -> sparse.csr_array:
        size, weight = len(self.table), np.exp(self.case.keys.get("tilt", 0.0) * move.count)
        matrix = sparse.csr_array((size, size))
        for sites in self.case.edges if len(move.source) == 2 else np.arange(len(self.digits))[:, None]:
            old = np.flatnonzero((self.table[:, sites] == move.source).all(axis=1))
            new = old + np.subtract(move.target, move.source) @ self.digits[sites]
            values = move.rate * np.append(weight * self.alive[new], -np.ones(len(old)))
            matrix += sparse.csr_array((values, (np.append(new, old), np.append(old, old))), shape=(size, size))
        return matrix

    def evolved(self, vector: np.ndarray, span: float) -> np.ndarray:
        if self.case.kind == "driven":
            drives = [DRIVES.get(move.drive, lambda t: 1.0) for move in self.case.moves]

            def slope(t: float, p: np.ndarray) -> np.ndarray:
                return sum(drive(t) * (matrix @ p) for drive, matrix in zip(drives, self.matrices, strict=True))

            return solve_ivp(slope, (0, span), vector, "DOP853", t_eval=[span], rtol=1e-12, atol=1e-15).y[:, -1]
        matrix = sum(self.matrices)
        if self.case.kind not in ("stiff", "late"):
            return expm_multiply(span * matrix, vector)
        squarings = max(0, int(np.log2(span * abs(matrix).max())))
        step = np.maximum(expm(span / 2**squarings * matrix.toarray()), 0.0)
        for _ in range(squarings):  # nothing is subtracted, so slow rates keep their digits
            step[step < 1e-150] = 0.0
            step = step @ step
            step /= step.sum(axis=0)
        return step @ vector

    def at(self, when: float | str) -> dict[str, np.ndarray]:
        keys, occupied = self.case.keys, self.table > 0
        start = (np.arange(len(self.table)) == self.case.start @ self.digits) + 0.0
        vector = self.evolved(start, 30 / min(move.rate for move in self.case.moves) if when == "steady" else when)
        p = vector / vector.sum()
        found = {
            "occupation": np.stack([p @ (self.table == state) for state in range(self.case.d)], axis=1),
            "correlation": (occupied.T * p) @ occupied - np.outer(p @ occupied, p @ occupied),
            "particle_number": np.bincount(occupied.sum(axis=1), p),
            "survival": vector.sum(),
            "log_norm": np.log(vector.sum()),
        }
        if "lags" in keys:
            origin = occupied[:, keys["origin"] - 1]
            found["two_time"] = np.array(
                [self.evolved((origin - p @ origin) * p, lag) @ occupied for lag in keys["lags"]]
            )
        return {name: found[name] for name in keys["observables"] + ["log_norm"] * ("tilt" in keys)}


def judge(seed: int, number: int, budget: float, smaller_by: int = 0) -> tuple[Verdict, list[str]]:
    case = draw(seed, number, smaller_by)

    def answers() -> dict[str, np.ndarray]:
        rows = list(map(Truth(case).at, case.keys["times"]))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    return compare(number, case.keys | {"method": "variational", "budget": budget}, answers), [case.kind]
