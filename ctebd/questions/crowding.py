"""Whether a capacity is too low. Every run of a model that is not `bounded` looks, whatever it is asked for."""

import math
from collections.abc import Sequence

import numpy as np

from ctebd.operators.operator import Operator
from ctebd.questions.problem import Problem
from ctebd.states.observables import Views
from ctebd.states.state import State

# A variable over sites, which becomes a warning and is not stored: about how many particles each lacks room for.
CROWDING = "crowding"
_LOOKS, _LOOKS_PER_DOUBLING = 12, 2  # at earlier times
_MATTERS = 0.1  # of the accuracy


def crowding(state: State, operator: Operator, time: float) -> np.ndarray:
    """For each site, its capacity times the largest share of an event's rate that it has no room for."""
    chain, views = operator.chain, Views(state, operator, time)
    shares = np.zeros(chain.N)
    for event in chain.events:
        if event.change and max(event.change.steps) > 0:
            blocked = np.maximum(views.blocked(event), 0.0)
            # Where an event is hardly ever tried, its share would be one error over another.
            least = chain.rates(event, time if time < math.inf else 0.0) / chain.d
            attempts = np.maximum(views.flux(event) + blocked.sum(axis=1), least)
            np.fmax.at(shares, chain.sites(event), blocked / np.where(attempts > 0, attempts, 1.0)[:, None])
    return shares * chain.capacities


def times_to_look_at(problem: Problem) -> Sequence[float]:
    """Its finite times and some earlier ones, since a site may have been full in between. Longer runs share them."""
    times = problem.finite_times
    if not (problem.chain.may_overflow and problem.last_finite_time):
        return times
    last = math.ceil(_LOOKS_PER_DOUBLING * math.log2(times[-1])) - 1
    return sorted({*times, *(2.0 ** ((last - look) / _LOOKS_PER_DOUBLING) for look in range(_LOOKS))})


def crowding_warning(by_site: np.ndarray, capacities: Sequence[int], accuracy: float) -> str:
    """From `CROWDING` at each time. Empty if it is too small to matter."""
    worst = np.fmax.reduce(by_site, axis=0, initial=0.0)
    if not (full := np.flatnonzero(worst > _MATTERS * accuracy)).size:
        return ""
    site, others = int(worst.argmax()), f" and at {len(full) - 1} other site(s)" * (len(full) > 1)
    return (
        f"overflow: the capacity of {capacities[site]} blocks events at site {site + 1}{others}, which may shift a "
        f"mean number by {min(worst[site], capacities[site]):.1g} or more; raise it, or give the model bounded: true"
    )
