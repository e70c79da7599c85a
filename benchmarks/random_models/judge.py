"""Run a case, and compare it with its truth."""

import json
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import ctebd
from benchmarks.random_models import few_particles, timescales
from benchmarks.random_models.draw import Case
from benchmarks.random_models.truth import Truth

BUDGET = 4
_TRUTH_ERROR = 1e-13  # of the reference itself, relative to the size of a variable
# Monte Carlo cannot reach a tight tolerance within the budget, and takes no tilt.
_LOOSE = 1e-2
_METHODS = {None: 0.6, "auto": 0.15, "weighted": 0.13, "damped": 0.07, "l2": 0.05}
# This share of the small cases without a method names the one that TEBD would take, or the whole vector has them all.
_NAMED = 0.7
_VARIATIONAL = 0.1  # of all cases
_REFUSALS = ("refused: ", "the variational sweeps cannot", "the variational sweeps need")


class Verdict(NamedTuple):
    number: int
    method: str
    status: str
    tolerance: float
    error: float  # the largest
    estimate: float  # the largest
    covered: bool  # at every site and time
    seconds: float
    runs: int

    @property
    def done(self) -> bool:
        return self.status == "done"

    @property
    def estimated(self) -> bool:
        """Whether it has all its values, with finite estimates."""
        return bool(np.isfinite([self.error, self.estimate]).all())

    @property
    def wrong(self) -> bool:
        return self.done and not self.error <= self.tolerance


def keys_of(case: Case, seed: int, number: int, budget: float = BUDGET) -> dict[str, Any]:
    """With a tolerance, and a method drawn for it."""
    rng = np.random.default_rng([seed, number, 1])
    if not case.blocks:  # few particles
        return case.keys | {"tolerance": case.tolerance, "budget": budget, "method": [None, "auto"][rng.integers(2)]}
    method = list(_METHODS)[rng.choice(len(_METHODS), p=list(_METHODS.values()))]
    names, steady = set(case.keys["observables"]), "steady" in case.keys["times"]
    quasi_stationary = case.target and steady and names - {"survival", "passage_time"}
    sampled = "tilt" not in case.keys and "gap" not in names and not quasi_stationary
    if case.tolerance >= _LOOSE and sampled and rng.random() < 0.5:
        method = "gillespie"
    keys = case.keys | {"tolerance": case.tolerance, "budget": budget, "method": method}
    # Only a small case can be empty, and at steady a small case would otherwise get the whole vector.
    if case.keys.get("until") == "empty" and method not in ("auto", "gillespie") and rng.random() < 0.5:
        keys["accelerate"] = False
    if method is None and len(case.blocks) == 1 and rng.random() < _NAMED:
        keys["method"] = "weighted" if names & {"particle_number", "probabilities"} else "damped"
    return keys | ({"damping": round(rng.uniform(0.3, 1), 2)} if method == "damped" else {})


def judge(case: Case, seed: int, number: int, budget: float = BUDGET, method: str | None = None) -> Verdict:
    """The method serves if none is drawn. Some cases go to `variational` instead, unless it refuses them by name."""
    keys = keys_of(case, seed, number, budget)
    answers = cache(lambda: (timescales if case.blocks else few_particles).answers(case))
    if case.blocks and not method and np.random.default_rng([seed, number, 4]).random() < _VARIATIONAL:
        own = case.keys | {"tolerance": case.tolerance, "budget": budget, "method": "variational"}
        verdict = compare(number, own, answers, len(case.blocks))
        if not any(words in verdict.status for words in _REFUSALS):
            return verdict
    return compare(number, keys | {"method": keys["method"] or method}, answers, len(case.blocks))


def compare(
    number: int, keys: dict[str, Any], answers: Callable[[], dict[str, np.ndarray]], copies: int = 1
) -> Verdict:
    """Run a point that has a tolerance and a method, and compare it with the right answers."""
    tolerance = keys["tolerance"]
    try:
        result = _run(keys)
    except ctebd.StudyError as refusal:
        return Verdict(number, keys["method"] or "default", f"refused: {refusal}", tolerance, 0, 0, True, 0, 0)
    error, estimate, covered = 0.0, 0.0, True
    for name, truth in answers().items():
        found, estimates = (result[key].values.reshape(truth.shape) for key in (name, f"{name}_error"))
        defined = ~np.isnan(truth)
        if not defined.any():
            continue
        found, truth = (np.where((found == truth) & np.isinf(truth), 0.0, own) for own in (found, truth))
        if name == "passage_time" and 0 < truth[-1] < np.inf:  # its tolerance is relative
            found, estimates, truth = (values / truth[-1] for values in (found, estimates, truth))
        size = np.abs(truth[np.isfinite(truth)]).max(initial=1.0)
        if name == "log_norm":  # the sum of those of the copies
            size *= copies
        errors = np.abs(found - truth)[defined] - _TRUTH_ERROR * size
        error, estimate = np.max([error, errors.max()]), np.fmax.reduce([estimate, *estimates[defined]])
        covered &= not (errors > estimates[defined]).any() and bool(np.isnan(found[~defined]).all())
    runs = len(json.loads(result.notes.item() or "{}").get("runs", []))
    facts = tolerance, float(error), float(estimate), covered, result.wall_time.item(), runs
    return Verdict(number, keys["method"] or "default", result.status.item(), *facts)


def breaks_a_bound(case: Case, seed: int, number: int) -> bool | None:
    """With a chi and a dt drawn at random, at the finite times. None if the point has no bounds.

    The bounds are on the whole vector. On copies they are checked against what that implies for the densities.
    """
    rng, times = np.random.default_rng([seed, number, 2]), [time for time in case.keys["times"] if time != "steady"]
    if not times or "tilt" in case.keys or case.target or any(move.drive for move in case.moves):
        return None
    name = "probabilities" if len(case.blocks) == 1 else "density"
    keys = {key: value for key, value in case.keys.items() if key not in ("patterns", "origin", "lags")} | {
        "times": times,
        "observables": [name],
    }
    truth = Truth(case._replace(keys=keys)).variables()[name]
    fixed = {"chi": int(rng.integers(1, 10)), "dt": 10 ** rng.uniform(-2.3, -0.7)}
    result = _run(keys | fixed | {"method": str(rng.choice(["weighted", "damped", "l2"]))})
    bound, found = (result.truncation_bound + result.trotter_bound).values, result[name].values
    if np.isnan(bound).all():
        return None
    if name == "density":
        errors = np.abs(found * result.norm.values[:, None] - truth).max(axis=1)
    else:
        errors = np.abs(found - truth).sum(axis=1)
    return bool((errors > bound + 100 * _TRUTH_ERROR).any())


def _run(keys: dict[str, Any]):
    with warnings.catch_warnings(action="ignore", category=ctebd.ResultWarning):
        return ctebd.run(**keys)
