"""Seeded sweeps with a tolerance, each with an answer that no TEBD run went into."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

import ctebd

EPIDEMIC = {
    "states": ["S", "I", "R"],
    "reactions": [
        {"from": "I S", "to": "I I", "rate": "spread"},
        {"from": "S I", "to": "I I", "rate": "spread"},
        {"from": "I", "to": "R", "rate": 1},
        {"from": "R", "to": "S", "rate": "waning"},
        {"from": "S", "to": "I", "rate": 0.3, "at": "first"},
    ],
}
_SMALL_MODELS: list[tuple[Any, str]] = [
    ("tasep", "alpha beta"),
    ("asep", "alpha beta gamma delta q"),
    ("ssep", "alpha beta"),
    ("tasep-langmuir", "alpha beta attach detach"),
    ("contact", "infection spontaneous"),
    ("east", "c"),
    ("fredrickson-andersen", "c"),
    (EPIDEMIC, "spread waning"),
]
KINDS = ("ssep in time", "low density", "high density", "maximal current", "coexistence", *["small"] * 5)


class Case(NamedTuple):
    kind: str
    keys: dict[str, Any]
    tolerance: float

    def answer(self) -> dict[str, np.ndarray]:
        if self.kind == "ssep in time":
            return {"density": _ssep_density(**self.keys)}
        exact = ctebd.run(**self.keys, method="exact")
        return {name: exact[name].values for name in ("density", "current")}


def cases(seed: int, count: int) -> Iterator[Case]:
    for number in range(count):
        rng, kind = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]
        keys = _small(rng) if kind == "small" else _ssep(rng) if kind == "ssep in time" else _steady_tasep(rng, kind)
        yield Case(kind, keys, 10.0 ** -int(rng.integers(3, 9)))


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return round(float(rng.uniform(low, high)), 2)


def _small(rng: np.random.Generator) -> dict[str, Any]:
    model, parameters = _SMALL_MODELS[rng.integers(len(_SMALL_MODELS))]
    rates = {name: _between(rng, 0.2, 0.8 if name == "c" else 1.5) for name in parameters.split()}
    times = [*sorted({_between(rng, 0.2, 12) for _ in range(rng.integers(1, 4))}), *["steady"] * int(rng.integers(2))]
    N = int(rng.integers(3, 8 if model is EPIDEMIC else 13))
    return {"model": model, "N": N, "times": times, "initial": ["empty", "full", "step", 0.3][rng.integers(4)], **rates}


def _ssep(rng: np.random.Generator) -> dict[str, Any]:
    rates = {name: _between(rng, 0.1, 1) for name in ("alpha", "beta", "gamma", "delta")}
    sizes = {"N": 2 * int(rng.integers(20, 101)), "times": sorted({_between(rng, 1, 30), _between(rng, 1, 30)})}
    return {
        "model": "ssep",
        "initial": ["empty", "step"][rng.integers(2)],
        "observables": ["density"],
        **sizes,
        **rates,
    }


def _steady_tasep(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    slow = _between(rng, 0.15, 0.4)
    fast = _between(rng, slow + 0.15, 1)
    alpha, beta, longest = {
        "low density": (slow, fast, 200),
        "high density": (fast, slow, 200),
        "maximal current": (_between(rng, 0.55, 1), _between(rng, 0.55, 1), 70),
        "coexistence": (slow, slow, 60),
    }[kind]
    return {"model": "tasep", "N": int(rng.integers(30, longest + 1)), "alpha": alpha, "beta": beta, "times": "steady"}


def _ssep_density(
    N: int, alpha: float, beta: float, gamma: float, delta: float, initial: str, times: list[float], **_: Any
) -> np.ndarray:
    """The densities obey a closed linear equation. The extra component is the constant 1."""
    matrix = np.zeros((N + 1, N + 1))
    for site in range(N - 1):
        matrix[site : site + 2, site : site + 2] += [[-1, 1], [1, -1]]
    matrix[0, [0, N]] += -alpha - gamma, alpha
    matrix[N - 1, [N - 1, N]] += -beta - delta, delta
    start = np.append((np.arange(N) < N // 2) * (initial == "step"), 1.0)
    return np.array([(expm(matrix * time) @ start)[:N] for time in times])
