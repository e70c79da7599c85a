"""Seconds of sampling as a formula, fitted on one core of an x86-64 server. It loads no compiler."""

import math

import numpy as np

from ctebd.algorithms.cost import Cost
from ctebd.models.chain import Chain, Event
from ctebd.questions.problem import Problem
from ctebd.states.grouping import distribution_of
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles

CALL = 3e-4  # of the event loop, with the Python around it
STEP, GROUP = 2.5e-8, 1.5e-9  # an attempt or the end of a segment, and for each group of rates that it scans
WATCHER = 5e-9  # a move that is told of a change
LISTING = 8e-9  # for each move and site, when a trajectory starts
SAMPLE = 2e-9  # for each site
LINE = 8e-9  # of a rate's program
_SEARCH_CALLS, _SEARCH_SAMPLES = 200, 1500  # what it takes to find that a steady state has relaxed
_SPACING = 2.0  # of the samples of a steady state, in the guessed relaxation times
_TYPICAL_FACTOR = 0.2  # of the largest rate that the numbers of particles can give
_MOMENTS = 32  # at which a rate that depends on time is looked at


def event_seconds(chain: Chain) -> float:
    """Two sites change, and each leaves one state and enters another."""
    if chain.capacities:  # each move that watches one of them is worked out anew, and so are the sums above it
        watching = sum(len(event.places) * len(event.source) for event in chain.events) / chain.N
        return WATCHER * watching * math.log2(2 + watching * chain.N)
    return WATCHER * 4 * sum(len(event.places) * len(event.source) for event in chain.events) / (chain.N * chain.d)


def cost(problem: Problem) -> Cost:
    """From mean-field guesses at the density and the relaxation time."""
    chain, count, end = problem.chain, problem.settings.trajectories, problem.last_finite_time + problem.longest_lag
    moves, totals = sum(len(event.places) for event in chain.events), _total_rates(chain, end)
    per_event, pairs = STEP + event_seconds(chain), chain.N**2 if "correlation" in problem.observables else 0
    sample, finite = SAMPLE * (chain.N + moves + pairs / 50), len(problem.finite_times)
    each = _activity(problem, totals, end) * end * per_event + finite * sample
    searches = 1 if problem.steady else 0
    if finite:
        each += LISTING * (chain.N + moves)
        if problem.initial == "steady":
            searches += 1
    seconds = 10 * CALL + count * each
    if searches:
        each = _activity(problem, totals, math.inf) * _relaxation_time(chain, totals) * per_event
        seconds += searches * (_SEARCH_CALLS * CALL + (count + _SEARCH_SAMPLES) * each)
    lagged = 3 * len(problem.lags) * chain.N
    seconds += count * len(problem.times) * lagged * SAMPLE
    whole = chain.d**chain.N if "probabilities" in problem.observables else 0
    return Cost(seconds, 2**21 + 200 * moves + 8 * len(problem.times) * (3 * pairs + whole + moves + 4 * lagged))


def _total_rates(chain: Chain, end: float) -> dict[Event, float]:
    """Over all places, and averaged over time."""
    times = (np.arange(_MOMENTS) + 0.5) * end / _MOMENTS if chain.time_dependent else np.zeros(1)
    return {event: float(event.rates_at(times).sum()) / len(times) for event in chain.events}


def _gain(event: Event) -> int:
    return event.source.count(0) - event.target.count(0)


def _activity(problem: Problem, totals: dict[Event, float], end: float) -> float:
    """Events per unit of time, with independent sites that are half full, or as full as the supply can make them."""
    chain, start = problem.chain, problem.initial
    if chain.capacities:
        return sum(totals.values()) * _TYPICAL_FACTOR
    density = (1 - 1 / chain.d) / chain.footprint
    if not any(_gain(event) > 0 and any(event.source) for event in totals):  # particles do not multiply
        supply = sum(total for event, total in totals.items() if _gain(event) > 0)
        speed = sum(total for event, total in totals.items() if any(event.source)) / chain.N
        given = density
        if isinstance(start, Particles):
            given = start.count / chain.N
        elif isinstance(start, MPS):
            distribution = distribution_of(start)
            some = [distribution.marginal([site])[0] for site in range(0, chain.N, 1 + chain.N // 16)]
            given = 1 - float(np.clip(np.mean(some), 0, 1))
        fed = supply * min(1 / speed if speed else math.inf, end / (2 * chain.N)) if supply else 0.0
        density = min(density, fed if supply and end == math.inf else given + fed)
    shares = np.array([1 - density, *[density / (chain.d - 1)] * (chain.d - 1)])
    return float(sum(total * shares[list(event.source)].prod() for event, total in totals.items()))


def _relaxation_time(chain: Chain, totals: dict[Event, float]) -> float:
    """Until a particle is made or lost, or has crossed the lattice by drift or by diffusion."""
    if chain.capacities:  # one particle decays at a d-th of the largest rate
        return _SPACING * chain.d / chain.rate_range[1]
    flows = np.array([(np.sum(event.flow), total / chain.N) for event, total in totals.items() if event.span > 1])
    hops, rates = flows.reshape(-1, 2).T
    length = chain.N if len(chain.lattice.edges) < 1.5 * chain.N else math.sqrt(chain.N)
    turnover = sum(total for event, total in totals.items() if _gain(event) and not event.boundary) / chain.N
    rate = turnover / 8 + abs(hops @ rates) / length + 2 * (hops**2 @ rates) / length**2
    return _SPACING / (float(rate) or chain.rate_range[0])
