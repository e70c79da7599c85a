"""Choose chi and dt to reach a tolerance, and estimate the error that is left."""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from ctebd.accuracy import direct
from ctebd.accuracy.climb import Climb
from ctebd.accuracy.driving import jump_times
from ctebd.accuracy.ledger import Ledger
from ctebd.mps.observables import MEANS
from ctebd.solvers.methods import METHODS
from ctebd.solvers.observe import Row, stack
from ctebd.solvers.problem import Checkpoints, Problem, Solution
from ctebd.solvers.status import DONE, not_converged
from ctebd.solvers.tebd.record import distrust


def default_method(observables: tuple[str, ...]) -> str:
    return Problem.method


def refusal(problem: Problem) -> str | None:
    if others := [name for name in problem.observables if name not in MEANS]:
        return f"a tolerance cannot be put on {others[0]}; give chi and dt, or ask only for {', '.join(MEANS)}"
    return None


def solve(problem: Problem, checkpoints: Checkpoints | None = None) -> Solution:
    """Run one point."""
    checkpoints = checkpoints or Checkpoints()
    if problem.tolerance is None:
        return METHODS[problem.method].solve(problem, checkpoints)
    ledger = Ledger(problem, checkpoints)
    finite = tuple(time for time in problem.times if math.isfinite(time))
    # The steady state needs a smaller chi than the way to it, so it has a climb of its own.
    groups = [tuple(sorted({*finite, *jump_times(problem.chain, finite)})), problem.times[len(finite) :]]
    groups = [times for times in groups if times]
    rows: dict[float, Row] = {}
    statuses = []
    for done, times in enumerate(groups, 1):
        part = _best(replace(problem, times=times), ledger, problem.budget * done / len(groups))
        statuses += [part.status.reason] if part.status != DONE else []
        rows |= {time: {name: values[at] for name, values in part.variables.items()} for at, time in enumerate(times)}
    variables = stack([rows[time] for time in problem.times])
    variables.setdefault("norm", np.full(len(problem.times), np.nan))
    return Solution(
        variables,
        not_converged("; not converged: ".join(statuses)) if statuses else DONE,
        distrust(variables),
        {"runs": ledger.summary()},
    )


def _best(problem: Problem, ledger: Ledger, budget: float) -> Solution:
    """The first answer within the tolerance, or else the one nearest to it."""
    assert problem.tolerance is not None
    climb, best = Climb(problem, ledger, budget), None
    quick = (
        direct.Direct(problem, ledger, (ledger.spent + budget) / 2).answers()
        if direct.applies(problem, ledger.stepper)
        else ()
    )
    for answer in chain(quick, climb.answers()):
        if answer.error <= problem.tolerance:
            return Solution(answer.variables)
        if best is None or answer.error <= best.error:
            best = answer
    if best is None:
        return Solution({}, not_converged(f"{climb.obstacle}, before any run had finished"))
    return Solution(best.variables, not_converged(f"estimated error {best.error:.1e}; {climb.obstacle}"))
