"""What every solver is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ctebd.models.chain import Chain
from ctebd.mps import MPS
from ctebd.mps.observables import of_the_state
from ctebd.mps.particles import Particles
from ctebd.solvers.status import DONE, Status

# Part of every point's identity. Raise it whenever a change alters computed numbers.
NUMERICS_VERSION = 3
DEFAULT_CUTOFF = 1e-14
DEFAULT_DAMPING = 0.4  # best over benchmarks/norms.py, and near the best for rings and ribosomes

Snapshot = dict[str, np.ndarray]
# An MPS has a tensor for each site. "steady" is where the rates just before time 0 lead from `uniform`.
Start = MPS | Particles | Literal["steady"]


@dataclass(frozen=True, eq=False)
class Problem:
    """One point of a sweep, already validated."""

    chain: Chain
    initial: Start
    times: tuple[float, ...]  # ascending and distinct; the steady state is inf
    observables: tuple[str, ...] = ("density", "current")
    method: str = "weighted"
    chooses: bool = False  # whether a tolerance may be met by the whole vector instead
    chi: int | None = None
    dt: float | None = None
    cutoff: float = DEFAULT_CUTOFF
    damping: float = DEFAULT_DAMPING  # the weight of each further site in a correlation, in the damped norm
    bounded: bool = True  # False spares the cost of a truncation_bound, where it has one
    tolerance: float | None = None
    budget: float = 600.0  # seconds of estimated work that a tolerance may spend
    tilt: float | None = None  # None when not given; 0.0 also yields log_norm and scgf
    seed: int = 0
    trajectories: int = 10_000
    restarts: int = 4  # of each non-negative factorisation
    merge: int = 1  # cells joined into one before evolving
    accelerate: bool = True  # False reaches the steady state by plain steps of dt
    patterns: tuple[tuple[int, ...], ...] = ()  # runs of local states, for the `pattern` observable
    origin: int = 1  # of `two_time`, counted from 1
    lags: tuple[float, ...] = ()  # of `two_time`: ascending and distinct

    @property
    def last_finite_time(self) -> float:
        return next((time for time in reversed(self.times) if time < np.inf), 0.0)

    @property
    def conserves(self) -> bool:
        """Whether the total stays 1. If not, dividing by it magnifies whatever grows faster or decays more slowly."""
        return not self.tilt and not self.chain.until

    @property
    def follows(self) -> bool:
        """Whether any observable is about how the state changes."""
        return len(of_the_state(self.observables)) < len(self.observables)

    @property
    def longest_lag(self) -> float:
        return self.lags[-1] if "two_time" in self.observables else 0.0


def uniform_start(chain: Chain) -> MPS:
    """Every configuration equally likely. Particles with a footprint would overlap, so they start from none."""
    of_site = np.eye(chain.d)[0] if chain.footprint > 1 else np.full(chain.d, 1 / chain.d)
    return MPS.product(np.tile(of_site, (chain.N, 1)))


@dataclass
class Solution:
    """Variables by name, each with time as its first axis. What is unknown is NaN."""

    variables: dict[str, np.ndarray]
    status: Status = DONE
    warnings: list[str] = field(default_factory=list)  # reasons to distrust a finished run
    notes: dict[str, Any] = field(default_factory=dict)  # JSON, such as the runs that a tolerance used


class Checkpoints:
    """Where a solver keeps its progress. This one keeps nothing.

    A snapshot belongs to a problem *apart from its times*. The solver checks that a loaded snapshot lies on the way
    to the times now asked for, and starts afresh if not.
    """

    def load(self) -> list[Snapshot]:
        """The stored snapshots, in any order."""
        return []

    def due(self) -> bool:
        """Whether to `save` now. Solvers ask several times a second."""
        return False

    def save(self, snapshot: Snapshot) -> None:
        """Store progress. May raise once it is stored, to end the run."""

    def wants_final(self) -> bool:
        """Whether the run was costly enough to `keep` its end."""
        return False

    def keep(self, snapshot: Snapshot) -> None:
        """Store the state at the last finite time beyond the end of the run, for a later end time to continue from."""
