"""Seconds of sampling as a formula, fitted on one core of an x86-64 server. It loads no compiler."""

import math

import numpy as np

from ctebd.models.chain import Chain
from ctebd.solvers.cost import Cost
from ctebd.solvers.problem import Problem

CALL = 1.5e-4  # of the event loop, with the Python around it
STEP, GROUP = 1.2e-8, 1e-9  # an attempt or the end of a segment, and for each group of rates that it scans
WATCHER = 2e-9  # a move that is told of a change
LISTING = 6e-9  # for each move and site, when a trajectory starts
SAMPLE = 2e-9  # for each site
LINE = 8e-9  # of a rate's program
_MOMENTS = 32  # at which a rate that depends on time is looked at


def event_seconds(chain: Chain) -> float:
    """Two sites change, and each leaves one state and enters another."""
    return WATCHER * 4 * sum(len(event.places) * len(event.source) for event in chain.events) / (chain.N * chain.d)


def cost(problem: Problem) -> Cost:
    chain, count, end = problem.chain, problem.trajectories, problem.last_finite_time
    moves = sum(len(event.places) for event in chain.events)
    rate, per_event = _events_per_time(chain, end), STEP + event_seconds(chain)
    pairs = chain.N**2 * ("correlation" in problem.observables)
    sample = SAMPLE * (chain.N + moves + pairs / 50)
    finite = sum(time < math.inf for time in problem.times)
    seconds = count * (rate * end * per_event + finite * sample + bool(finite) * LISTING * (chain.N + moves))
    # Fluctuations last for about as long as a particle takes to cross the lattice.
    relaxation = (chain.N + 4) * chain.N / 4 * per_event
    searches = (math.inf in problem.times) + (problem.initial == "steady")
    seconds += searches * (1000 * CALL + (count + 1500) * relaxation)
    whole = chain.d**chain.N if "probabilities" in problem.observables else 0
    return Cost(seconds + 10 * CALL, 2**21 + 100 * moves + 8 * len(problem.times) * (pairs + whole + moves))


def _events_per_time(chain: Chain, end: float) -> float:
    """With the sites independent, and as full as they can be while particles still move freely."""
    density = (1 - 1 / chain.d) / chain.footprint
    shares = np.array([1 - density, *[density / (chain.d - 1)] * (chain.d - 1)])
    times = (np.arange(_MOMENTS) + 0.5) * end / _MOMENTS if chain.time_dependent else np.zeros(1)
    return float(sum(e.rates_at(times).mean(axis=0).sum() * shares[list(e.source)].prod() for e in chain.events))
