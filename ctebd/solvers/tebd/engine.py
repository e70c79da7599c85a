"""What the TEBD driver needs from a way of applying gates and cutting bonds."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ctebd.mps import MPS
from ctebd.solvers.cost import GateSeconds
from ctebd.solvers.problem import Problem, Snapshot

# A cut that drops less than this fraction of the largest singular value is within the noise of the arithmetic.
ROUNDOFF = 16 * float(np.finfo(float).eps)


class Engine(Protocol):
    """Holds the evolving state. Built from an initial MPS, which it cuts to chi, counting that cut in its bound."""

    @property
    def truncation_bound(self) -> float:
        """On the L1 error, summed over every cut so far."""

    @property
    def bound_above_roundoff(self) -> float:
        """The part of it from cuts that dropped more than round-off."""

    def advance(self, gates: np.ndarray, index: np.ndarray, steps: int) -> None:
        """Take steps: each a sweep right and a sweep back.

        `gates` is shaped (gate, to, from). Step n applies gates[index[n % len(index), bond]] to each bond.
        """

    def state(self) -> MPS:
        """A copy of the probability vector as evolved, not renormalised."""

    def snapshot(self) -> Snapshot:
        """All that `restore` needs to go on exactly as this engine would."""

    def restore(self, snapshot: Snapshot) -> None: ...


@runtime_checkable
class LinearEngine(Engine, Protocol):
    """An engine whose tensors may have either sign, so that it can go on from a sum of its states."""

    @property
    def discarded(self) -> float:
        """What the cuts above round-off dropped, each as a fraction of its largest singular value, summed."""

    def load(self, state: MPS) -> None:
        """Go on from another state. The bound keeps what it has counted, and adds this state's cut to chi."""


class Stepper(NamedTuple):
    """What sets one TEBD method apart from the others."""

    engine: Callable[[MPS, int, Problem], Engine]  # from the initial state and chi
    gate_seconds: GateSeconds
    weighted: bool = False  # whether it cuts in a norm that follows the state
    damped: bool = False
    linear: bool = True  # whether its engine is a LinearEngine
