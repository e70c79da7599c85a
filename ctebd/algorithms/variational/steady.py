"""The steady state by sweeps on H P = 0.

Vectors are lists of tensors in the plain basis, one for each cell, with only the states that the cell has.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.variational.frames import Frames
from ctebd.algorithms.variational.probes import residual_length
from ctebd.algorithms.variational.sweep import Sweeper
from ctebd.operators.mpo import MPO, shifted

Tensors = list[np.ndarray]

_AIMED_CHANGE = 0.2  # in a probability, in one implicit step
_LEAST_GROWTH, _MOST_GROWTH, _RETREAT = 1.5, 30.0, 4.0  # of the step's length
_OVERSHOOT = 0.02  # a step that leaves a probability further outside [0, 1] is taken back
_ASTRAY = 20.0  # the same, where the weights do not follow the state
_MOST_LIFTED, _RAREST = 0.5, 0.05  # the weight of all rarer states together; a part of the least weight


class Norm(NamedTuple):
    """How the sweeps weigh errors. Nothing guarantees that they converge, since H is not symmetric in any norm."""

    damping: float
    least_weight: float  # of a cell's rarer states. Otherwise it is the state's probability.
    exact_bond: int  # up to which the equations of a cell are factorised
    careful: bool = False  # no update may raise the whole residual by much, as the balancing of a very slow mode must

    @property
    def is_even(self) -> bool:
        """Whether its weights suit any state. The sweeps may then pass through vectors that are no distributions."""
        return self.least_weight >= _MOST_LIFTED


# It suits most. A damping of 0.25 or 1 diverges far more often.
DAMPED = Norm(0.5, 0.02, 8)
# Where few sites are out of their usual state, those few come in bunches, which would outweigh all else.
DILUTE = Norm(0.25, 0.02, 8)
# A mixture of phases, as behind a shock that wanders, needs weights that favour neither.
EVEN = Norm(0.4, _MOST_LIFTED, 8)
# Long domains, as among voters, need more: their correlations among many sites would crowd out all else.
STRONGLY_DAMPED = Norm(0.15, 0.02, 8)
# Where rare configurations carry the slowest mode, as against a bias, they need their own weights and exact solves.
WEIGHTED = Norm(1.0, 1e-6, 12)
# Where rare states have fast rates, such as vacancies on a catalyst, they must count as if they were common.
LIFTED = Norm(1.0, 0.1, 8)
FOR_FUNCTIONS = Norm(1.0, 1e-6, 8)  # in which H^T is nearly dissipative


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A distribution on its way to the steady state, by implicit Euler steps (shift - H) P' = shift P.

    The steps grow, and end with a shift of 0. Far from the answer that last step would diverge.
    """

    tensors: Tensors
    shift: float  # one over the length of the next step
    least_shift: float  # below which it becomes 0
    change: float = np.inf  # in any probability of one cell, in the last step. It is inf unless that had no shift.
    seconds: float = 0.0  # of the last step, by a formula
    retreats: int = 0  # steps that were taken back

    def stepped(self, generator: MPO, chi: int, norm: Norm) -> "Relaxation":
        """After one more step, which is one sweep there and back, or after an attempt at one."""
        before = marginals(self.tensors)
        frames = Frames.of_distributions(_weights(before, norm.least_weight), norm.damping)
        old = frames.vector(self.tensors)
        source = [self.shift * old[0], *old[1:]] if self.shift else zero(generator)
        sweeper = Sweeper(shifted(frames.operator(generator), self.shift), old, source, is_adjoint=False)
        with np.errstate(all="ignore"):
            try:
                sweeper.sweep(chi, norm.exact_bond, norm.careful)
                tensors = frames.plain(sweeper.tensors)
                after = np.concatenate(marginals(tensors))
            except np.linalg.LinAlgError:
                after = np.array([np.nan])
        if not np.abs(after - 0.5).max() < 0.5 + (_ASTRAY if norm.is_even else _OVERSHOOT):
            shift = _RETREAT * max(self.shift, 10 * self.least_shift)
            return replace(self, shift=shift, change=np.inf, seconds=sweeper.seconds, retreats=self.retreats + 1)
        change = float(np.abs(after - np.concatenate(before)).max())
        shift = self.shift / max(_LEAST_GROWTH, _AIMED_CHANGE / max(change, _AIMED_CHANGE / _MOST_GROWTH))
        return Relaxation(
            tensors,
            shift if shift >= self.least_shift else 0.0,
            self.least_shift,
            np.inf if self.shift else change,
            sweeper.seconds,
            self.retreats,
        )


def residual_of(generator: MPO, state: Tensors, norm: Norm) -> float:
    """The length of H P."""
    frames = Frames.of_distributions(_weights(marginals(state), norm.least_weight), norm.damping)
    return residual_length(frames.operator(generator), frames.vector(state), zero(generator))


def zero(generator: MPO) -> Tensors:
    return [np.zeros((1, tensor.shape[1], 1)) for tensor in generator]


def marginals(tensors: Tensors) -> list[np.ndarray]:
    """For each cell, the sum over all the others."""
    rights = [np.ones(1)]
    for tensor in tensors[:0:-1]:
        rights.append(tensor.sum(axis=1) @ rights[-1])
    left, result = np.ones(1), []
    for tensor in tensors:
        opened = (left @ tensor.reshape(len(tensor), -1)).reshape(tensor.shape[1:])  # a, a s b -> s b
        result.append(opened @ rights.pop())
        left = opened.sum(axis=0)
    return result


def _weights(distributions: list[np.ndarray], least: float) -> list[np.ndarray]:
    """The rarer states of a cell are lifted together, so that fast reactions among them stay in balance."""
    weights = []
    for own in distributions:
        own, usual = np.maximum(own, np.finfo(float).eps), own.argmax()
        rare, wanted = np.delete(own, usual).sum(), min(least * (len(own) - 1), _MOST_LIFTED)
        if rare < wanted:
            own *= wanted / rare
            own[usual] = 1 - wanted
        own = np.maximum(own, _RAREST * least)
        weights.append(own / own.sum())
    return weights
