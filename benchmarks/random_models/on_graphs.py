"""Judge a case on a small or a large graph, with a method that is drawn for it."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.random_models import graphs, large_graphs, timescales
from benchmarks.random_models.judge import BUDGET, Verdict, compare

_METHODS = {"variational": 0.4, "exact": 0.15, "weighted": 0.1, "damped": 0.1, "gillespie": 0.15, "auto": 0.1}
_LOOSE = 1e-2  # which Monte Carlo can reach within the budget


def judge_small(seed: int, number: int, budget: float = BUDGET) -> tuple[Verdict, list[str]]:
    """With the groups that the case belongs to."""
    method = str(np.random.default_rng([seed, number, 1]).choice(list(_METHODS), p=list(_METHODS.values())))
    with tempfile.TemporaryDirectory() as folder:
        case = graphs.draw(seed, number, Path(folder))
        if method == "gillespie" and ("tilt" in case.keys or "gap" in case.keys["observables"]):
            method = "variational"
        settings = {
            "tolerance": _LOOSE if method == "gillespie" else case.tolerance,
            "budget": budget,
            "method": method,
        }
        verdict = compare(number, case.keys | settings, lambda: timescales.answers(case))
    written = repr(case.keys["model"])
    groups = [key for key, mark in {"neighbours": "neighb", "pairs": "pairs", "at": "[["}.items() if mark in written]
    groups += [name for name in ("gap", "two_time", "survival", "passage_time") if name in case.keys["observables"]]
    groups += ["tilted"] * ("tilt" in case.keys) + ["driven"] * any(move.drive for move in case.moves)
    return verdict, [case.shape, f"method: {method}", *groups, *["steady"] * ("steady" in case.keys["times"])]


def judge_large(seed: int, number: int, budget: float = BUDGET) -> tuple[Verdict, list[str]]:
    case, answers = large_graphs.draw(seed, number)
    method = [None, "variational", "auto"][np.random.default_rng([seed, number, 1]).integers(3)]
    keys = case.keys | {"tolerance": case.tolerance, "budget": budget, "method": method}
    when = "steady" if case.keys["times"] == ["steady"] else "finite time"
    return compare(number, keys, lambda: answers), [f"{case.shape}, {when}", f"method: {method or 'default'}"]
