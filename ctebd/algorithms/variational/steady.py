"""The steady state by sweeps: the forward equation H P = 0, and the backward equation H^T L = <O> - O.

L(x) is the excess of the observable O, integrated over all time from the start x. For any P with a total of 1,

    <O> = O . P + L . H P

so L turns the residual of P into its error, with every slow mode weighted by its lifetime.

Vectors are lists of tensors in the plain basis, one for each cell, with only the states that the cell has.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctebd.algorithms.variational.frames import Frames
from ctebd.algorithms.variational.sweep import Sweeper
from ctebd.operators.mpo import MPO, Product, adjoint, applied, shifted, summed

Tensors = list[np.ndarray]

_AIMED_CHANGE = 0.2  # in a probability, in one implicit step
_LEAST_GROWTH, _MOST_GROWTH, _RETREAT = 1.5, 10.0, 4.0  # of the step's length
_MOST_NEGATIVE = -0.02  # a step that leaves a probability further outside [0, 1] is taken back
_RESIDUAL_DAMPING = 0.5
_LEAST_BACKWARD_WEIGHT = 1e-6  # with more, L is fitted on configurations that hardly occur


class Norm(NamedTuple):
    """How the sweeps weigh errors. Nothing guarantees that they converge, since H is not symmetric in any norm."""

    damping: float
    least_weight: float  # of a cell's state. Otherwise it is the state's probability.
    exact_bond: int  # up to which the equations of a cell are factorised


# A damping of 0.25 or 1 diverges on the TASEP's coexistence line, and a lower floor where rare states have fast rates.
DAMPED = Norm(0.5, 0.02, 12)
# Long domains, as among voters, need more: their correlations among many sites would crowd out all else.
STRONGLY_DAMPED = Norm(0.15, 0.02, 12)
# Where rare configurations carry the slowest mode, as against a bias, they need their own weights and exact solves.
WEIGHTED = Norm(1.0, 1e-6, 24)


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
                sweeper.sweep(chi, norm.exact_bond)
                tensors = frames.plain(sweeper.tensors)
                after = np.concatenate(marginals(tensors))
            except np.linalg.LinAlgError:
                after = np.array([np.nan])
        if not (after.min() > _MOST_NEGATIVE and after.max() < 1 - _MOST_NEGATIVE):
            shift = _RETREAT * max(self.shift, _MOST_GROWTH * self.least_shift)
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


@dataclass(frozen=True, eq=False)
class Excess:
    """An approximation to the L of an observable O that is a sum of functions of single cells."""

    observable: list[np.ndarray]  # for each cell, the value of each state
    tensors: Tensors
    residual: float = np.inf  # of O + H^T L, less its mean, in units of the indicator of the rarest state
    seconds: float = 0.0  # of the last sweep, by a formula

    def swept(self, generator: MPO, state: Tensors, chi: int, norm: Norm) -> "Excess":
        """After one more sweep there and back. The distribution `state` only sets the norm.

        L is solved without damping, in which H^T is nearly dissipative. Its residual is measured with damping, since
        it will meet the error of P, which is mostly in correlations among few cells.
        """
        weights, backward = _weights(marginals(state), _LEAST_BACKWARD_WEIGHT), adjoint(generator)
        terms = [Product(1.0, {cell: np.diag(values)}) for cell, values in enumerate(self.observable)]
        observable = [np.einsum("lssr->lsr", tensor) for tensor in summed(terms, [len(own) for own in weights])]
        frames = Frames.of_functions(weights, 1.0)
        sweeper = Sweeper(frames.operator(backward), frames.vector(self.tensors), frames.vector(observable), True)
        with np.errstate(all="ignore"):
            try:
                sweeper.sweep(chi, norm.exact_bond)
                tensors, damped = frames.plain(sweeper.tensors), Frames.of_functions(weights, _RESIDUAL_DAMPING)
                parts = damped.vector(applied(backward, tensors)), damped.vector(observable)
                residual = _beside_vacuum(*parts)
            except np.linalg.LinAlgError:
                residual = np.inf
        if not np.isfinite(residual):
            return Excess(self.observable, zero(generator), np.inf, sweeper.seconds)
        unit = _RESIDUAL_DAMPING * min(own.min() for own in weights) ** 0.5
        seconds = sweeper.seconds + sum(1e-4 + 2e-10 * part.size * len(part) for part in parts[0])
        return Excess(self.observable, tensors, residual / unit, seconds)

    def relaxation_time(self, state: Tensors) -> float:
        """The most that the state of one cell changes L: the time for which the observable remembers it."""
        weights = _weights(marginals(state), _LEAST_BACKWARD_WEIGHT)
        sums = marginals([own[:, None] * tensor for own, tensor in zip(weights, self.tensors, strict=True)])
        return max(float(np.ptp(total / own)) for total, own in zip(sums, weights, strict=True))

    def error_of(self, generator: MPO, state: Tensors) -> float:
        """L . H P: what the mean of the observable in this state falls short of its steady one."""
        overlap = np.ones((1, 1))
        for function, rate in zip(self.tensors, applied(generator, state), strict=True):
            overlap = np.tensordot(function, np.tensordot(overlap, rate, 1), ((0, 1), (0, 1)))  # a s b, a c, c s e
        return float(overlap[0, 0])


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
    floored = [np.maximum(own, least) for own in distributions]
    return [own / own.sum() for own in floored]


def _beside_vacuum(one: Tensors, other: Tensors) -> float:
    """The L2 norm of the sum of two vectors, without its vacuum. It takes QR: squares would lose half the digits."""
    vacuum, rest = np.ones(2), np.zeros((0, 2))
    for first, second in zip(one, other, strict=True):
        rows, bond = np.vstack([vacuum, rest]), len(first)
        parts = np.tensordot(rows[:, :bond], first, 1), np.tensordot(rows[:, bond:], second, 1)  # k a, a s b -> k s b
        rows = np.concatenate(parts, axis=2).reshape(len(rows) * first.shape[1], -1)
        vacuum, rest = rows[0], np.asarray(np.linalg.qr(rows[1:], mode="r"))
    return float(np.linalg.norm(rest.sum(axis=1)))
