"""A point with a given chi and dt: one run, and those that give it its start or check its steady state."""

import math
from dataclasses import replace

import numpy as np

from ctebd.models.cells import TooWide, cells_of
from ctebd.mps import MPS
from ctebd.mps.grouping import can_group
from ctebd.mps.particles import Particles
from ctebd.solvers.cost import is_small
from ctebd.solvers.driving import missed_rates
from ctebd.solvers.intervals import plan_intervals
from ctebd.solvers.journal import Entry, Journal
from ctebd.solvers.observe import rows_of, stack
from ctebd.solvers.problem import Checkpoints, Problem, Solution
from ctebd.solvers.status import DONE, not_converged
from ctebd.solvers.tebd.engine import Stepper
from ctebd.solvers.tebd.record import BOUNDS
from ctebd.solvers.tebd.rivals import contest
from ctebd.solvers.tebd.run import Plan
from ctebd.solvers.tebd.starts import prelude, start_of
from ctebd.solvers.tebd.steady.destination import destination_of

_LARGEST_START = 10**8


def refusal(problem: Problem) -> str | None:
    chain, initial = problem.chain, problem.initial
    try:
        cells = cells_of(chain, problem.merge)
    except TooWide as error:
        advice = "lower merge" if problem.merge > 1 else "use method: gillespie, or method: auto with a tolerance"
        return f"the lattice is too wide for TEBD: {error}; {advice}"
    if isinstance(initial, Particles) and initial.entries(chain, cells) > _LARGEST_START:
        return f"initial: {initial.count} particles take more than the limit of {_LARGEST_START:,} numbers to place"
    if isinstance(initial, MPS) and not can_group(initial, cells) and not is_small(chain.N, chain.d):
        return "initial: on a long ring or graph, an MPS must be a product, with bonds of size 1"
    return None


def solve(stepper: Stepper, problem: Problem, checkpoints: Checkpoints) -> Solution:
    journal = Journal(checkpoints, problem.times)
    if (before := prelude(problem)) is None:
        solution = _from(start_of(problem), stepper, problem, journal)
    else:
        first = _checked_run(stepper, before, start_of(before), journal, shared=False)
        if not first.done or not first.state:
            return Solution({}, not_converged(f"initial: steady: {first.solution.status.reason}"))
        solution = _from(first.state, stepper, problem, journal)
        # The start has an error of its own, which no bound covers.
        solution.variables = solution.variables | {name: np.full(len(problem.times), np.nan) for name in BOUNDS}
        solution.warnings += [f"initial: steady: {warning}" for warning in first.solution.warnings]
    variables = {name: values for name, values in solution.variables.items() if name != "discarded"}
    notes = {"damping": problem.damping} if stepper.damped else {}
    return Solution(variables, solution.status, solution.warnings, notes)


def _from(start: MPS, stepper: Stepper, problem: Problem, journal: Journal) -> Solution:
    if not (problem.chain.until and len(problem.times) > 1 and math.isinf(problem.times[-1])):
        return _checked_run(stepper, problem, start, journal).solution
    # The way to the end sums the survival from time 0, so it cannot go on from the finite times.
    early, late = (
        _checked_run(stepper, replace(problem, times=times), start, journal, shared=False).solution
        for times in (problem.times[:-1], problem.times[-1:])
    )
    variables = stack(rows_of(early.variables) + rows_of(late.variables))
    return Solution(variables, late.status if early.status == DONE else early.status, early.warnings + late.warnings)


def _checked_run(stepper: Stepper, problem: Problem, start: MPS, journal: Journal, shared: bool = True) -> Entry:
    assert problem.dt
    intervals = plan_intervals(problem.times, problem.dt)
    destination = destination_of(problem, stepper.linear) if math.isinf(problem.times[-1]) else None
    plan = Plan(stepper, problem, start, intervals, destination)
    found = journal.entry(plan.run, shared)
    stepped = plan_intervals([*problem.times, problem.last_finite_time + problem.longest_lag], problem.dt)
    solution = replace(found.solution, warnings=found.solution.warnings + missed_rates(problem.chain, stepped))
    if destination and found.done:
        alone = replace(plan, problem=replace(problem, times=(math.inf,)))
        objection, closed_class = contest(alone, found, lambda rival: journal.entry(rival.run))
        solution.warnings += [objection] * bool(objection)
        if closed_class:
            solution.variables = stack(rows_of(solution.variables)[:-1] + rows_of(closed_class.solution.variables))
            solution.warnings += closed_class.solution.warnings
    return replace(found, solution=solution)
