"""Rates that depend on time, as operators with constant ones.

A step is two half steps, each with its own mixture of the rates at the two Gauss points. That is of fourth order
(Blanes and Moan's commutator-free method). No step passes a time at which a rate jumps or bends sharply.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ctebd.algorithms.status import NotConverged
from ctebd.models.chain import Chain
from ctebd.models.pieces import Unresolved, resolve
from ctebd.models.rates import DrivenRate
from ctebd.operators.operator import Operator

_NODES = 0.5 + np.array([-1, 1]) / math.sqrt(12)
_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)


def halves(operator: Operator, time: float, length: float) -> list[Operator]:
    """The operators for the two halves of a step. Beside a steep change a rate of theirs may be slightly negative."""
    chain = operator.chain
    rates = {
        event: _MIXTURES @ event.rates(time + length * _NODES)
        for event in chain.events
        if isinstance(event.rates, DrivenRate)
    }
    events = [
        [replace(own, rates=rates[own][half]) if own in rates else own for own in chain.events] for half in (0, 1)
    ]
    return [replace(operator, chain=replace(chain, events=tuple(own))) for own in events]


def stops(chain: Chain, since: float, times: Sequence[float], parts: int) -> np.ndarray:
    """The times at which steps must end. Each piece on which the rates are smooth is cut into so many parts.

    Raises NotConverged.
    """
    if not chain.time_dependent or times[-1] == since:
        return np.array(times)
    try:
        edges = resolve(chain, [since, *times]).edges
    except Unresolved as error:
        raise NotConverged(str(error)) from None
    return np.concatenate([np.linspace(*piece, parts + 1)[1:] for piece in pairwise(edges[edges >= since])])
