"""Runs from other starts, which could end elsewhere. Nothing else shows that a settled state is only long-lived."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctebd.models.cells import cells_of
from ctebd.mps import MPS
from ctebd.mps.grouping import on_cells
from ctebd.mps.marginals import Marginals
from ctebd.solvers.classes.subset import confined
from ctebd.solvers.journal import Entry
from ctebd.solvers.observe import growth_rate, largest_growth_rate, views_of
from ctebd.solvers.problem import Problem
from ctebd.solvers.tebd.gates import gates_of
from ctebd.solvers.tebd.run import Plan
from ctebd.solvers.tebd.steady.settling import NEAR, profile

_CONTRAST = 8  # the power of 1 - p that weights each state of the opposite start
_LEAST_WEIGHT = 1e-3  # of a state in it, so that some of it lies in any closed class
_ROUGH_CHI, _ROUGH_CUTOFF, _ROUGH_TOLERANCE = 4, 1e-6, 1e-3
_SETTLED = 1e-6  # a rival that has less change than this to come will not arrive
_GROWTH_MARGIN, _GROWTH_NOISE = 10, 1e-12  # times what is uncertain in the two states


class Verdict(NamedTuple):
    objection: str = ""
    closed_class: Entry | None = None  # the run in the only one, if it outgrows the state that was found


def contest(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> Verdict:
    """`found` is the steady state that `plan` led to."""
    plan = replace(plan, intervals=[])
    assert plan.destination
    if plan.destination.forgets:
        return _from_the_opposite(plan, found, run)
    return _by_growth(plan, found, run) if plan.destination.contenders else Verdict()


def _from_the_opposite(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> Verdict:
    """Start with every site in its least likely state. A cheap run mostly comes near enough."""
    problem, destination = replace(plan.problem, observables=("density",), bounded=False), plan.destination
    assert destination and found.state and problem.chi and problem.dt
    if destination.absorbs or (destination.closed_class and not plan.stepper.linear):
        return Verdict()
    cells, target = cells_of(problem.chain, problem.merge), profile(found.state)
    weights = np.clip(1 - Marginals(found.state, cells).occupation, 0, 1) ** _CONTRAST
    start = on_cells(MPS.product(np.maximum(weights / weights.sum(axis=1, keepdims=True), _LEAST_WEIGHT)), cells)
    if inside := destination.closed_class:
        start = confined(start, inside, max(len(tensor) for tensor in inside))
    goal = replace(plan.goal, tolerance=_SETTLED, coarse_first=True, counted=True, near=target)
    plan = replace(plan, problem=problem, destination=replace(destination, entrance=None), goal=goal)
    plan = replace(plan, start=MPS(start.tensors, start.log_scale - float(np.nan_to_num(start.log_total()))))
    dt = max(problem.dt, 1 / gates_of(problem).terms.fastest_rate)
    rough = replace(problem, chi=min(problem.chi, _ROUGH_CHI), dt=dt, cutoff=max(problem.cutoff, _ROUGH_CUTOFF))
    for attempt in replace(plan, problem=rough, goal=replace(goal, tolerance=_ROUGH_TOLERANCE)), plan:
        rival = run(attempt).state
        if (distance := np.abs(profile(rival) - target).max() if rival else np.nan) <= NEAR:
            return Verdict()
    return Verdict(f"the state may be only long-lived, or chi too small: another start ends {distance:.2g} away")


def _by_growth(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> Verdict:
    problem, destination = plan.problem, plan.destination
    assert destination
    plans = [replace(plan, start=start) for start in destination.contenders]
    if destination.if_closed_wins:
        plans[0] = replace(plans[0], destination=destination.if_closed_wins)
    rivals = [run(rival) for rival in plans]
    if not all(rival.done for rival in rivals):
        return Verdict("a run from another start, which the tilt may favour, did not settle")
    own, scale = _growth(problem, found), largest_growth_rate(problem)
    leads = [
        _growth(problem, rival) - own - scale * (_GROWTH_MARGIN * (rival.remaining + found.remaining) + _GROWTH_NOISE)
        for rival in rivals
    ]
    if destination.if_closed_wins and _growth(problem, rivals[0]) - own >= max(0, *leads):
        assert found.state and rivals[0].state
        same = np.abs(profile(found.state) - profile(rivals[0].state)).max() <= NEAR
        return Verdict() if same and leads[0] <= 0 else Verdict(closed_class=rivals[0])
    if max(leads) > 0:
        return Verdict("the state is only long-lived: the start can reach configurations whose weight grows faster")
    return Verdict()


def _growth(problem: Problem, entry: Entry) -> float:
    assert entry.state
    return growth_rate(views_of(problem, entry.state, 0.0, cells_of(problem.chain, problem.merge)), problem.tilt or 0.0)
