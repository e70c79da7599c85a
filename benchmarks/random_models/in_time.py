"""The variational method in time, on graphs drawn at random: python -m benchmarks.random_models.in_time

The truth is the whole vector, and shares no code with ctebd. The graphs are too large for bonds to be complete.
"""

import argparse
import itertools
import json
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import ctebd

KINDS = ("plain", "driven", "tilted", "until", "two_time", "stiff", "late", "frozen")
DRIVES = {"1 + sin(3*t)": lambda t: 1 + np.sin(3 * t), "exp(-t)": lambda t: np.exp(-t), "(t > 0.7)": lambda t: t > 0.7}
BUDGET = 15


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

            return solve_ivp(slope, (0, span), vector, "DOP853", t_eval=[span], rtol=1e-10, atol=1e-14).y[:, -1]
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


class Verdict(NamedTuple):
    status: str
    error: float  # in units of the tolerance
    estimate: float
    seconds: float
    chi: int


def judge(case: Case, budget: float = BUDGET) -> Verdict:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ctebd.ResultWarning):
        result = ctebd.run(**case.keys, method="variational", budget=budget)
    seconds, truth, errors, estimates = time.process_time() - began, Truth(case), [], []
    for index, when in enumerate(case.keys["times"]):
        for name, values in truth.at(when).items():
            errors.append(np.abs(result[name].values[index] - values).max())
            estimates.append(result[f"{name}_error"].values[index].max())
    runs, tolerance = json.loads(result.notes.item()).get("runs") or [{"chi": 0}], case.keys["tolerance"]
    return Verdict(
        result.status.item(), np.max(errors) / tolerance, np.max(estimates) / tolerance, seconds, runs[-1]["chi"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2030)
    parser.add_argument("--cases", type=int, default=160)
    parser.add_argument("--budget", type=float, default=BUDGET)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of some cases")
    arguments, verdicts = parser.parse_args(), {kind: [] for kind in (*KINDS, "all")}
    for number in arguments.only or range(arguments.cases):
        case = draw(arguments.seed, number)
        own = judge(case, arguments.budget)
        verdicts[case.kind].append(own)
        verdicts["all"].append(own)
        flags = ["WRONG"] * (own.status == "done" and not own.error <= 1) + ["UNCOVERED"] * bool(
            own.error > own.estimate
        )
        numbers = f"error={own.error:.2g} estimate={own.estimate:.2g} seconds={own.seconds:.1f} chi={own.chi}"
        print(number, *flags, case.kind, case.keys["tolerance"], numbers, own.status, file=sys.stderr, flush=True)
    print(f"| Cases | Count | Done with `budget: {arguments.budget:g}` | Done, but wrong | Covered |\n{'|---' * 5}|")
    for kind, own in verdicts.items():
        done = [verdict for verdict in own if verdict.status == "done"]
        counts = len(own), len(done), sum(not v.error <= 1 for v in done), sum(v.error <= v.estimate for v in done)
        print("|", " | ".join(map(str, (kind, *counts))), "|")


if __name__ == "__main__":
    main()
