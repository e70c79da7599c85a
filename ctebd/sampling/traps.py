"""What the rates say about a trap that no sampled history has met. However rare it is, it can rule a mean time."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ctebd.algorithms.algorithm import Start
from ctebd.algorithms.exact.algorithm import Exact, listed, steady_start
from ctebd.algorithms.journal import Checkpoints, Journal
from ctebd.algorithms.status import NotConverged
from ctebd.classes.classes import Classes
from ctebd.operators.configurations import most_configurations
from ctebd.operators.operator import Operator
from ctebd.states.initial import Initial, uniform
from ctebd.states.mps import MPS
from ctebd.states.particles import Particles
from ctebd.states.state import State

_MOST_CONFIGURATIONS, _MOST_SECONDS = 2**16, 2.0  # of the whole vector that checks a sample
_MOST_MOVES = 10**5  # of the linear program


def deciding_part(operator: Operator) -> tuple[Operator, np.ndarray]:
    """The operator without the moves that can never affect the target, and which sites are left."""
    chain, target = operator.chain, operator.target
    assert target
    needs = [(np.full(target.sites.size, chain.N), target.sites.ravel())]  # node N is the target
    for event in chain.events:
        sites = chain.sites(event)
        changed = sites[:, np.not_equal(event.source, event.target)]
        needs.append((np.repeat(changed, sites.shape[1]), np.tile(sites, changed.shape[1]).ravel()))
    site, needed = map(np.concatenate, zip(*needs, strict=True))
    graph = sparse.csr_array((np.ones(len(site)), (site, needed)), shape=(chain.N + 1,) * 2)
    decides = np.isin(np.arange(chain.N), breadth_first_order(graph, chain.N, return_predecessors=False))
    events = []
    for event in chain.events:
        assert isinstance(event.rates, np.ndarray)
        rates, changed = event.rates.copy(), chain.sites(event)[:, np.not_equal(event.source, event.target)]
        rates[event.places[~decides[changed].any(axis=1)]] = 0.0
        events.append(replace(event, rates=rates))
    return replace(operator, chain=replace(chain, events=tuple(events))), decides


def exact_mean_time(operator: Operator, decides: np.ndarray, initial: Initial) -> float | None:
    """From the whole vector on the sites that decide it. None unless that is quick."""
    chain = operator.chain
    start = uniform(chain) if initial == "steady" else initial
    if isinstance(start, MPS) and start.bond_dimension == 1:
        weights = np.where(decides[:, None], np.array(start.tensors)[:, 0, :, 0], np.eye(chain.d)[0])
        start = MPS.product(weights / weights.sum(axis=1, keepdims=True))
    first = operator.before_start if initial == "steady" else operator
    if not listed(first, start, most_configurations(chain.N, _MOST_CONFIGURATIONS)):
        return None

    def vector() -> MPS | Particles | State:
        return steady_start(operator, _MOST_SECONDS, start) if initial == "steady" else start

    with suppress(NotConverged):
        result = Exact(Journal(Checkpoints()), _MOST_SECONDS).lifetime(
            operator, Start(Classes(operator, start), vector)
        )
        return result.value if result.done else None
    return None


def longest_mean_time(operator: Operator) -> float:
    """A bound on the mean time from any configuration, if no move can ever be undone. Otherwise inf.

    It is the least range of a sum f of numbers for each site's state that every move lowers by its mean waiting time.
    Then f falls at a rate of at least 1 until the target is met.
    """
    from scipy.optimize import linprog  # slow to import

    chain, target = operator.chain, operator.target
    assert target
    size, rows, last_wait = chain.N * chain.d, [], 0.0
    if chain.capacities or sum(len(event.places) for event in chain.events) > _MOST_MOVES:
        return math.inf
    for event in chain.events:
        for sites, rate in zip(chain.sites(event).tolist(), chain.rates(event, 0.0).tolist(), strict=True):
            if target.local and () in target.threats(sites, event.target, event.source):
                continue  # it could only happen in the target
            if target.local and () in target.threats(sites, event.source, event.target):
                last_wait = max(last_wait, 1 / rate)
            else:
                rows.append((np.multiply(sites, chain.d) + np.array([event.target, event.source]), 1 / rate))
    if not rows:
        return last_wait
    # The unknowns are the number of each site and state, and then the largest of each site.
    changes = sparse.lil_array((len(rows), size + chain.N))
    for row, ((after, before), _) in enumerate(rows):
        changes[row, after[after != before]], changes[row, before[after != before]] = 1.0, -1.0
    largest = sparse.hstack([sparse.eye_array(size), -sparse.kron(sparse.eye_array(chain.N), np.ones((chain.d, 1)))])
    waits = np.array([wait for _, wait in rows])
    limits = np.append(-waits / waits.min(), np.zeros(size))
    found = linprog(np.append(np.zeros(size), np.ones(chain.N)), sparse.vstack([changes, largest]), limits)
    return float(found.fun * waits.min()) + last_wait if found.success else math.inf
