"""Runs at growing chi: which there are, and when they have stopped helping."""

import math

CHIS = (8, 12, 16, 24, 32, 48, 64, 96, 128)
UNSETTLED = "the sweeps do not settle"


class Gains:
    """Tells when runs at growing chi have stopped lowering an error: two in a row have failed to."""

    def __init__(self, gain: float) -> None:
        self._gain, self.least, self._setbacks = gain, math.inf, 0

    def ended_by(self, error: float) -> bool:
        self._setbacks = 0 if error < self._gain * self.least else self._setbacks + 1
        self.least = min(self.least, error)
        return self._setbacks >= 2
