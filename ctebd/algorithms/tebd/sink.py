"""Take a target that is not local, such as the empty lattice, out of an evolution. No gate sees all sites."""

import math

import numpy as np

from ctebd.algorithms.tebd.engine import Engine
from ctebd.algorithms.tebd.svd import SvdEngine
from ctebd.operators.operator import Operator
from ctebd.operators.terms import Terms
from ctebd.states.mps import MPS, scaled
from ctebd.states.signed import summed, total

_INTERVAL = 4.0  # in units of the fastest rate: in that time it cannot outgrow the survivors by much
_NEGLIGIBLE, _HARMLESS = 1e-15, 0.1  # of the total: in a state that is measured, and in one that only goes on
_VISITS_PER_LOAD = 3


def absorbs(operator: Operator) -> bool:
    """Whether nothing leads out of its target, which is not local."""
    assert operator.target
    events = operator.chain.events
    return not any(event.places.size and operator.target.is_left_by(event.source, event.target) for event in events)


def refusal(operator: Operator) -> str | None:
    """Why steps cannot take the operator's target out, or None."""
    if operator.target and not operator.target.local and len(operator.target.choices[0]) > 1 and not absorbs(operator):
        return "until: the reactions can lead out of this target again, and steps in time would miss short visits to it"
    return None


class Sink:
    """Subtracts what is in the target from an engine: at intervals if nothing can leave it, or else after every step.

    In the second case the target must be one configuration.
    """

    def __init__(self, operator: Operator, terms: Terms) -> None:
        assert terms.sunk is not None and not refusal(operator)
        self.absorbs, self._interval = absorbs(operator), _INTERVAL / terms.fastest_rate
        self._sizes, self._sunk = terms.cells.sizes, terms.sunk
        self._target = MPS.product(terms.sunk)
        self._step: tuple[np.ndarray, np.ndarray, MPS] | None = None  # some gates, and where they take the target

    def next_stop(self, steps: int, dt: float) -> int:
        """What can leave the target must be removed at every step. What cannot may wait."""
        every = max(1, math.floor(self._interval / dt)) if self.absorbs else 1
        return (steps // every + 1) * every

    def drain(self, engine: Engine, gates: np.ndarray, index: np.ndarray, fully: bool) -> int:
        """Returns its cost in visits. The gates are those of the last step, U.

        With e the target, P becomes U (P - a e) - a e, where `a` leaves nothing in e. That is symmetric in time,
        so the error stays even in dt.
        """
        state = engine.state()
        log_scale = float(np.nan_to_num(state.log_total()))
        state = scaled(state, -log_scale)
        inside = total(state, self._sunk)
        if self.absorbs and abs(inside) <= (_NEGLIGIBLE if fully else _HARMLESS):
            return 1
        if self.absorbs:
            engine.load(scaled(summed([state, self._part_of(state, inside)], [1.0, -1.0]), log_scale))
        else:
            moved = self._moved(gates, index)
            amount = inside / (1 + total(moved, self._sunk))
            engine.load(scaled(summed([state, moved, self._target], [1.0, -amount, -amount]), log_scale))
        return 1 + _VISITS_PER_LOAD

    def _part_of(self, state: MPS, inside: float) -> MPS:
        """That in the target, whose total is `inside`."""
        if self._sunk.sum(axis=1).max() == 1:
            return MPS([inside * self._target.tensors[0], *self._target.tensors[1:]])
        return MPS([own * sunk[:, None] for own, sunk in zip(state.tensors, self._sunk, strict=True)], state.log_scale)

    def _moved(self, gates: np.ndarray, index: np.ndarray) -> MPS:
        if not (self._step and np.array_equal(self._step[0], gates) and np.array_equal(self._step[1], index)):
            engine = SvdEngine(
                self._target, self._target.d**3, _NEGLIGIBLE, self._sizes
            )  # two sweeps make no larger bond
            engine.advance(gates, index, 1)
            self._step = gates, index, engine.state()
        return self._step[2]
