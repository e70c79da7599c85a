"""Keep an evolution on the configurations that its start can reach.

Truncation and round-off put weight on others. There it stays, and under a tilt it may grow until it has taken over,
at any chi and dt. So the leak is measured at intervals, and projected out long before that.
"""

import math

import numpy as np

from ctebd.algorithms.snapshots import Resumable
from ctebd.algorithms.tebd.engine import Engine
from ctebd.classes.subset import confined, share

UNSEEN_LEAK = 1e-13  # a smaller one is the round-off of measuring it
_SMALL_LEAK, _LARGEST_LEAK = 1e-12, 1e-9  # below the first the interval doubles; above the second it is taken again
_SMALL_GROWTH, _LARGEST_GROWTH = 3, 100  # the same, as multiples of what the cuts dropped meanwhile


class Confinement(Resumable):
    """Checks an engine for a leak out of the set that the indicator marks, as seldom as is safe."""

    kept = ("interval", "discarded", "projections", "lost")

    def __init__(self, indicator: list[np.ndarray], chi: int, interval: float, keeps_total: bool) -> None:
        self.indicator, self.chi, self.keeps_total = indicator, chi, keeps_total
        self.interval = interval  # the time between two checks
        self.discarded = 0.0  # the engine's, at the last check
        self.projections = 0
        self.lost = 0.0  # leaks that grew too large within one step, so that they may have crowded out the truth

    def check(self, engine: Engine, elapsed: float, may_repeat: bool) -> bool:
        """Remove the leak. Returns False, and changes nothing, if the time since the last check must be taken again."""
        state, dropped = engine.state(), engine.discarded - self.discarded
        leak = abs(1 - share(state, self.indicator))
        if not leak <= max(_LARGEST_LEAK, _LARGEST_GROWTH * dropped):
            self.interval = elapsed / 4
            if may_repeat:
                return False
            self.lost += leak if leak < 1 else 1.0
        elif leak <= max(_SMALL_LEAK, _SMALL_GROWTH * dropped):
            self.interval = max(self.interval, 2 * elapsed)
        if not leak <= UNSEEN_LEAK:
            inside = confined(state, self.indicator, 2 * self.chi)
            if self.keeps_total and math.isfinite(missing := state.log_total() - inside.log_total()):
                inside.log_scale += missing
            engine.load(inside)
            self.projections += 1
        self.discarded = engine.discarded
        return True
