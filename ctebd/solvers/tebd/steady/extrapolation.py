"""Jump ahead to the limit of a slowly decaying sequence of states: reduced rank extrapolation."""

import numpy as np

from ctebd.mps import MPS
from ctebd.mps.marginals import Marginals
from ctebd.mps.signed import side_by_side

_WORTH_IT = 0.05  # the fraction of the latest change that a jump may be predicted to leave
_DAMPING = 1e-5  # keeps the coefficients small enough for round-off and truncation not to be magnified much


def coefficients(profiles: np.ndarray) -> np.ndarray | None:
    """Weights, summing to 1, of all states but the first, that cancel their changes. None if none do."""
    changes = np.diff(profiles, axis=0)
    latest = np.linalg.norm(changes[-1])
    count = len(changes) - 1
    system = np.vstack([(changes[:-1] - changes[-1]).T, _DAMPING * latest * np.eye(count)])
    earlier = np.linalg.lstsq(system, np.concatenate([-changes[-1], np.zeros(count)]))[0]
    weights = np.append(earlier, 1 - earlier.sum())
    return weights if np.linalg.norm(weights @ changes) < _WORTH_IT * latest else None


def combination(states: list[MPS], weights: np.ndarray) -> MPS:
    """The weighted sum of the states, each first scaled to the total of the last."""
    return side_by_side([_with_total_one(state) for state in states], weights, states[-1].log_total())


def _with_total_one(state: MPS) -> list[np.ndarray]:
    # Site by site, so that the terms of a sum keep comparable sizes all along the chain.
    return [tensor / size for tensor, size in zip(state.tensors, Marginals(state).sizes, strict=True)]
