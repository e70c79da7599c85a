"""Runs from other starts, which could end elsewhere. Nothing else shows that a settled state is only long-lived.

Only algorithm.py calls these, each with the run that has found a result, and that result.
"""

import math
from dataclasses import replace

import numpy as np

from ctebd.algorithms.algorithm import Result, Verdict
from ctebd.algorithms.tebd.lifetime import hazard
from ctebd.algorithms.tebd.run import Run, state_of
from ctebd.algorithms.tebd.starts import opposite_start
from ctebd.algorithms.tebd.watch import NEAR, profile
from ctebd.operators.terms import Terms, terms_of
from ctebd.states.mps import MPS
from ctebd.states.observables import Views, growth_rate

_ROUGH_CHI, _ROUGH_CUTOFF, _ROUGH_TOLERANCE = 4, 1e-6, 1e-3
_SETTLED = 1e-6  # a rival that has less change than this to come will not arrive
_GROWTH_MARGIN, _GROWTH_NOISE = 10, 1e-12  # times what is uncertain in the two states
_SAME_GAP = 0.02  # of it. What a typical start misses is a trap, and far slower.
_SAME_STATE = 1e-4  # between two profiles
_FAR_LONGER = 1e3  # times the mean: such a life makes up for having been cut away
_SAME_HAZARD, _RARE = 2.0, 1e-6  # a factor; a hazard below the second, in units of the fastest rate, is a rare event's
_UNSETTLED = "a run from another start, which may survive for longer, did not settle"


def contest_limit(run: Run, found: Result) -> Verdict:
    """`again` means that the only closed class outgrows the state that was found."""
    if run.destination.forgets:
        return _from_the_opposite(run, found)
    if not run.destination.contenders:
        return Verdict()
    return _by_decay(run, found) if run.destination.dies else _by_growth(run, found)


def contest_gap(run: Run, steady: MPS, found: Result) -> Verdict:
    """A typical start may never visit a phase that is slow to be left."""
    rival = _to(run, max(run.goal.tolerance, _ROUGH_TOLERANCE)).slowest_mode(
        opposite_start(steady, run.cells, run.inside), steady
    )
    if not rival.done:
        return Verdict("the search for the gap from another start did not settle")
    uncertain = (rival.remaining + found.remaining) * run.classes.operator.chain.rate_range[1]
    if found.value - rival.value > _SAME_GAP * found.value + uncertain:
        return Verdict(f"another start relaxes at the rate {rival.value:.3g}, more slowly than the gap; raise chi")
    return Verdict()


def contest_lifetime(run: Run, found: Result) -> Verdict:
    """Survivors that truncation has dropped, or that came too late to be seen, may outlive all others."""
    for start in _other_survivors(run, found):
        # A cheap run that ends where the survivors are is of no use where hardly any were left.
        if found.total > _ROUGH_TOLERANCE:
            rough = _roughly(_to(run, _ROUGH_TOLERANCE), 2 * _ROUGH_CHI, run.settings.cutoff)
            if _approach(rough, start, found) <= NEAR:
                continue
        rival = _to(run, max(run.goal.tolerance, _ROUGH_TOLERANCE)).lifetime(start)
        if not rival.done:
            return Verdict(_UNSETTLED)
        # Could the last survivors move the mean time, if they lived as long as the rival does?
        left = found.total + (found.discarded if rival.value > _FAR_LONGER * found.value else 0.0)
        matters = left * max(rival.value, found.value) > run.goal.tolerance * found.value
        if matters and (verdict := _by_hazard(run, found, rival, margin=math.inf)).objection:
            return verdict
    return Verdict()


def _from_the_opposite(run: Run, found: Result) -> Verdict:
    """Start with every site in its least likely state. A cheap run mostly comes near enough."""
    destination = run.destination
    if destination.absorbs or (destination.closed_class and not run.stepper.linear):
        return Verdict()
    start = opposite_start(state_of(found), run.cells, destination.closed_class)
    settings = replace(run.settings, bounded=False)
    run = replace(run, settings=settings, destination=replace(destination, entrance=None), coarse_first=True)
    rough = _roughly(_to(run, _ROUGH_TOLERANCE), _ROUGH_CHI, max(settings.cutoff, _ROUGH_CUTOFF))
    for attempt in rough, _to(run, _SETTLED):
        if (distance := _approach(attempt, start, found)) <= NEAR:
            return Verdict()
    return Verdict(f"the state may be only long-lived, or chi too small: another start ends {distance:.2g} away")


def _by_decay(run: Run, found: Result) -> Verdict:
    """Where all dies, the state that dies most slowly is the limit."""
    for start in _other_survivors(run, found):
        rough = max(run.goal.tolerance, _SAME_STATE / _GROWTH_MARGIN)
        for tolerance in sorted({rough, run.goal.tolerance}, reverse=True):
            if not (rival := _to(run, tolerance).relaxation(start)).done:
                return Verdict(_UNSETTLED)
            if _distance(rival, found) <= _SAME_STATE:
                break
        uncertain, terms = _GROWTH_MARGIN * (rival.remaining + found.remaining) + _GROWTH_NOISE, _terms(run)
        if (verdict := _by_hazard(run, found, rival, uncertain * terms.fastest_rate * len(terms.cells))).objection:
            return verdict
    return Verdict()


def _other_survivors(run: Run, found: Result) -> list[MPS]:
    """The contender is spread over all that survivors can reach, so its tensors mark that set."""
    spreads = run.destination.contenders
    return [start for own in spreads for start in (own, opposite_start(state_of(found), run.cells, own.tensors))]


def _by_hazard(run: Run, found: Result, rival: Result, margin: float) -> Verdict:
    if (distance := _distance(rival, found)) <= _SAME_STATE:
        return Verdict()
    own, other = (hazard(_terms(run), state_of(result)) for result in (found, rival))
    if other < max(own / _SAME_HAZARD, own - margin):
        return Verdict("the state is only long-lived, or chi too small: the start can reach a longer survival")
    if distance > NEAR and _SAME_HAZARD * own < other and own < _RARE * _terms(run).fastest_rate:
        return Verdict("another start stays in another phase, through which the target may be met sooner")
    return Verdict()


def _by_growth(run: Run, found: Result) -> Verdict:
    """The class that grows fastest wins, however slowly it is reached."""
    operator, destination = run.classes.operator, run.destination
    first = replace(run, destination=destination.if_closed_wins or destination)
    rivals = [own.relaxation(start) for own, start in zip([first, run], destination.contenders, strict=False)]
    if not all(rival.done for rival in rivals):
        return Verdict("a run from another start, which the tilt may favour, did not settle")
    own, *others = (growth_rate(Views(result.state, operator)) for result in (found, *rivals) if result.state)
    uncertain = [_GROWTH_MARGIN * (rival.remaining + found.remaining) + _GROWTH_NOISE for rival in rivals]
    leads = np.subtract(others, own) - operator.largest_growth_rate * np.array(uncertain)
    if destination.if_closed_wins and others[0] - own >= max(0, *leads):
        return Verdict(again=bool(leads[0] > 0 or _distance(rivals[0], found) > NEAR))
    if max(leads) > 0:
        return Verdict("the state is only long-lived: the start can reach configurations whose weight grows faster")
    return Verdict()


def _approach(run: Run, start: MPS, found: Result) -> float:
    """How near a relaxation from this start comes. It ends as soon as that is near enough."""
    target = profile(state_of(found))
    goal = replace(run.goal, suffices=lambda watch: np.abs(watch.judge.terms[-1] - target).max() <= NEAR)
    rival = replace(run, goal=goal).relaxation(start)
    return _distance(rival, found) if rival.done else math.nan


def _to(run: Run, tolerance: float) -> Run:
    return replace(run, goal=replace(run.goal, tolerance=tolerance, counted=True))


def _roughly(run: Run, chi: int, cutoff: float) -> Run:
    assert run.settings.chi and run.settings.dt
    dt = max(run.settings.dt, 1 / _terms(run).fastest_rate)
    return replace(run, settings=replace(run.settings, chi=min(run.settings.chi, chi), dt=dt, cutoff=cutoff))


def _distance(one: Result, other: Result) -> float:
    return float(np.abs(profile(state_of(one)) - profile(state_of(other))).max())


def _terms(run: Run) -> Terms:
    return terms_of(run.classes.operator, run.settings.merge)
