"""Runs from other starts, which could end elsewhere. Nothing else shows that a settled state is only long-lived."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctebd.models.cells import cells_of
from ctebd.mps.observables import of_the_state
from ctebd.solvers.journal import Entry
from ctebd.solvers.observe import growth_rate, largest_growth_rate, views_of
from ctebd.solvers.problem import Problem
from ctebd.solvers.tebd.gates import gates_of
from ctebd.solvers.tebd.run import Plan
from ctebd.solvers.tebd.starts import opposite_start
from ctebd.solvers.tebd.steady.passage import hazard
from ctebd.solvers.tebd.steady.settling import NEAR, profile

_ROUGH_CHI, _ROUGH_CUTOFF, _ROUGH_TOLERANCE = 4, 1e-6, 1e-3
_SETTLED = 1e-6  # a rival that has less change than this to come will not arrive
_GROWTH_MARGIN, _GROWTH_NOISE = 10, 1e-12  # times what is uncertain in the two states
_SAME_GAP = 0.02  # of it. What a typical start misses is a trap, and far slower.
_SAME_STATE = 1e-4  # between two profiles
_FAR_LONGER = 1e3  # times the mean: such a life makes up for having been cut away
_SAME_HAZARD, _RARE = 2.0, 1e-6  # a factor; a hazard below the second, in units of the fastest rate, is a rare event's


class Verdict(NamedTuple):
    objection: str = ""
    closed_class: Entry | None = None  # the run in the only one, if it outgrows the state that was found


def contest(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> Verdict:
    """`found` is the steady state that `plan` led to."""
    plan = replace(plan, intervals=[])
    assert plan.destination
    if "gap" in plan.problem.observables and (verdict := _for_a_slower_mode(plan, found, run)).objection:
        return verdict
    if plan.problem.chain.until:
        return _by_lifetime(plan, found, run) if plan.destination.contenders else Verdict()
    if plan.destination.forgets:
        return Verdict() if plan.problem.observables == ("gap",) else _from_the_opposite(plan, found, run)
    return _by_growth(plan, found, run) if plan.destination.contenders else Verdict()


def _from_the_opposite(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> Verdict:
    """Start with every site in its least likely state. A cheap run mostly comes near enough."""
    problem, destination = replace(plan.problem, observables=("density",), bounded=False), plan.destination
    assert destination and found.state
    if destination.absorbs or (destination.closed_class and not plan.stepper.linear):
        return Verdict()
    target, start = profile(found.state), opposite_start(problem, found.state, destination.closed_class)
    goal = replace(plan.goal, tolerance=_SETTLED, coarse_first=True, counted=True, near=target)
    plan = replace(plan, problem=problem, start=start, destination=replace(destination, entrance=None), goal=goal)
    rough = replace(plan, problem=_rough(problem, _ROUGH_CHI), goal=replace(goal, tolerance=_ROUGH_TOLERANCE))
    for attempt in rough, plan:
        rival = run(attempt).state
        if (distance := np.abs(profile(rival) - target).max() if rival else np.nan) <= NEAR:
            return Verdict()
    return Verdict(f"the state may be only long-lived, or chi too small: another start ends {distance:.2g} away")


def _for_a_slower_mode(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> Verdict:
    """A typical start may never visit a phase that is slow to be left."""
    assert found.state and plan.destination
    problem, goal = replace(plan.problem, observables=("gap",)), replace(plan.goal, opposite=True, counted=True)
    goal = replace(goal, tolerance=max(goal.tolerance, _ROUGH_TOLERANCE))
    rival = run(replace(plan, problem=problem, start=found.state, goal=goal))
    if not rival.done:
        return Verdict("the search for the gap from another start did not settle")
    own, other = found["gap"][-1], rival["gap"][-1]
    if own - other > _SAME_GAP * own + (rival.remaining + found.remaining) * problem.chain.rate_range[1]:
        return Verdict(f"another start relaxes at the rate {other:.3g}, more slowly than the gap; raise chi")
    return Verdict()


def _by_lifetime(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> Verdict:
    """Survivors that truncation has dropped, or that came too late to be seen, may outlive all others."""
    problem, destination, terms = plan.problem, plan.destination, gates_of(plan.problem).terms
    assert destination and found.state
    needs_state, own = bool(of_the_state(problem.observables)), hazard(problem, terms, found.state)
    rough = max(plan.goal.tolerance, _SAME_STATE / _GROWTH_MARGIN if needs_state else _ROUGH_TOLERANCE)
    (spread,) = destination.contenders  # over all that survivors can reach, so its tensors mark that set
    for start in spread, opposite_start(problem, found.state, spread.tensors):
        if not needs_state and _comes_near(replace(plan, start=start), found, run):
            continue
        for tolerance in sorted({rough, plan.goal.tolerance if needs_state else rough}, reverse=True):
            rival = run(replace(plan, start=start, goal=replace(plan.goal, tolerance=tolerance, counted=True)))
            if not rival.done or not rival.state:
                return Verdict("a run from another start, which may survive for longer, did not settle")
            if (distance := np.abs(profile(rival.state) - profile(found.state)).max()) <= _SAME_STATE:
                break
        assert rival.state
        if distance <= _SAME_STATE or not (needs_state or _tail_matters(found, rival, plan.goal.tolerance)):
            continue
        other = hazard(problem, terms, rival.state)
        uncertain = _GROWTH_MARGIN * (rival.remaining + found.remaining) + _GROWTH_NOISE
        margin = uncertain * terms.fastest_rate * len(terms.cells) if needs_state else math.inf
        if other < max(own / _SAME_HAZARD, own - margin):
            return Verdict("the state is only long-lived, or chi too small: the start can reach a longer survival")
        if distance > NEAR and _SAME_HAZARD * own < other and own < _RARE * terms.fastest_rate:
            return Verdict("another start stays in another phase, through which the target may be met sooner")
    return Verdict()


def _comes_near(plan: Plan, found: Entry, run: Callable[[Plan], Entry]) -> bool:
    """A cheap run that ends where the survivors are. It is of no use where hardly any were left."""
    assert found.state
    if not found.solution.notes["survivors"] > _ROUGH_TOLERANCE:
        return False
    goal = replace(plan.goal, tolerance=_ROUGH_TOLERANCE, counted=True, near=(target := profile(found.state)))
    rough = _rough(replace(plan.problem, observables=("density",)), 2 * _ROUGH_CHI)
    rival = run(replace(plan, problem=replace(rough, cutoff=plan.problem.cutoff), goal=goal)).state
    return bool(rival and np.abs(profile(rival) - target).max() <= NEAR)


def _rough(problem: Problem, chi: int) -> Problem:
    assert problem.chi and problem.dt
    dt = max(problem.dt, 1 / gates_of(problem).terms.fastest_rate)
    return replace(problem, chi=min(problem.chi, chi), dt=dt, cutoff=max(problem.cutoff, _ROUGH_CUTOFF))


def _tail_matters(found: Entry, rival: Entry, tolerance: float) -> bool:
    """Whether the last survivors could move the mean time, if they lived as long as the rival does."""
    mean, life = found["passage_time"][-1], rival["passage_time"][-1]
    left = found.solution.notes["survivors"] + found["discarded"][-1] * (life > _FAR_LONGER * mean)
    return bool(left * max(life, mean) > tolerance * mean)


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
