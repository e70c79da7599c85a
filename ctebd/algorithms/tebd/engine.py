"""What TEBD needs from a way of applying gates and cutting bonds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctebd.algorithms.cost import GateSeconds
from ctebd.algorithms.settings import Settings
from ctebd.algorithms.snapshots import Resumable
from ctebd.states.mps import MPS

# A cut that drops less than this fraction of the largest singular value is within the noise of the arithmetic.
ROUNDOFF = 16 * float(np.finfo(float).eps)


class Engine(Resumable, ABC):
    """Holds the evolving state. Built from an initial MPS, which it cuts to chi, counting that cut in its bound."""

    truncation_bound: Any  # on the L1 error, summed over every cut so far
    bound_above_roundoff: Any  # the part of it from cuts that dropped more than round-off
    discarded: Any  # what those cuts dropped, each as a fraction of its block, summed

    @abstractmethod
    def advance(self, gates: np.ndarray, index: np.ndarray, steps: int) -> None:
        """Take steps: each a sweep right and a sweep back.

        `gates` is shaped (gate, to, from). Step n applies gates[index[n % len(index), bond]] to each bond.
        """

    @abstractmethod
    def state(self) -> MPS:
        """A copy of the vector as evolved, not renormalised."""

    def load(self, state: MPS) -> None:
        """Go on from another state, if the stepper is `linear`. The bound adds this state's cut to chi."""
        raise NotImplementedError

    def diagnostics(self) -> dict[str, np.ndarray]:
        """Variables of its own, along the bonds between cells."""
        return {}


class Stepper(NamedTuple):
    """What sets one TEBD method apart from the others."""

    engine: Callable[[MPS, Settings, np.ndarray], Engine]  # from the initial state, and the states of each cell
    gate_seconds: GateSeconds
    weighted: bool = False  # whether it cuts in a norm that follows the state
    damped: bool = False
    linear: bool = True  # whether its tensors may have either sign, so that it can go on from a sum of states
