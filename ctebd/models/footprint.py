"""Particles that cover several sites, and are tracked by the first of them."""

from dataclasses import replace

import numpy as np

from ctebd.models.chain import Chain, Event
from ctebd.models.errors import ModelError
from ctebd.models.rates import DrivenRate


def extended(chain: Chain, footprint: int) -> Chain:
    """A TASEP of one-site particles, with room kept in front of each for the rest of it."""
    N, ring = chain.N, chain.lattice.periodic
    if chain.lattice.edges:
        raise ModelError("footprint: particles cover several sites on a chain or a ring, but not on a graph")
    if footprint > N - ring:
        raise ModelError(f"footprint: {footprint} sites are too many for a {chain.lattice.label} lattice of N = {N}")
    events = []
    for event in chain.events:
        if event.span == 2:
            blocked = N if ring else N - footprint  # from there on, nothing can be ahead of a particle
            rates, ahead = _within(event, 0, blocked, blocked), (0, 1, footprint)
            events.append(Event((1, 0, 0), (0, 1, 0), rates, event.count, event.flow, None, ahead, footprint + 1))
            events.append(replace(event, rates=_within(event, blocked, N - 1, N - 1 + ring)))
        elif event.boundary == "left":
            behind, rates = (0,) * (footprint - 1), _within(event, 0, 1, N + 1 - footprint)
            events.append(replace(event, source=(0, *behind), target=(1, *behind), rates=rates, width=footprint))
        else:
            events.append(event)
    return replace(chain, events=tuple(event for event in events if event.places.size), footprint=footprint)


def _within(event: Event, start: int, stop: int, total: int) -> np.ndarray | DrivenRate:
    """The event's rates over `total` places, and zero outside a range of them."""
    inside = (np.arange(total) >= start) & (np.arange(total) < stop)
    return event.rates.only(inside) if isinstance(event.rates, DrivenRate) else event.rates[:total] * inside
