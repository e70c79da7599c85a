"""Sites that others let change, and that affect nothing themselves, such as the last one of the East model.

Where all that happens on such a site is one tilted generator W times a function of other sites, H commutes with W, and
the site is in the leading vector of W. If it is seldom allowed to change, another eigenvalue of H lies within round-off
of the leading one. Adding W by itself moves that one away, and leaves both leading vectors of H as they are.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.operators.operator import Operator

Moves = dict[tuple[int, int, float], float]  # from, to and count, each with its rate
_ROUND_OFF = 1e-14


def loosened(operator: Operator) -> tuple[Operator, float]:
    """With its passive sites free to change, and what that adds to the growth. All configurations must mix."""
    if not operator.tilt or operator.chain.capacities:
        return operator, 0.0
    chain, growth = _loosened(operator.chain, operator.tilt)
    return operator if chain is operator.chain else replace(operator, chain=chain), growth


@lru_cache(maxsize=2)
def _loosened(chain: Chain, tilt: float) -> tuple[Chain, float]:
    rates: dict[tuple[int, int, float], np.ndarray] = defaultdict(lambda: np.zeros(chain.N))
    growth = 0.0
    for site, moves in _passive(chain).items():
        matrix = np.zeros((chain.d, chain.d))
        for (source, target, count), rate in moves.items():
            rates[source, target, count][site] = rate
            matrix[target, source] += rate * math.exp(tilt * count)
            matrix[source, source] -= rate
        growth += float(np.linalg.eigvals(matrix).real.max())
    events = [Event((source,), (target,), own, count) for (source, target, count), own in rates.items()]
    return replace(chain, events=(*chain.events, *events)) if events else chain, growth


def _passive(chain: Chain) -> dict[int, Moves]:
    """Those that can change only on some condition, each with its moves under one of them."""
    is_passive = np.ones(chain.N, dtype=bool)
    for event in chain.events:
        changes = np.not_equal(event.source, event.target)
        is_passive[chain.sites(event)[:, ~changes | (changes.sum() > 1)]] = False
    by_condition: dict[int, dict[frozenset, Moves]] = defaultdict(lambda: defaultdict(lambda: defaultdict(float)))
    for event in chain.events:
        column, sites = int(np.not_equal(event.source, event.target).argmax()), chain.sites(event)
        chosen, move = is_passive[sites[:, column]], (event.source[column], event.target[column], event.count)
        for own, rate in zip(sites[chosen].tolist(), chain.rates(event, 0.0)[chosen].tolist(), strict=True):
            condition = frozenset(zip(own, event.source, strict=True)) - {(own[column], move[0])}
            by_condition[own[column]][condition][move] += rate
    passive = {}
    for site, conditions in by_condition.items():
        first, *others = conditions.values()
        if frozenset() not in conditions and all(_are_in_proportion(first, other) for other in others):
            passive[site] = first
    return passive


def _are_in_proportion(one: Moves, other: Moves) -> bool:
    if one.keys() != other.keys():
        return False
    ratios = [one[move] / other[move] for move in one]
    return max(ratios) <= min(ratios) * (1 + _ROUND_OFF)
