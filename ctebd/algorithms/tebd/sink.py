"""Take the empty lattice out of an evolution whose operator removes it. No gate can, since none sees all sites."""

import math

import numpy as np

from ctebd.algorithms.tebd.engine import Engine
from ctebd.algorithms.tebd.svd import SvdEngine
from ctebd.models.chain import Chain
from ctebd.operators.terms import Terms
from ctebd.states.mps import MPS, scaled
from ctebd.states.signed import summed, total

_INTERVAL = 4.0  # in units of the fastest rate: in that time it cannot outgrow the survivors by much
_NEGLIGIBLE, _HARMLESS = 1e-15, 0.1  # of the total: in a state that is measured, and in one that only goes on
_VISITS_PER_LOAD = 3


def absorbs(chain: Chain) -> bool:
    """Whether nothing can happen on the empty lattice."""
    return all(any(event.source) or not event.places.size for event in chain.events)


class Sink:
    """Subtracts the empty state from an engine, after every step or, where nothing can leave it, at intervals."""

    def __init__(self, chain: Chain, terms: Terms) -> None:
        self.absorbs, self._interval = absorbs(chain), _INTERVAL / terms.fastest_rate
        self._sizes = terms.cells.sizes
        self._empty = MPS.product(np.eye(terms.cells.d)[[0] * len(terms.cells)])
        self._step: tuple[np.ndarray, np.ndarray, MPS] | None = None  # some gates, and where they take the empty state

    def next_stop(self, steps: int, dt: float) -> int:
        """What can leave the empty lattice must be removed at every step. What cannot may wait."""
        every = max(1, math.floor(self._interval / dt)) if self.absorbs else 1
        return (steps // every + 1) * every

    def drain(self, engine: Engine, gates: np.ndarray, index: np.ndarray, fully: bool) -> int:
        """Returns its cost in visits. The gates are those of the last step, U.

        With e the empty state, P becomes U (P - a e) - a e, where `a` leaves nothing in e. That is symmetric in time,
        so the error stays even in dt.
        """
        state = engine.state()
        log_scale = float(np.nan_to_num(state.log_total()))
        state = scaled(state, -log_scale)
        inside = total(state, among_empty=True)
        if self.absorbs and abs(inside) <= (_NEGLIGIBLE if fully else _HARMLESS):
            return 1
        if self.absorbs:
            engine.load(scaled(summed([state, self._empty], [1.0, -inside]), log_scale))
        else:
            moved = self._moved(gates, index)
            amount = inside / (1 + total(moved, among_empty=True))
            engine.load(scaled(summed([state, moved, self._empty], [1.0, -amount, -amount]), log_scale))
        return 1 + _VISITS_PER_LOAD

    def _moved(self, gates: np.ndarray, index: np.ndarray) -> MPS:
        if not (self._step and np.array_equal(self._step[0], gates) and np.array_equal(self._step[1], index)):
            engine = SvdEngine(
                self._empty, self._empty.d**3, _NEGLIGIBLE, self._sizes
            )  # two sweeps make no larger bond
            engine.advance(gates, index, 1)
            self._step = gates, index, engine.state()
        return self._step[2]
