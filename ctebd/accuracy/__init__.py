"""Run a point. For a tolerance, choose the method, chi and dt, and estimate the error that is left."""

import math
from dataclasses import replace

import numpy as np

from ctebd.accuracy.direct import Direct
from ctebd.accuracy.ledger import Ledger
from ctebd.accuracy.loop import Lane, Search
from ctebd.accuracy.proofs import proven_at_steady, stops_at_once
from ctebd.accuracy.route import Route
from ctebd.accuracy.sampled import Sampled
from ctebd.accuracy.stepped import Stepped
from ctebd.accuracy.whole import Whole, is_tiny
from ctebd.mps.observables import MEANS, OBSERVABLES, of_the_state
from ctebd.solvers.methods import METHODS, candidates
from ctebd.solvers.observe import Row, rows_of, stack
from ctebd.solvers.problem import Checkpoints, Problem, Solution
from ctebd.solvers.status import DONE, not_converged
from ctebd.solvers.tebd.record import BOUNDS, distrust

_OF_ANY_TEBD_POINT = ("norm", "bond_dimension", "time_reached", *BOUNDS)


def default_method(observables: tuple[str, ...]) -> str:
    """For a tolerance. The damped norm neglects correlations among many sites."""
    return Problem.method if any(OBSERVABLES[name].many_sites for name in observables) else "damped"


def refusal(problem: Problem) -> str | None:
    if others := [name for name in problem.observables if name not in MEANS]:
        return f"a tolerance cannot be put on {others[0]}; give chi and dt, or ask only for {', '.join(MEANS)}"
    return None


def solve(problem: Problem, checkpoints: Checkpoints | None = None) -> Solution:
    """Run one point."""
    checkpoints, names, steady = checkpoints or Checkpoints(), problem.observables, math.isinf(problem.times[-1])
    if stops_at_once(problem):
        last = ["survival", *["passage_time"] * ("passage_time" in names and steady)]
        rows = [_exactly(problem, {"survival": 0.0})] * (len(problem.times) - 1)
        unseen = [f"initial is in the target of until, so no survivor has a {name}" for name in of_the_state(names)[:1]]
        return Solution(stack([*rows, _exactly(problem, dict.fromkeys(last, 0.0))]), warnings=unseen)
    if not (proven := proven_at_steady(problem)):
        return _computed(problem, checkpoints)
    times = problem.times[: -1 if proven.keys() == set(names) else None]
    names = tuple(name for name in names if name not in proven or not OBSERVABLES[name].steady_only)
    solution = _computed(replace(problem, times=times, observables=names), checkpoints) if times else Solution({})
    rows = rows_of(solution.variables)
    rows += [{}] * (len(problem.times) - len(rows))
    return replace(solution, variables=stack([*rows[:-1], rows[-1] | _exactly(problem, proven)]))


def _exactly(problem: Problem, values: dict[str, float]) -> Row:
    if problem.tolerance is not None or METHODS[problem.method].sampled:
        values = values | {f"{name}_error": 0.0 for name in values}
    return {name: np.array(value) for name, value in values.items()}


def _computed(problem: Problem, checkpoints: Checkpoints) -> Solution:
    if problem.tolerance is None:
        return METHODS[problem.method].solve(problem, checkpoints)
    ledger = Ledger(checkpoints, problem.times)
    # The steady state needs a smaller chi than the way to it, so it has a search of its own.
    finite = tuple(time for time in problem.times if math.isfinite(time))
    asked = problem.tilt is not None or any(not OBSERVABLES[name].steady_only for name in problem.observables)
    groups = [times for times in (finite * asked, problem.times[len(finite) :]) if times]
    if not groups:
        return Solution({})
    searches = [Search(_lanes(replace(problem, times=times), ledger), ledger) for times in groups]
    if len(searches) > 1:
        searches[0].go_on(problem.budget / 2)
    for search in reversed(searches):
        search.go_on(problem.budget)
    return _joined(problem, groups, [search.solution(problem.budget) for search in searches], ledger)


def _lanes(problem: Problem, ledger: Ledger) -> list[Lane]:
    lanes = [Lane(_routes(candidate, ledger)) for candidate in candidates(problem)]
    return [Lane([Whole(problem, ledger)]), *lanes] if problem.chooses else lanes


def _routes(problem: Problem, ledger: Ledger) -> list[Route]:
    method = METHODS[problem.method]
    if not method.stepper:
        return [Sampled(problem, ledger)]
    stepped = Stepped(method.stepper, problem, ledger)
    if not (math.isinf(problem.times[-1]) and problem.accelerate and method.stepper.weighted):
        return [stepped]
    direct = problem.conserves and not problem.follows
    routes: list[Route] = [Direct(method.stepper, problem, ledger), stepped] if direct else [stepped]
    if problem.chooses:
        return routes
    whole = Whole(problem, ledger)
    if is_tiny(problem):
        return [whole, *routes]
    return [*routes, whole] if whole.seconds < problem.budget / 2 else routes


def _joined(problem: Problem, groups: list[tuple[float, ...]], parts: list[Solution], ledger: Ledger) -> Solution:
    rows: list[Row] = [{}] * (len(problem.times) - sum(map(len, groups)))
    for times, part in zip(groups, parts, strict=True):
        rows += rows_of(part.variables) or [{}] * len(times)
    variables, method = stack(rows), METHODS[problem.method]
    if not method.sampled:
        variables = {name: np.full(len(rows), np.nan) for name in _OF_ANY_TEBD_POINT} | variables
    reasons = [part.status.reason for part in parts if part.status != DONE]
    notes: dict[str, object] = {"runs": ledger.runs} | ({"checks": ledger.checks} if ledger.checks else {})
    if problem.chooses:
        notes["method"] = ", then ".join(dict.fromkeys(part.notes["method"] for part in parts if part.notes))
    status = not_converged("; not converged: ".join(reasons)) if reasons else DONE
    # An estimate already says how far off the numbers may be, and the total is divided out.
    return Solution(variables, status, distrust(variables) if reasons and not method.sampled else [], notes)
