"""Dense references for small chains, built from a chain's events alone and with none of the package's numerics."""

import itertools

import numpy as np
from scipy.linalg import expm

from ctebd.models.chain import Chain, Event
from ctebd.models.expression import parse
from ctebd.models.rates import Places, rates_from, worked_out


def configurations(N, d=2):
    """Every configuration, shaped (index, site). Site 1 is the most significant digit."""
    return np.array(list(itertools.product(range(d), repeat=N)))


def driven(text, places):
    """The rates of an event, from an expression in t and the place i."""
    every = np.arange(places)
    where = Places(every[:, None], "place", every, every)
    return rates_from(worked_out(parse(text), {}, places, where, text), where, text)


def _rates(event, time):
    return event.rates(np.array([time]))[0] if callable(event.rates) else event.rates


def _add(matrix, event, place, rate, table, d, tilt):
    digits = d ** np.arange(table.shape[1])[::-1]
    sites = slice(place, place + len(event.source))
    before = table[(table[:, sites] == event.source).all(axis=1)]
    after = before.copy()
    after[:, sites] = event.target
    matrix[after @ digits, before @ digits] += rate * np.exp(tilt * event.count)
    matrix[before @ digits, before @ digits] -= rate


def generator(chain, time=0.0, tilt=0.0):
    """H of dP/dt = H P."""
    table = configurations(chain.N, chain.d)
    matrix = np.zeros((len(table), len(table)))
    for event in chain.events:
        for place, rate in enumerate(_rates(event, time)):
            _add(matrix, event, place, rate, table, chain.d, tilt)
    return matrix


def bond_terms(chain, time=0.0, tilt=0.0):
    """The terms of H, with each one-site event shared equally by the bonds beside it."""
    table = configurations(2, chain.d)
    terms = np.zeros((chain.N - 1, len(table), len(table)))
    for event in chain.events:
        for place, rate in enumerate(_rates(event, time)):
            bonds = [b for b in (place - 1, place) if 0 <= b < chain.N - 1] if len(event.source) == 1 else [place]
            for bond in bonds:
                _add(terms[bond], event, place - bond, rate / len(bonds), table, chain.d, tilt)
    return terms


def evolve(chain, vector, time, tilt=0.0):
    """exp(H time) vector, for constant rates."""
    return expm(generator(chain, tilt=tilt) * time) @ vector


def sweep(gates, vector):
    """One gate on each bond from left to right, then from right to left. `vector` may also be a matrix."""
    d = round(np.sqrt(len(gates[0])))
    for bond in [*range(len(gates)), *reversed(range(len(gates)))]:
        vector = (gates[bond] @ vector.reshape(d**bond, d * d, -1)).reshape(vector.shape)
    return vector


def trotter(chain, vector, dt, steps, tilt=0.0, start=0.0):
    """The product of the gates that TEBD applies, with no truncation. Rates are taken at each step's midpoint."""
    for step in range(steps):
        if step == 0 or chain.time_dependent:
            gates = [expm(term * dt / 2) for term in bond_terms(chain, start + (step + 0.5) * dt, tilt)]
        vector = sweep(gates, vector)
    return vector


def steady(chain):
    """The steady state of a chain that has only one."""
    matrix = generator(chain)
    matrix[0] = 1.0
    return np.linalg.solve(matrix, np.eye(len(matrix))[0])


def density(vector, N, d=2):
    return vector @ (configurations(N, d) > 0) / vector.sum()


def tasep(N, alpha, beta, hop=1.0):
    """The TASEP, with entries counted."""
    first, last = np.eye(1, N)[0], np.eye(1, N, N - 1)[0]
    events = (
        Event((0,), (1,), alpha * first, count=1.0, flow=1, boundary="left"),
        Event((1, 0), (0, 1), hop * np.ones(N - 1), flow=1),
        Event((1,), (0,), beta * last, flow=1, boundary="right"),
    )
    return Chain(N, ("0", "1"), events)


def random_chain(rng, N, d=2, events=6):
    """Random one- and two-site events, with rates that differ from place to place."""
    chosen = []
    for _ in range(events):
        width = int(rng.integers(1, 3))
        source, target = (tuple(map(int, row)) for row in rng.permutation(configurations(width, d))[:2])
        chosen.append(Event(source, target, rng.uniform(0.1, 1.5, N + 1 - width), count=float(rng.integers(-1, 2))))
    return Chain(N, tuple(map(str, range(d))), tuple(chosen))
