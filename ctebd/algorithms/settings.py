"""How a point is computed. Each method reads only some of these."""

from dataclasses import dataclass

DEFAULT_CUTOFF = 1e-14
DEFAULT_DAMPING = 0.4  # best over benchmarks/norms.py, and near the best for rings and ribosomes


@dataclass(frozen=True)
class Settings:
    """All but `chooses` and `bounded` are keys of a study."""

    method: str = "weighted"
    chi: int | None = None
    dt: float | None = None
    cutoff: float = DEFAULT_CUTOFF
    damping: float = DEFAULT_DAMPING  # the weight of each further site in a correlation, in the damped norm
    merge: int = 1  # cells joined into one before evolving
    accelerate: bool = True  # False reaches the steady state by plain steps of dt
    bounded: bool = True  # False spares the cost of a truncation_bound
    tolerance: float | None = None
    budget: float = 600.0  # seconds of estimated work that a tolerance may spend
    chooses: bool = False  # whether the whole vector may meet the tolerance in place of the method
    seed: int = 0
    trajectories: int = 10_000
    restarts: int = 4  # of each non-negative factorisation
