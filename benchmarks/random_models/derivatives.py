"""The family `derivatives`.

A case is one of draw.py with a parameter to differentiate by, or a coupled chain for the variational sweeps. The right
answers are differences of high order between whole vectors, and share no code with ctebd.
"""

import json
import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

import ctebd
from benchmarks.random_models import timescales
from benchmarks.random_models.draw import Case, draw
from benchmarks.random_models.judge import BUDGET, Verdict

_EXACT = 1e-5  # `exact` has no tolerance, and is done within this
_COUPLED = 5  # one case in so many
_MORE = 3  # times the budget, for those
_AT = 0.7  # the value of the parameter u
# A factor on some rates. All but the last are 1 there. The last is 0, so the derivative has only one side.
_FACTORS: dict[str, Callable[[float], float]] = {
    "u / 0.7": lambda u: u / 0.7,
    "exp(2 * (0.7 - u))": lambda u: math.exp(2 * (0.7 - u)),
    "1.7 * u^2 / (0.49 * (1 + u))": lambda u: 1.7 * u**2 / (0.49 * (1 + u)),
    "min(2, sqrt(u + 0.3)) - tanh(u - 0.7)": lambda u: math.sqrt(u + 0.3) - math.tanh(u - 0.7),
    "u - 0.7": lambda u: u - 0.7,
}
_UNSETTLED = 1e-5  # a reference with a larger error has found no derivative


class Truth(NamedTuple):
    values: np.ndarray
    errors: np.ndarray


class Drawn(NamedTuple):
    keys: dict[str, Any]
    groups: list[str]
    truths: Callable[[], dict[str, Truth]]  # by the name of the variable


def drawn(seed: int, number: int, budget: float = BUDGET) -> Drawn:
    rng = np.random.default_rng([seed, number, 24])
    keys, groups, truths = _coupled(rng) if number % _COUPLED == _COUPLED - 1 else _of_case(rng, draw(seed, number))
    keys = keys | {
        "tolerance": 10.0 ** -int(rng.integers(2, 7)),
        "budget": budget * (_MORE if "coupled" in groups else 1),
    }
    return Drawn(keys, [*groups, f"method: {keys['method'] or 'default'}"], truths)


def _of_case(rng: np.random.Generator, case: Case) -> Drawn:
    is_small = len(case.blocks) == 1
    by_site = is_small and rng.random() < 0.4
    keys, truths = (_by_site if by_site else _by_factor if case.shape != "footprint" else _by_speed)(rng, case)
    methods = [None, None, "auto", "exact", "damped"] if is_small else [None, "auto"]
    groups = ["small" if is_small else "copies", *["by site"] * by_site, *["steady"] * ("steady" in keys["times"])]
    groups += [name for name in ("tilt", "until") if name in keys] + ["driven"] * any(move.drive for move in case.moves)
    groups += [name for name in ("gap", "two_time", "passage_time") if name in keys["observables"]]
    return Drawn(keys | {"method": methods[rng.integers(len(methods))]}, groups, truths)


def _moves_by_reaction(case: Case) -> list[range]:
    ends = np.cumsum([len(reaction["at"]) for reaction in case.keys["model"]["reactions"]]).tolist()
    return [range(first, last) for first, last in zip([0, *ends], ends, strict=False)]


def _changed(case: Case, chosen: Any, rate: Callable[[float], float]) -> dict[str, np.ndarray]:
    moves = [move._replace(rate=rate(move.rate)) if own in chosen else move for own, move in enumerate(case.moves)]
    return timescales.answers(case._replace(moves=moves))


def _by_factor(rng: np.random.Generator, case: Case) -> tuple[dict[str, Any], Callable[[], dict[str, Truth]]]:
    text, factor = list(_FACTORS.items())[rng.integers(len(_FACTORS))]
    reactions, moves = [dict(own) for own in case.keys["model"]["reactions"]], set()
    for index in rng.permutation(len(reactions))[: rng.integers(1, 3)]:
        reactions[index]["rate"] = f"({reactions[index]['rate']}) * ({text})"
        moves |= set(_moves_by_reaction(case)[index])

    def truths() -> dict[str, Truth]:
        slopes = _slopes(
            lambda step: _changed(case, moves, lambda rate: rate * factor(_AT + step)), 1.0, not factor(_AT)
        )
        return {f"d_{name}_d_u": own for name, own in slopes.items()}

    return case.keys | {"model": case.keys["model"] | {"reactions": reactions}, "u": _AT, "derivatives": "u"}, truths


def _by_speed(rng: np.random.Generator, case: Case) -> tuple[dict[str, Any], Callable[[], dict[str, Truth]]]:
    def truths() -> dict[str, Truth]:
        slopes = _slopes(lambda step: _changed(case, range(case.keys["N"]), lambda rate: rate + step), 0.1)
        return {f"d_{name}_d_speed": own for name, own in slopes.items()}

    return case.keys | {"derivatives": "speed"}, truths


def _by_site(rng: np.random.Generator, case: Case) -> tuple[dict[str, Any], Callable[[], dict[str, Truth]]]:
    """Only two of the places are compared."""
    key, moves = "speed", range(case.keys["N"])
    places = list(moves)
    if case.shape != "footprint":
        index = rng.integers(len(case.keys["model"]["reactions"]))
        key, moves = f"k{index}", _moves_by_reaction(case)[index]
        places = [place - 1 for place in case.keys["model"]["reactions"][index]["at"]]
    compared = rng.permutation(len(places))[:2].tolist()

    def truths() -> dict[str, Truth]:
        found = {}
        for own in compared:
            move = moves[own]
            slopes = _slopes(lambda step, m=move: _changed(case, [m], lambda rate: rate + step), case.moves[move].rate)
            found |= {f"d_{name}_d_{key} {places[own] + 1}": truth for name, truth in slopes.items()}
        return found

    return case.keys | {"derivatives": f"{key} by site"}, truths


def _slopes(at: Callable[[float], dict[str, np.ndarray]], size: float, one_sided: bool = False) -> dict[str, Truth]:
    """Of the polynomial through seven points. Its error is the difference from that through five."""
    step = size * (3e-4 if one_sided else 4e-3)
    nodes = np.arange(7.0) if one_sided else np.array([0.0, 1, -1, 2, -2, 3, -3])
    rows = [at(node * step) for node in nodes]
    found = {}
    for name in rows[0]:
        values = np.array([row[name] for row in rows], dtype=float)
        values[np.isinf(values)] = np.nan
        fine, coarse = (
            np.tensordot(np.linalg.inv(np.vander(nodes[:count], increasing=True))[1], values[:count], 1) / step
            for count in (7, 5)
        )
        found[name] = Truth(fine, np.abs(fine - coarse) + 2e-12 * np.fmax(1, np.abs(values[0])) / step)
    return found


def _coupled(rng: np.random.Generator) -> Drawn:
    """Disordered hops both ways, with or without attachment, on more sites than the first chis can hold."""
    N, spread = int(rng.integers(9, 13)), rng.uniform(0.1, 1)
    rates = {
        "p": np.exp(rng.normal(0, spread, N - 1)),
        "q": rng.choice([0, 0.3, 1]) * np.exp(rng.normal(0, spread, N - 1)),
    }
    rates |= {name: 10 ** rng.uniform(-1, 0.3, 1) for name in ("alpha", "beta")}
    rates["attach"] = np.full(N, rng.choice([0, 0, 0.05]))
    key, name = ["p", "q", "alpha", "beta"][rng.integers(4)], ["density", "current"][rng.integers(2)]
    by_site = key in ("p", "q") and rng.random() < 0.7
    changes = {"p": ("1 0", "0 1", "all"), "q": ("0 1", "1 0", "all"), "attach": ("0", "1", "all")}
    changes |= {"alpha": ("0", "1", "first"), "beta": ("1", "0", "last")}
    reactions = [{"from": a, "to": b, "rate": rate, "at": at} for rate, (a, b, at) in changes.items()]
    keys = {rate: {"sites": own.tolist()} if len(own) > 1 else own.item() for rate, own in rates.items()}
    keys |= {"model": {"states": ["0", "1"], "reactions": reactions}, "N": N, "times": "steady", "observables": name}
    keys |= {"derivatives": f"{key} by site" if by_site else key, "method": "variational"}
    time = round(rng.uniform(0.3, 3), 2) if by_site and rng.random() < 0.5 else math.inf
    if time < math.inf:
        name = "mean_density"
        keys |= {"times": time, "observables": name, "initial": "uniform"}

    def truths() -> dict[str, Truth]:
        slopes = _of_coupled_chain(rates, N, key, name, time)
        slopes = slopes if by_site else slopes.sum(axis=-1)
        return {f"d_{name}_d_{key}": Truth(slopes[None], 1e-10 * np.fmax(1, np.abs(slopes[None])))}

    return Drawn(keys, ["coupled", *["by site"] * by_site, *["steady"] * math.isinf(time)], truths)


def _of_coupled_chain(rates: dict[str, np.ndarray], N: int, key: str, name: str, time: float) -> np.ndarray:
    """Places are its last axis. The steady state has H dP = -dH P, and otherwise dP is evolved beside P."""
    codes = np.arange(2**N)
    bits = codes[:, None] >> np.arange(N) & 1

    @cache
    def move(rate: str, place: int) -> tuple[np.ndarray, sparse.csr_array, int, int]:
        """Where it can happen, its generator at a rate of 1, and the bond that it crosses with its sign."""
        site = N - 1 if rate == "beta" else place
        ready = bits[:, site] == (rate in ("p", "beta"))
        if rate in ("p", "q"):
            ready &= bits[:, site + 1] != bits[:, site]
        source = codes[ready]
        gain = sparse.csr_array(
            (np.ones(len(source)), (source ^ (3 if rate in "pq" else 1) << site, source)), (2**N,) * 2
        )
        return (
            ready,
            gain - sparse.diags_array(ready + 0.0),
            site + (rate != "alpha"),
            {"q": -1, "attach": 0}.get(rate, 1),
        )

    moves = [(value, move(rate, place)) for rate, own in rates.items() for place, value in enumerate(own)]
    generator = sum(value * own[1] for value, own in moves).tocsc()
    if time < math.inf:
        start, slopes = np.append(np.full(2**N, 0.5**N), np.zeros(2**N)), []
        for place in range(len(rates[key])):
            both = sparse.block_array([[generator, None], [move(key, place)[1], generator]], format="csc")
            slopes.append(expm_multiply(both * time, start)[2**N :] @ bits.mean(axis=1))
        return np.array(slopes)
    inner = splu(generator[1:, 1:])
    steady = np.append(1, inner.solve(-generator[1:, [0]].toarray()[:, 0]))
    steady /= steady.sum()
    currents = np.zeros((N + 1, 2**N))
    for value, (ready, _, bond, sign) in moves:
        currents[bond] += sign * value * ready
    columns = []
    for place in range(len(rates[key])):
        ready, change, bond, sign = move(key, place)
        slope = np.append(0, inner.solve(-(change @ steady)[1:]))
        slope -= slope.sum() * steady
        direct = sign * (steady @ ready) * (np.arange(N + 1) == bond)
        columns.append(slope @ bits if name == "density" else currents @ slope + direct)
    return np.transpose(columns)


def judge(seed: int, number: int, budget: float = BUDGET) -> tuple[Verdict, list[str]]:
    """Errors are in the units of the tolerance: absolute, or relative where a derivative is above 1."""
    keys, groups, truths = drawn(seed, number, budget)
    method, tolerance = keys["method"] or "default", _EXACT if keys["method"] == "exact" else keys["tolerance"]
    try:
        with warnings.catch_warnings(action="ignore", category=ctebd.ResultWarning):
            result = ctebd.run(**keys)
    except ctebd.StudyError as refusal:
        return Verdict(number, method, f"refused: {refusal}", tolerance, 0, 0, True, 0, 0), groups
    error, estimate, covered, status = 0.0, 0.0, True, result.status.item()
    for label, truth in truths().items():
        name, _, place = label.partition(" ")
        chosen = result.sel(place=int(place)) if place else result
        found, estimates = (chosen[own].values.reshape(truth.values.shape) for own in (name, f"{name}_error"))
        unit, known = np.fmax(1, np.abs(truth.values)), ~np.isnan(truth.values)
        if (truth.errors / unit)[known].max(initial=0) > _UNSETTLED:
            groups.append("the reference does not settle")
        errors = np.where(known, np.abs(found - truth.values) - truth.errors, 0.0)
        error = np.max([error, np.where(known, errors / unit, 0.0).max()])
        estimate = np.fmax.reduce([estimate, *(estimates / unit)[known]])
        covered = covered and not (errors > estimates).any()
    groups += [f"way: {own['way']}" for own in json.loads(result.notes.item() or "{}").get("derivatives", [])]
    facts = tolerance, float(error), float(estimate), covered, result.wall_time.item(), 0
    return Verdict(number, method, status, *facts), list(dict.fromkeys(groups))
