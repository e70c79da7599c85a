"""What the rates say about a trap that no sampled history has met. However rare it is, it can rule a mean time."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.listed import Listing, listing_of
from ctebd.solvers.exact.configurations import most_configurations, reachable
from ctebd.solvers.exact.generator import Generator
from ctebd.solvers.exact.limit import lifetime, long_time_limit
from ctebd.solvers.exact.work import NotConverged, Work
from ctebd.solvers.problem import Start, uniform_start

_MOST_CONFIGURATIONS, _MOST_SECONDS = 2**16, 2.0  # of the whole vector that checks a sample
_MOST_MOVES = 10**5  # of the linear program


def deciding_part(chain: Chain) -> tuple[Chain, np.ndarray]:
    """The chain without the moves that can never affect the target, and which sites are left."""
    assert chain.until
    needs = [(np.full(chain.until.sites.size, chain.N), chain.until.sites.ravel())]  # node N is the target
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
    return replace(chain, events=tuple(events)), decides


def exact_mean_time(chain: Chain, decides: np.ndarray, initial: Start) -> float | None:
    """From the whole vector on the sites that decide it. None unless that is quick."""
    start = uniform_start(chain) if initial == "steady" else initial
    if isinstance(start, MPS) and start.bond_dimension == 1:
        weights = np.where(decides[:, None], np.array(start.tensors)[:, 0, :, 0], np.eye(chain.d)[0])
        start = MPS.product(weights / weights.sum(axis=1, keepdims=True))
    most, work = most_configurations(chain.N, _MOST_CONFIGURATIONS), Work(_MOST_SECONDS)
    try:
        listing = listing_of(chain, start, most)
        if listing and initial == "steady":
            if not (free := reachable(chain.before_start(), listing, most)):
                return None
            vector = long_time_limit(Generator.of(chain.before_start(), 0.0, free), free.start, work).vector
            listing = Listing(free.table[vector > 0], vector[vector > 0])
        if not (listing and (found := reachable(chain, listing, most))):
            return None
        return lifetime(Generator.of(chain, 0.0, found), found.start, work)[0]
    except NotConverged:
        return None


def longest_mean_time(chain: Chain) -> float:
    """A bound on the mean time from any configuration, if no move can ever be undone. Otherwise inf.

    It is the least range of a sum f of numbers for each site's state that every move lowers by its mean waiting time.
    Then f falls at a rate of at least 1 until the target is met.
    """
    from scipy.optimize import linprog  # slow to import

    assert chain.until
    size, rows, last_wait = chain.N * chain.d, [], 0.0
    if sum(len(event.places) for event in chain.events) > _MOST_MOVES:
        return math.inf
    for event in chain.events:
        for sites, rate in zip(chain.sites(event).tolist(), chain.rates(event, 0.0).tolist(), strict=True):
            if chain.until.local and () in chain.until.threats(sites, event.target, event.source):
                continue  # it could only happen in the target
            if chain.until.local and () in chain.until.threats(sites, event.source, event.target):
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
